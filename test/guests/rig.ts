// A fleet with real guests: a real API server, database and operator, and for each sled an agent
// in a network namespace, started just as `sledyard dev` starts it.
import { mkdir } from 'node:fs/promises';
import { dirname } from 'node:path';
import { afterAll, beforeAll, expect } from 'vitest';
import { AgentClient } from '../../src/agent-api/client/client.js';
import { readCredentials } from '../../src/agent-api/credentials.js';
import type { OperatorFlags } from '../../src/cli/operator-flags.js';
import type { ExternalAccess } from '../../src/dev/agents.js';
import { fleetPaths } from '../../src/dev/fleet-dir.js';
import { buildTestGuest, type GuestFile, TEST_GUEST_ARGS } from '../../src/dev/guest/index.js';
import { createQemuSleds, fileUrl } from '../../src/dev/qemu/sleds.js';
import { issueCredentials } from '../../src/dev/servers.js';
import { Supervisor } from '../../src/dev/supervisor.js';
import { allOrFirstFailure } from '../../src/util/promises.js';
import { makeTempDir, removeDir } from '../dev/scratch.js';
import { RUNNING } from '../e2e/site.js';
import { instance, startTestFleet } from '../support/fleet.js';
import { diskFilesIn, NOTHING, startHost } from './host.js';
import { eventually, openShell } from './shell.js';
import { HANG_TIMEOUT_MS, SLOW } from './timeouts.js';

export type Rig = Awaited<ReturnType<typeof startRig>>;
export type Tenant = Awaited<ReturnType<Rig['newTenant']>>;

export interface RigOptions {
  /** Each also has its name as the label `host`. */
  readonly sleds: string[];
  readonly agentArgs?: string[];
  readonly externalAccess?: ExternalAccess;
  readonly operatorFlags?: Partial<OperatorFlags>;
}

/** One rig for the enclosing suite. Call the result inside a test or a hook. */
export function useRig(options: RigOptions): () => Rig {
  let rig: Rig;
  let supervisor: Supervisor | undefined;
  beforeAll(async () => {
    const dir = await makeTempDir();
    supervisor = new Supervisor(fleetPaths(dir).logs);
    supervisor.defer(() => removeDir(dir));
    rig = await startRig(supervisor, dir, options);
  }, SLOW.timeout);
  afterAll(() => supervisor?.stop());
  return () => rig;
}

async function startRig(supervisor: Supervisor, dir: string, options: RigOptions) {
  const paths = fleetPaths(dir);
  const { ca, operatorCert: cert, operatorKey: key } = paths.tls;
  const guest = await buildTestGuest();
  const imageOf = ({ path, sha256 }: GuestFile) => ({ url: fileUrl(path), sha256 });
  const kernel = {
    image: imageOf(guest.kernel),
    initrd: imageOf(guest.initrd),
    args: TEST_GUEST_ARGS,
  };

  await mkdir(paths.images);
  await issueCredentials(paths);
  const sleds = await createQemuSleds(supervisor, paths, {
    ...options.externalAccess,
    names: options.sleds,
    imageDirs: [dirname(guest.kernel.path), paths.images],
    args: ['--accelerator=tcg', '--stop-grace=10m', ...(options.agentArgs ?? [])],
  });
  const fleet = await startTestFleet();
  supervisor.defer(() => fleet.stop());
  const started = await allOrFirstFailure(sleds.map(startHost));
  const hosts = Object.fromEntries(started.map((host) => [host.name, host]));

  fleet.startOperator({
    tlsCa: ca,
    tlsCert: cert,
    tlsKey: key,
    agentTimeout: 60_000,
    ...options.operatorFlags,
  });
  supervisor.defer(fleet.stopOperators);
  const admin = fleet.within('default');
  const capacity = { cpus: 16, memory: '4Gi' };
  await admin.apply(
    ...started.map(({ name, address }) => fleet.sled(name, { address, capacity }, { host: name })),
  );
  const untilSled = (name: string, expected: object) =>
    admin.until('sled', name, expected, HANG_TIMEOUT_MS);
  for (const { name } of started) await untilSled(name, { Ready: { status: 'True' } });

  const [{ id: fleetId }] = await fleet.query('SELECT id FROM fleet');
  const tls = await readCredentials({ ca, cert, key });
  const agents = new AgentClient({ tls, fleetId, timeoutMs: HANG_TIMEOUT_MS });
  supervisor.defer(() => agents.close());

  /** A namespace, and kubectl for it. */
  async function newTenant() {
    const space = await fleet.newNamespace();
    const until = (name: string, expected: object) =>
      space.until('instance', name, expected, HANG_TIMEOUT_MS);
    return {
      ...space,
      untilInstance: until,
      edit: (name: string, spec: object) => space.patch('instance', name, { spec }),
      /** Waits until an instance runs, with a status that matches, and its shell answers. */
      async logIn(name: string, expected: object = {}) {
        const status = await until(name, { ...RUNNING, ...expected });
        const { metadata } = await space.get('instance', name);
        const host = hosts[status.sled]!;
        const shell = await openShell(
          agents,
          { name: host.name, address: host.address },
          metadata.uid,
        );
        const { ipv4, ipv6 } = status.networkInterfaces?.[0] ?? {};
        return { ...shell, status, host, ipv4, ipv6 };
      },
      clear: () =>
        space.kubectl(['delete', 'instances', '--all', `--timeout=${HANG_TIMEOUT_MS}ms`]),
    };
  }

  return {
    fleet,
    paths,
    hosts,
    admin,
    kernel,
    newTenant,
    untilSled,
    /** An Instance of the test guest, on the sled that `on` names if there is one. */
    guest: (name: string, { on, ...spec }: Record<string, any> = {}) =>
      instance(name, { memory: '128Mi', kernel, ...(on && onSled(on)), ...spec }),
    /** Waits until no instance has left anything on these sleds, or in the shared directory. */
    untilBare: (names = options.sleds) =>
      eventually(async () => {
        for (const name of names) expect(await hosts[name]!.holdings()).toEqual(NOTHING);
        expect(await diskFilesIn(paths.shared)).toEqual([]);
      }),
  };
}

export type Guest = Awaited<ReturnType<Tenant['logIn']>>;

export function onSled(host: string) {
  return { sledSelector: { matchLabels: { host } } };
}
