// Real guests under emulation, and agents that run them.
import { type ChildProcess, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtemp, readdir, readFile, readlink, rm, stat } from 'node:fs/promises';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import type { AgentClient, SledTarget } from '../../src/agent-api/client/client.js';
import type { OpenDriver } from '../../src/agent/drivers/driver.js';
import { openQemuDriver } from '../../src/agent/drivers/qemu/driver.js';
import type { Network } from '../../src/agent/network/index.js';
import type { QemuSettings } from '../../src/agent/drivers/qemu/settings.js';
import { LATEST_HARDWARE_VERSION } from '../../src/api/hardware.js';
import type { VmmLaunch } from '../../src/api/vmm.js';
import { buildTestGuest, type GuestFile, TEST_GUEST_ARGS } from '../../src/dev/guest/index.js';
import { CLI_FILE } from '../../src/dev/package-files.js';
import { connect, drive, HANG_TIMEOUT_MS, vmmConfig } from '../agent/fixtures.js';
import { createTestPki, writeCredentials } from './agent.js';
import { eventually } from './wait.js';

const guest = await buildTestGuest();
const imageOf = ({ path, sha256 }: GuestFile) => ({ url: pathToFileURL(path).href, sha256 });

export const GUEST_SOURCE = `${pathToFileURL(dirname(guest.kernel.path)).href}/`;
export const GUEST_KERNEL = {
  image: imageOf(guest.kernel),
  initrd: imageOf(guest.initrd),
  args: TEST_GUEST_ARGS,
};

/** What a migration sends ahead of the guest's memory, but for the seed. */
export const BOOT_BYTES =
  (await stat(guest.kernel.path)).size + (await stat(guest.initrd.path)).size;

export function guestConfig(overrides: Partial<VmmLaunch> = {}): VmmLaunch {
  return {
    ...vmmConfig(),
    hardwareVersion: LATEST_HARDWARE_VERSION,
    memoryMiB: 128,
    kernel: GUEST_KERNEL,
    ...overrides,
  };
}

/** For an agent in the test's own process, which must leave this machine's network alone. */
const NO_NETWORK: Network = {
  capacity: () => Promise.resolve({}),
  vet: () => Promise.resolve(),
  attach: () => Promise.resolve([]),
  detach: () => Promise.resolve(),
  keepOnly: () => Promise.resolve(),
  setPeers: () => Promise.resolve(),
  storedPeers: () => [],
};

/** The driver, for guests without interfaces. They are killed when the test ends. */
export function qemuDriver(
  settings: Partial<QemuSettings> = {},
  network?: Partial<Network>,
): OpenDriver {
  return (context) => {
    onTestFinished(() => killQemus(context.stateDir));
    const defaults: QemuSettings = {
      user: 'nobody',
      accelerator: 'tcg',
      cpuModel: 'auto',
      reservedCpus: 0,
      reservedMemoryMiB: 0,
      stopGraceMs: 100,
      diskLockWaitMs: 0,
      pools: [{ name: 'default', path: join(context.stateDir, 'pool'), sizeMiB: 1024 }],
      imageSources: [GUEST_SOURCE],
      imageCacheMiB: 256,
      vxlanPort: 4789,
    };
    return openQemuDriver({ ...defaults, ...settings }, context, () =>
      Promise.resolve({ ...NO_NETWORK, ...network }),
    );
  };
}

/** The pid of each VMM's process, by its working directory rather than by any record of the agent. */
export async function qemusOf(stateDir: string): Promise<Map<string, number>> {
  const prefix = `${stateDir}/vmms/`;
  const found = new Map<string, number>();
  const pids = (await readdir('/proc')).filter((name) => /^\d+$/.test(name));
  const cwds = await Promise.all(pids.map((pid) => readlink(`/proc/${pid}/cwd`).catch(() => '')));
  for (const [index, cwd] of cwds.entries()) {
    if (cwd.startsWith(prefix) && cwd.includes('/sockets')) {
      found.set(cwd.slice(prefix.length).split('/')[0]!, Number(pids[index]));
    }
  }
  return found;
}

export async function killQemus(stateDir: string): Promise<void> {
  await eventually(async () => {
    const pids = [...(await qemusOf(stateDir)).values()];
    for (const pid of pids) process.kill(pid, 'SIGKILL');
    expect(pids).toEqual([]);
  }, HANG_TIMEOUT_MS);
}

