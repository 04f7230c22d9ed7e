import { readFile } from 'node:fs/promises';
import { z } from 'zod';
import { isBlankUuid } from '../../../util/uuid.js';

const FIRMWARE_UUID_FILE = '/sys/class/dmi/id/product_uuid';

/** The host's UUID as `--system-uuid` gives it. Firmware may have none, or a blank one. */
export async function readSystemUuid(
  choice = 'auto',
  file = FIRMWARE_UUID_FILE,
): Promise<string | undefined> {
  const text = choice === 'auto' ? await readFile(file, 'utf8').catch(() => '') : choice;
  const uuid = z.guid().safeParse(text.trim().toLowerCase()).data;
  return isBlankUuid(uuid) ? undefined : uuid;
}
