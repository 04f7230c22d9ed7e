// A newcomer's first hour with one fleet. The tests run in order.
import { once } from 'node:events';
import { mkdir, readdir, readFile, stat, symlink, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { basename, join } from 'node:path';
import { afterAll, beforeAll, expect, inject, onTestFinished, test } from 'vitest';
import { FINALIZER } from '../../src/api/schema/meta.js';
import { checkEtcdCanOpen } from '../../src/dev/binaries/version.js';
import { fleetPaths } from '../../src/dev/fleet-dir.js';
import { dataVersionOf, openState } from '../../src/dev/fleet-state.js';
import { CLI_FILE } from '../../src/dev/package-files.js';
import { run } from '../../src/dev/process.js';
import { exists } from '../../src/util/files.js';
import { hasStablePolicies } from '../support/control-plane.js';
import { instance } from '../support/fleet.js';
import { eventually } from '../support/wait.js';
import { createWorkbench, type RunningFleet, type Workbench } from './dev-process.js';
import { stillRunning } from './processes.js';

let bench: Workbench;
let dir: string;
let fleet: RunningFleet;

beforeAll(async () => {
  bench = await createWorkbench();
  dir = join(bench.root, 'my fleet', 'x'.repeat(120));
  const flags = ['--auto-restart-cooldown', '90m', '--instance-metrics', '--fence-after', '1s'];
  fleet = await bench.start(dir, flags, {
    env: {
      SLEDYARD_PLACEMENT_STRATEGY: 'spread',
      // As in a shell that is set up for another fleet.
      SLEDYARD_DATABASE_URL: 'postgresql://127.0.0.1:1/other',
      SLEDYARD_DRIVER: 'other',
      KUBECONFIG: join(bench.root, 'other'),
      ETCD_DATA_DIR: join(bench.root, 'other'),
    },
  });
});
afterAll(() => bench.close());

async function statusOf(name: string): Promise<any> {
  return JSON.parse(await fleet.kubectl(['get', 'instance', name, '-o', 'json'])).status;
}

function sim(...args: string[]): Promise<string> {
  return run({ command: process.execPath, args: [CLI_FILE, 'sim', ...args, '--dir', dir] });
}

test('the start prints running instances with addresses, the web servers on three sleds', () => {
  const row = /^(\S+) +Running +(sled-[abc]) +10\.0\.0\.\d+ +fd00:1::\w+ /gm;
  const rows = [...fleet.dev.output.matchAll(row)];
  expect(rows.map(([, name]) => name)).toEqual(['db-0', 'web-0', 'web-1', 'web-2']);
  expect(new Set(rows.slice(1).map(([, , sled]) => sled)).size).toBe(3);
});

test('a new instance has its finalizer from the start, where Kubernetes can do that', async () => {
  const create = ['create', '--dry-run=server', '-f', '-', '-o', 'json'];
  const created = JSON.parse(await fleet.kubectl(create, JSON.stringify(instance('trial'))));
  expect(created.metadata.finalizers).toEqual(hasStablePolicies() ? [FINALIZER] : undefined);
});

async function expectTenantRoles({ kubectl }: Pick<typeof fleet, 'kubectl'>) {
  await kubectl(['create', 'namespace', 'team']);
  const roles = ['view', 'edit', 'admin'];
  for (const role of roles)
    await kubectl([
      '-n=team',
      'create',
      'rolebinding',
      role,
      `--clusterrole=${role}`,
      `--user=${role}`,
    ]);
  const whoMay = async (...action: string[]) => {
    const ask = (role: string) =>
      kubectl(['-n=team', `--as=${role}`, 'auth', 'can-i', ...action]).then(
        () => [role],
        () => [],
      );
    return (await Promise.all(roles.map(ask))).flat();
  };
  await eventually(async () => expect(await whoMay('list', 'instancequotas')).toEqual(roles));
  expect(await whoMay('create', 'instances')).toEqual(['edit', 'admin']);
  expect(await whoMay('create', 'secrets')).toEqual(['edit', 'admin']);
  expect(await whoMay('patch', 'instancequotas')).toEqual([]);
  expect(await whoMay('list', 'sleds')).toEqual([]);
}

test("binding a built-in role in a namespace gives the chart's rights", () =>
  expectTenantRoles(fleet));

test('the folder records its Kubernetes version, which its log tells too', async () => {
  const { serverVersion } = JSON.parse(await fleet.kubectl(['version', '--output=json']));
  const state = await openState(fleetPaths(dir), 'sim');
  expect(`v${state.kubernetesVersion}`).toBe(serverVersion.gitVersion);
  const unrecorded = { ...state, kubernetesVersion: undefined };
  expect(await dataVersionOf(fleetPaths(dir), unrecorded)).toBe(state.kubernetesVersion);
});

test('an older etcd than the one that wrote the folder is refused', async () => {
  const [older, data] = [join(bench.root, 'older-etcd'), fleetPaths(dir).controlPlane];
  await writeFile(older, '#!/bin/sh\necho etcd Version: 3.3.27\n', { mode: 0o755 });
  await expect(checkEtcdCanOpen(older, data)).rejects.toThrow('is the older 3.3');
  await checkEtcdCanOpen(inject('binaries').etcd, data);
});

test('dev.json leads to the metrics', async () => {
  expect(fleet.info.metricsUrl).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/metrics$/);
  expect(await (await fetch(fleet.info.metricsUrl)).text()).toContain('workqueue_');
});

