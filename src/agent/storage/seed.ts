// The NoCloud seed: a small ISO from which cloud-init learns who and where its guest is.
import { mkdtemp, open, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { VmmLaunch } from '../../api/vmm.js';
import { withFile } from '../../util/files.js';
import { MIB } from '../files.js';
import { type Account, runTool } from '../tool.js';
import { type MediaRequest, SEED_FILE } from './media.js';
import { networkConfig } from './network-config.js';

const TIME_LIMIT_MS = 120_000;
/** Ten times the size of a seed with the largest user data. */
const MAX_SEED_MIB = 4;

/**
 * By default cloud-init applies the network config only when the instance id is new, and a new id
 * would also redo every once-only step, host keys included. cloud-init keeps vendor data from one
 * boot to the next and consults it for this choice, and the user's own data can overrule it.
 */
const VENDOR_DATA = `#cloud-config
updates:
  network:
    when: [boot-new-instance, boot]
`;

export interface SeedRequest extends Pick<MediaRequest, 'launch' | 'runDir' | 'mtus' | 'signal'> {
  readonly account: Account;
}

/** The seed's files, by name. */
export function seedFiles(
  launch: VmmLaunch,
  mtus: readonly number[],
): Record<string, string | Buffer> {
  return {
    'meta-data': asYaml({
      'instance-id': launch.instance.id,
      'local-hostname': launch.hostname ?? hostnameFrom(launch.instance.name),
    }),
    'network-config': asYaml(networkConfig(launch, mtus)),
    'user-data': Buffer.from(launch.userData ?? '', 'base64'),
    'vendor-data': VENDOR_DATA,
  };
}

/** Writes `seed.iso` in the VMM's folder, for the account alone to read, and returns its path. */
export async function writeSeed(request: SeedRequest): Promise<string> {
  const path = join(request.runDir, SEED_FILE);
  const staging = await mkdtemp(join(request.runDir, 'seed-'));
  try {
    for (const [name, content] of Object.entries(seedFiles(request.launch, request.mtus))) {
      await writeFile(join(staging, name), content, { mode: 0o400 });
    }
    await makeIso(staging, path, request);
    return path;
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
}

/** Stores the seed of a guest that has migrated here. The user data exists nowhere else. */
export async function storeSeed(
  content: AsyncIterable<Buffer>,
  runDir: string,
  account: Account,
): Promise<string> {
  const path = join(runDir, SEED_FILE);
  await withFile(open(path, 'wx', 0o400), async (iso) => {
    await iso.chown(account.uid, account.gid);
    let bytes = 0;
    for await (const chunk of content) {
      bytes += chunk.length;
      if (bytes > MAX_SEED_MIB * MIB) throw new Error(`it is over ${MAX_SEED_MIB}Mi`);
      await iso.writeFile(chunk);
    }
  });
  return path;
}

async function makeIso(from: string, to: string, { account, signal }: SeedRequest): Promise<void> {
  await rm(to, { force: true });
  await withFile(open(to, 'wx', 0o400), async (iso) => {
    await iso.chown(account.uid, account.gid);
    await runTool({
      name: 'genisoimage',
      args: '-quiet -volid cidata -joliet -rock -uid 0 -gid 0 -input-charset utf-8 .'.split(' '),
      cwd: from,
      stdout: iso,
      timeLimitMs: TIME_LIMIT_MS,
      signal,
    });
  });
}

/** JSON is YAML in which no text can be taken for a number, a date or more YAML. */
function asYaml(value: object): string {
  return `${JSON.stringify(value, undefined, 2)}\n`;
}

/** An object's name may be longer than Linux lets a host's be. */
function hostnameFrom(name: string): string {
  return name.slice(0, 63).replace(/[-.]+$/, '');
}
