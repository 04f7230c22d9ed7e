// A directory that holds disks, and is likely a mount point.
//
// An unmounted directory looks just like an empty one. So on first use it gets a marker with a
// random id, and the agent keeps a copy in its own state. From then on, a directory without that
// marker is one that cannot be used, never one without disks.
import { randomUUID } from 'node:crypto';
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { messageOf } from '../../../util/errors.js';
import { createJsonOnce, isPartial, readJson, removeWhere } from '../../files.js';
import { TransientError } from '../../transient.js';

const MARKER_FILE = 'sledyard-store.json';

const Marker = z.object({
  format: z.literal('sledyard-store'),
  version: z.literal(1),
  id: z.guid(),
});

/** A directory that was in use before, and is not there now. */
export class NotMounted extends TransientError {}

/** The id in a marker file. The first caller creates the file with its `id`. */
export async function durableId(path: string, id: string, writer?: string): Promise<string> {
  for (;;) {
    const marker = await readJson(path, Marker);
    if (marker) return marker.id;
    await createJsonOnce(path, { format: 'sledyard-store', version: 1, id }, writer);
  }
}

export class Folder {
  private swept: Promise<unknown> | undefined;

  constructor(
    /** How messages name the folder. */
    readonly title: string,
    readonly path: string,
    /** Where the agent keeps its copy of the marker. */
    private readonly copyPath: string,
    /** Marks this host's partial files. */
    readonly writer: string,
  ) {}

  /** Returns the folder's id, or throws if the directory is not the one that the agent knows. */
  async verify(): Promise<string> {
    const expected = (await readJson(this.copyPath, Marker))?.id ?? (await this.adopt());
    const marker = await readJson(join(this.path, MARKER_FILE), Marker).catch((error: unknown) => {
      throw new NotMounted(`${this.title} cannot be read: ${messageOf(error)}`, { cause: error });
    });
    if (marker?.id !== expected) {
      throw new NotMounted(
        `${this.title} is not mounted: ${this.path} ${marker ? 'holds another store' : `has no ${MARKER_FILE}`}. ` +
          `The administrator must mount it, or remove ${this.copyPath} to accept what is there`,
      );
    }
    // Remove the partial files that a crash left. Nothing new is written here until that is done.
    this.swept ??= removeWhere(this.path, (name) => isPartial(name, this.writer)).catch(() => []);
    await this.swept;
    return expected;
  }

  private async adopt(): Promise<string> {
    await mkdir(this.path, { recursive: true, mode: 0o711 });
    const id = await durableId(join(this.path, MARKER_FILE), randomUUID(), this.writer);
    return durableId(this.copyPath, id);
  }
}