test('files that hold credentials are for their owner alone', async () => {
  const { info, kubeconfig, tls } = fleetPaths(dir);
  for (const file of [info, kubeconfig, tls.operatorKey, tls.agentKey]) {
    expect((await stat(file)).mode & 0o777, file).toBe(0o600);
  }
});

test('the operator gets the flags that were given, and its database by other means', async () => {
  const { commandLine } = await fleet.dev.child(/main\.js operator/);
  expect(commandLine).toContain('--auto-restart-cooldown=90m');
  expect(commandLine).toContain('--instance-metrics=true');
  expect(commandLine).toContain('--placement-strategy=spread');
  expect(commandLine).toContain('--leader-elect=false');
  expect(commandLine).not.toMatch(/--watch-interval|postgres(ql)?:/);
});

test('pasting the printed commands crashes web-0, which returns with its addresses', async () => {
  const before = await statusOf('web-0');
  const [, commands] = /try:\n\n(.*?)\n\n/s.exec(fleet.dev.output)!;
  // Offline, npx can only run this package.
  const env = {
    ...process.env,
    npm_config_offline: 'true',
    npm_config_cache: join(bench.root, 'npm'),
  };
  expect(await run({ command: 'sh', args: ['-ec', commands!], env })).toContain('Crashed');
  const after = await eventually(async () => {
    const status = await statusOf('web-0');
    expect(status).toMatchObject({ state: 'Running', autoRestart: { count: 1 } });
    return status;
  });
  expect(after.vmm).not.toBe(before.vmm);
  expect(after.networkInterfaces).toEqual(before.networkInterfaces);
});

test('a sled with a simulated BMC that is cut off is power-cycled, and web-1 returns', async () => {
  const { sled, vmm, networkInterfaces } = await statusOf('web-1');
  await sim('add-bmc', sled);
  await sim('partition', sled);
  await eventually(async () => {
    const status = await statusOf('web-1');
    expect(status).toMatchObject({ state: 'Running', networkInterfaces });
    expect(status.vmm).not.toBe(vmm);
    expect((await statusOf('db-0')).state).toBe('Running');
    expect(await fleet.kubectl(['describe', 'sled', sled])).toMatch(/PoweredOff[^]*PoweringOn/);
  });
});

test('a second start in the same folder is refused, and harms nothing', async () => {
  const second = await bench.launch(dir);
  await second.prints(`already running in ${dir} (process ${fleet.dev.pid})`);
  expect(await second.exitCode).toBe(1);
  expect(await exists(fleetPaths(dir).info)).toBe(true);
});

