import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { readSystemUuid } from '../../src/agent/drivers/qemu/system-uuid.js';

const UUID = '4c4c4544-0042-3510-8052-b4c04f4e3132';
const OTHER = '11111111-2222-3333-4444-555555555555';

test.each([
  ['auto', `${UUID.toUpperCase()}\n`, UUID],
  ['auto', '00000000-0000-0000-0000-000000000000\n', undefined],
  ['auto', 'FFFFFFFF-FFFF-FFFF-FFFF-FFFFFFFFFFFF\n', undefined],
  ['auto', 'Not Settable\n', undefined],
  ['auto', undefined, undefined],
  ['none', UUID, undefined],
  [OTHER, UUID, OTHER],
])('--system-uuid %s, where the firmware has %j, gives %s', async (choice, firmware, expected) => {
  const dir = await mkdtemp(join(tmpdir(), 'sledyard-test-'));
  onTestFinished(() => rm(dir, { recursive: true }));
  const file = join(dir, 'product_uuid');
  if (firmware) await writeFile(file, firmware);
  expect(await readSystemUuid(choice, file)).toBe(expected);
});