export function consoleOf(
  { client, sled }: { client: AgentClient; sled: SledTarget },
  { instance }: Pick<VmmLaunch, 'instance'>,
) {
  return serialConsole(
    () => client.readConsole(sled, instance.id, { from: 0, waitMs: 0 }),
    (input) => client.writeConsole(sled, instance.id, input),
  );
}

export function serialConsole(
  read: () => Promise<{ data: string }>,
  write: (input: Buffer) => Promise<boolean> | boolean,
) {
  const text = async () => atob((await read()).data);
  const shows = (pattern: string | RegExp) =>
    eventually(async () => {
      const output = await text();
      expect(output).toMatch(pattern);
      return output;
    }, HANG_TIMEOUT_MS);
  const type = async (line: string) => {
    await eventually(async () => {
      expect(await write(Buffer.from(`${line}\n`))).toBe(true);
    });
  };
  const prompts = () => shows(/:\S+# (?![^]*guest ready)/);
  /** Runs a command in the guest's shell, and gives what it printed. */
  const run = async (command: string) => {
    const tag = randomUUID().slice(0, 6);
    await prompts();
    await type(`echo ${tag}''[; ${command}; echo ]''${tag}`);
    const pattern = new RegExp(`${tag}\\[([^]*)\\]${tag}`);
    return pattern
      .exec(await shows(pattern))![1]!
      .replaceAll('\r', '')
      .trim();
  };
  return { text, shows, type, prompts, run };
}

/**
 * `sledyard agent --driver qemu` as built, in a network namespace that outlasts it. Its state lies
 * under a private folder, at a path too long for a socket and full of QEMU's special characters.
 */
export async function agentProcess(flags: string[] = [], { ownMounts = false } = {}) {
  const root = await mkdtemp(join(tmpdir(), 'sledyard-qemu-'));
  const stateDir = join(root, `state, "of" ${'x'.repeat(100)}`);
  const pki = await createTestPki();
  const { ca, cert, key } = await writeCredentials(join(root, 'agent'), pki.agent);
  const holder = spawn('unshare', [
    '--net',
    ...(ownMounts ? ['--mount'] : []),
    'sh',
    '-c',
    'echo && exec cat',
  ]);
  await once(holder.stdout, 'data');
  const inNamespace = [`--net=/proc/${holder.pid}/ns/net`];
  if (ownMounts) inNamespace.push(`--mount=/proc/${holder.pid}/ns/mnt`);

  const sled = { name: 'sled-a', address: '' };
  let agent: { child: ChildProcess; closed: Promise<unknown> } | undefined;
  let output = '';

  async function start(env: NodeJS.ProcessEnv = {}) {
    const server = createServer();
    await once(server.listen(0, '127.0.0.1'), 'listening');
    sled.address = `https://127.0.0.1:${(server.address() as AddressInfo).port}`;
    const args = [
      ...[...inNamespace, process.execPath, CLI_FILE, 'agent', '--driver=qemu', '--listen=fd:3'],
      ...['--state-dir', stateDir, '--tls-ca', ca, '--tls-cert', cert, '--tls-key', key],
      ...['--accelerator=tcg', '--image-source', GUEST_SOURCE, ...flags],
    ];
    const child = spawn('nsenter', args, {
      env: { ...process.env, ...env },
      stdio: ['ignore', 'ignore', 'pipe', (server as any)._handle.fd],
    });
    server.close();
    const from = output.length;
    child.stderr.on('data', (chunk: Buffer) => (output += chunk.toString()));
    let hasClosed = false;
    agent = { child, closed: once(child, 'close').then(() => (hasClosed = true)) };
    const listens = () => output.includes('agent listening', from);
    await eventually(() => expect(listens() || hasClosed).toBe(true), HANG_TIMEOUT_MS);
    if (!listens()) throw new Error(output.slice(from));
  }

  async function kill(signal: NodeJS.Signals = 'SIGKILL') {
    agent?.child.kill(signal);
    await agent?.closed;
  }

  onTestFinished(async () => {
    await kill();
    await killQemus(stateDir);
    holder.kill();
    await rm(root, { recursive: true, force: true });
  });
  return {
    ...drive(connect({ tls: pki.operator }), sled, guestConfig),
    ...{ root, stateDir, start, kill, inNamespace },
    output: () => output,
    qemus: () => qemusOf(stateDir),
    recordOf: async (id: string) =>
      JSON.parse(await readFile(join(stateDir, 'vmms', id, 'vmm.json'), 'utf8')),
  };
}