test('an empty fleet runs beside it, on a given database and with no controller manager', async () => {
  const assets = join(bench.root, 'assets');
  const { etcd, apiServer, kubectl } = inject('binaries');
  await mkdir(assets);
  for (const file of [etcd, apiServer, kubectl]) await symlink(file, join(assets, basename(file)));
  const otherDir = join(bench.root, 'second');
  const databaseUrl = await bench.databaseFor(otherDir);
  const other = await bench.start(otherDir, ['--empty', '--database-url', databaseUrl], {
    env: { KUBEBUILDER_ASSETS: assets, XDG_CACHE_HOME: join(bench.root, 'cache') },
  });

  expect(other.dev.output).toContain('without kube-controller-manager');
  expect(other.info.databaseUrl).toBe(databaseUrl);
  expect(await readdir(otherDir)).not.toContain('postgres');
  expect(await other.kubectl(['get', 'sledyard', '-A', '-o', 'name'])).toBe('');
  await expectTenantRoles(other);
  expect(await other.dev.kill('SIGTERM')).toBe(0);
  expect((await statusOf('db-0')).state).toBe('Running');
});

test('after Ctrl-C the same folder resumes as the user left it, on the same ports', async () => {
  await fleet.kubectl(['delete', 'instance', 'web-2']);
  await sim('crash', 'default/web-0');
  await eventually(async () => expect((await statusOf('web-0')).state).toBe('Failed'));
  const { vmm } = await statusOf('db-0');
  const { info, dev } = fleet;
  const kubeconfig = await readFile(info.kubeconfig, 'utf8');
  const children = [...(await dev.children()).keys()];

  expect(await dev.pressCtrlC()).toBe(0);
  expect(stillRunning(children)).toEqual([]);
  expect(await exists(fleetPaths(dir).info)).toBe(false);

  fleet = await bench.start(dir);
  expect(fleet.info).toEqual({ ...info, pid: fleet.dev.pid });
  expect(await readFile(info.kubeconfig, 'utf8')).toBe(kubeconfig);
  expect(fleet.dev.output).toMatch(/^web-0 +Failed/m);
  expect(fleet.dev.output).not.toContain('web-2');
  expect(await statusOf('db-0')).toMatchObject({ state: 'Running', vmm });
});

test('SIGKILL takes the children along', async () => {
  const children = [...(await fleet.dev.children()).keys()];
  expect(children.length).toBeGreaterThan(4);
  await fleet.dev.kill('SIGKILL');
  await eventually(() => expect(stillRunning(children)).toEqual([]));
});

test('a killed fleet resumes, and its sleds follow an agent whose port was taken', async () => {
  const former = fleet.info.simAddress;
  const squatter = createServer((socket) => socket.destroy());
  await once(squatter.listen(Number(new URL(former).port), '127.0.0.1'), 'listening');
  onTestFinished(() => void squatter.close());

  fleet = await bench.start(dir);
  expect(fleet.info.simAddress).not.toBe(former);
  const addresses = await fleet.kubectl(['get', 'sleds', '-o', 'jsonpath={..spec.address}']);
  expect(addresses.split(' ')).toEqual(Array(3).fill(fleet.info.simAddress));
  await sim('crash', 'default/db-0');
  await eventually(async () => {
    expect(await statusOf('db-0')).toMatchObject({ state: 'Running', autoRestart: { count: 1 } });
  });
});

test('when a server dies, the fleet says which, stops the rest and fails', async () => {
  const children = [...(await fleet.dev.children()).keys()];
  process.kill((await fleet.dev.child(/main\.js agent/)).pid, 'SIGKILL');
  expect(await fleet.dev.exitCode).toBe(1);
  expect(fleet.dev.output).toContain('agent was ended by SIGKILL');
  expect(stillRunning(children)).toEqual([]);
  expect(await exists(fleetPaths(dir).info)).toBe(false);
});
