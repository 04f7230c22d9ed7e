// `sledyard dev --driver qemu`: three real sleds, and a guest to boot on them.
import { mkdir, readFile } from 'node:fs/promises';
import { totalmem } from 'node:os';
import { dirname } from 'node:path';
import { checkHost } from '../../agent/drivers/qemu/preflight.js';
import { readAuthorities } from '../../agent/storage/http.js';
import { Sources } from '../../agent/storage/sources.js';
import { UserError } from '../../util/errors.js';
import { allOrFirstFailure } from '../../util/promises.js';
import { type AgentDeps, type Agents, type ExternalAccess, SLED_NAMES } from '../agents.js';
import { writePrivate } from '../files.js';
import { buildTestGuest, TEST_GUEST_ARGS, type TestGuest } from '../guest/index.js';
import { GUESTS_FILE } from '../package-files.js';
import { issueCredentials } from '../servers.js';
import { createQemuSleds, fileUrl } from './sleds.js';

/** Finds what would stop the agents, before anything is started. */
export async function checkQemuHost(externalAccess?: ExternalAccess): Promise<void> {
  if (process.platform !== 'linux' || process.getuid?.() !== 0) {
    throw new UserError(
      '--driver qemu needs Linux and root, as it gives each sled a network namespace. ' +
        'Without the flag, the sleds are simulated and any user can run them.',
    );
  }
  await checkHost();
  new Sources(externalAccess?.imageSources ?? []);
  if (externalAccess?.imageCaFile) await readAuthorities(externalAccess.imageCaFile);
}

export async function startQemuAgents(deps: AgentDeps): Promise<Agents> {
  const { supervisor, paths, print, externalAccess } = deps;
  const guest = await buildTestGuest({ report: (line) => print(`  ${line}`) });
  const manifest = await exampleFor(guest);
  await writePrivate(paths.example, manifest);
  await mkdir(paths.images, { recursive: true });

  await issueCredentials(paths);
  const imageDirs = [dirname(guest.kernel.path), paths.images];
  const hosts = await createQemuSleds(supervisor, paths, {
    names: SLED_NAMES,
    imageDirs,
    ...externalAccess,
  });
  const started = await allOrFirstFailure(
    hosts.map(async ({ name, namespace, startAgent }) => ({
      name,
      netns: namespace.name,
      server: await startAgent(deps.preferredPort(name)),
    })),
  );
  print('  Three agents are up, each in a network namespace');

  const sleds = started.map(({ name, netns, server }) => ({ name, address: server.origin, netns }));
  return {
    servers: new Map(started.map(({ name, server }) => [name, server])),
    info: { simAddress: '', sleds },
    examples: {
      title: 'three sleds, and booting examples/guests.yaml',
      sleds,
      // Each agent reports the whole machine. CPUs can be overcommitted, but memory must be split.
      capacity: { cpus: 8, memory: `${Math.floor(totalmem() / 4 / 2 ** 20)}Mi` },
      manifest,
    },
  };
}

async function exampleFor({ kernel, initrd }: TestGuest): Promise<string> {
  const values: Record<string, string> = {
    KERNEL_URL: fileUrl(kernel.path),
    KERNEL_SHA256: kernel.sha256,
    INITRD_URL: fileUrl(initrd.path),
    INITRD_SHA256: initrd.sha256,
    KERNEL_ARGS: TEST_GUEST_ARGS,
  };
  const template = await readFile(GUESTS_FILE, 'utf8');
  return template.replaceAll(/\$\{(\w+)\}/g, (whole, name: string) => values[name] ?? whole);
}
