// State on disk: a header line, then one JSON entry a line. Writes are synchronous, so that no
// other request can come between a check, its entry and the change in memory.
import fs from 'node:fs';
import { dirname } from 'node:path';
import { z } from 'zod';
import { UserError } from '../../util/errors.js';
import type { Logger } from '../../util/log.js';

const FORMAT = 'sledyard-journal';
const VERSION = 1;
const Header = z.object({ format: z.literal(FORMAT), version: z.int() });

const NEWLINE = 0x0a;
const CHUNK_LENGTH = 1 << 20;
/** The file is compacted when it has doubled and grown by this much more, so the cost for each entry is constant. */
const SLACK_BYTES = 1 << 20;

/** State that is wholly made by applying entries in order. */
export interface Journaled<Entry> {
  apply(entry: Entry): void;
  /** The fewest entries that make the present state. */
  snapshot(): Iterable<Entry>;
}

export interface JournalOptions<Entry> {
  readonly path: string;
  readonly schema: z.ZodType<Entry>;
  /** Whether an entry must survive a loss of power, and not just the death of the process. */
  readonly fsync: boolean;
  readonly log: Logger;
}

export class Journal<Entry> {
  private fd: number | undefined;
  private size = 0;
  private compactAt = 0;
  /** Whether the file's name is sure to survive a loss of power. */
  private isNameDurable = false;

  /** Replays the file into `state`, and compacts it. */
  constructor(
    private readonly state: Journaled<Entry>,
    private readonly options: JournalOptions<Entry>,
  ) {
    if (fs.existsSync(options.path)) replay(state, options);
    this.compact();
  }

  /** Writes `entry`, then applies it. If the write fails, this throws and nothing has changed. */
  commit(entry: Entry): void {
    if (this.fd === undefined) throw new Error('the journal is closed');
    this.syncName();
    const line = Buffer.from(toLine(entry));
    try {
      for (let done = 0; done < line.length;) {
        done += fs.writeSync(this.fd, line, done, line.length - done, this.size + done);
      }
      if (this.options.fsync) fs.fdatasyncSync(this.fd);
    } catch (error) {
      // What did get written would otherwise be read as an entry, or as damage.
      fs.ftruncateSync(this.fd, this.size);
      throw error;
    }
    this.size += line.length;
    this.state.apply(entry);
    if (this.size < this.compactAt) return;
    try {
      this.compact();
    } catch (error) {
      // The entry stands all the same.
      this.compactAt = this.size + SLACK_BYTES;
      this.options.log.warn({ err: error }, 'cannot compact the journal');
    }
  }

  close(): void {
    if (this.fd !== undefined) fs.closeSync(this.fd);
    this.fd = undefined;
  }

  /** A crash at any point leaves either the old file or the new one, whole. */
  private compact(): void {
    const { path } = this.options;
    const draft = `${path}.new`;
    const fd = fs.openSync(draft, 'w', 0o600);
    let size: number;
    try {
      size = writeAll(fd, this.state.snapshot());
      fs.fsyncSync(fd);
      fs.renameSync(draft, path);
    } catch (error) {
      fs.closeSync(fd);
      fs.rmSync(draft, { force: true });
      throw error;
    }
    // Nothing may fail between the rename and this, or later entries would go to a file with no name.
    const old = this.fd;
    [this.fd, this.size, this.isNameDurable] = [fd, size, false];
    this.compactAt = 2 * size + SLACK_BYTES;
    if (old !== undefined) fs.closeSync(old);
    this.syncName();
  }

  private syncName(): void {
    if (!this.isNameDurable) flush(dirname(this.options.path));
    this.isNameDurable = true;
  }
}

function toLine(value: unknown): string {
  return `${JSON.stringify(value)}\n`;
}

function replay<Entry>(state: Journaled<Entry>, { path, schema }: JournalOptions<Entry>): void {
  const [header = '', ...lines] = wholeLines(fs.readFileSync(path));
  const { version } = atLine(path, 1, () => Header.parse(JSON.parse(header)));
  if (version !== VERSION) {
    throw new UserError(
      `${path} has format version ${version}, and this agent reads version ${VERSION}. ` +
        'Run the release that wrote it, or a later one.',
    );
  }
  for (const [index, line] of lines.entries()) {
    atLine(path, index + 2, () => state.apply(schema.parse(JSON.parse(line))));
  }
}

/** A bad line is never skipped: it may be the tombstone that keeps a VMM from starting. */
function atLine<T>(path: string, number: number, read: () => T): T {
  try {
    return read();
  } catch (cause) {
    throw new UserError(
      `${path} is damaged at line ${number}. Repair the line, or power the host off, ` +
        'expunge its sled and empty the state directory.',
      { cause },
    );
  }
}

/** Leaves out a last line with no newline: its write was torn, so the agent never acted on it. */
function* wholeLines(bytes: Buffer): Iterable<string> {
  let start = 0;
  for (let end = bytes.indexOf(NEWLINE); end !== -1; end = bytes.indexOf(NEWLINE, start)) {
    yield bytes.toString('utf8', start, end);
    start = end + 1;
  }
}

/** Writes a whole journal, and returns its size. */
function writeAll(fd: number, entries: Iterable<unknown>): number {
  let chunk = toLine({ format: FORMAT, version: VERSION });
  for (const entry of entries) {
    chunk += toLine(entry);
    if (chunk.length < CHUNK_LENGTH) continue;
    fs.writeFileSync(fd, chunk);
    chunk = '';
  }
  fs.writeFileSync(fd, chunk);
  return fs.fstatSync(fd).size;
}

function flush(path: string): void {
  const fd = fs.openSync(path, 'r');
  try {
    fs.fsyncSync(fd);
  } finally {
    fs.closeSync(fd);
  }
}
