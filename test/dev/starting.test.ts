// Starts that are refused or cut short.
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { goSource } from '../../src/dev/binaries/go-build.js';
import { minorOf } from '../../src/dev/binaries/version.js';
import { fleetPaths } from '../../src/dev/fleet-dir.js';
import { freePort } from '../../src/dev/ports.js';
import { exists } from '../../src/util/files.js';
import { eventually } from '../support/wait.js';
import { createWorkbench, type Launch, type Workbench } from './dev-process.js';
import { installFakeGo } from './fake-installers.js';
import { stillRunning } from './processes.js';

let bench: Workbench;
let dir: string;
beforeEach(async () => {
  bench = await createWorkbench();
  dir = join(bench.root, 'fleet');
});
afterEach(() => bench.close());

/** A machine whose first build of the control plane never ends. */
async function endlessBuild() {
  const go = await installFakeGo(bench.root, 'hangs');
  const env = {
    PATH: `${go.path}:${process.env.PATH}`,
    XDG_CACHE_HOME: join(bench.root, 'cache'),
    KUBEBUILDER_ASSETS: '',
    npm_config_cache: join(bench.root, 'npm'),
    // Only the build has this version.
    SLEDYARD_KUBERNETES_VERSION: minorOf((await goSource()).version),
  };
  const launch = (fleetDir: string, how: Launch = {}) =>
    bench.launch(fleetDir, [], { env, ...how });
  return { go, launch };
}

test.each([
  ['SIGINT', 'npm'],
  ['SIGTERM', 'npm'],
  ['SIGHUP', 'npm'],
  ['SIGTERM', 'npx'],
] as const)('%s to %s alone ends a build, compilers included', async (signal, via) => {
  const dev = await (await endlessBuild()).launch(dir, { via });
  await eventually(() => dev.child(/sleep 600/), 60_000);
  const children = [...(await dev.children()).keys()];
  await dev.kill(signal);
  expect(dev.output).toContain('Stopping the fleet');
  await eventually(() => expect(stillRunning(children)).toEqual([]));
});

test('a fleet waits for the build of another, and takes it over when that one stops', async () => {
  const { go, launch } = await endlessBuild();
  const first = await launch(dir);
  await eventually(async () => expect(await go.builds()).toHaveLength(1), 60_000);
  const second = await launch(join(bench.root, 'second'));
  await second.prints(`Waiting for process ${first.pid}`);
  expect(await go.builds()).toHaveLength(1);
  await first.pressCtrlC();
  await eventually(async () => expect(await go.builds()).toHaveLength(2));
});

test('under npm start, a relative --dir lies beside the user', async () => {
  const dev = await (await endlessBuild()).launch('fleet', { via: 'npm', cwd: bench.root });
  await dev.prints('from a build with Go');
  expect(await exists(fleetPaths(dir).state)).toBe(true);
});

test('a first start can be interrupted at each stage, and the next one completes it', async () => {
  for (const stage of [/etcd --data-dir/, /kube-apiserver --/, /main\.js operator/]) {
    const dev = await bench.launch(dir);
    await eventually(() => dev.child(stage), 60_000).catch(() => expect.fail(dev.output));
    const children = [...(await dev.children()).keys()];
    expect(await dev.pressCtrlC(), dev.output).toBe(0);
    await eventually(() => expect(stillRunning(children)).toEqual([]));
    expect(await exists(fleetPaths(dir).info)).toBe(false);
  }
  expect((await bench.start(dir)).dev.output).toMatch(/^web-2 +Running/m);
});

test('a database that cannot be reached is reported, without its password', async () => {
  const url = `postgresql://fleet:secret-word@127.0.0.1:${await freePort()}/fleet`;
  const dev = await bench.launch(dir, ['--database-url', url]);
  await dev.prints('Still waiting for the operator');
  expect(dev.output).not.toContain('secret-word');
  expect(await readFile(join(fleetPaths(dir).logs, 'operator.log'), 'utf8')).not.toContain(
    'secret-word',
  );
  expect(await exists(fleetPaths(dir).info)).toBe(false);
});

test("a folder with someone else's kubeconfig is left as it is", async () => {
  await mkdir(dir);
  await writeFile(join(dir, 'kubeconfig'), 'precious');
  const dev = await (await endlessBuild()).launch(dir);
  await dev.prints('would overwrite');
  expect(await dev.exitCode).toBe(1);
  expect(await readFile(join(dir, 'kubeconfig'), 'utf8')).toBe('precious');
});

/** state.json as release 0.1.0 wrote it. */
const RELEASED_STATE = {
  driver: 'sim',
  ports: { apiServer: 40_001, postgres: 40_002, metrics: 40_003 },
  agents: {},
  established: true,
};

test.each([
  ['its record', { kubernetesVersion: '1.99.0' }, '1.35.0', '1.99.0'],
  ['the log, if the release made it', {}, '1.98.0 1.99.1 1.36.2', '1.99.1'],
  ["the release's newest, if nothing tells", {}, '', '1.37.2'],
])('an older Kubernetes leaves a folder alone, going by %s', async (_, record, logged, last) => {
  const paths = fleetPaths(dir);
  await mkdir(paths.controlPlane, { recursive: true });
  await mkdir(paths.logs);
  const state = JSON.stringify({ ...RELEASED_STATE, ...record });
  await writeFile(paths.state, state);
  const log = logged.replace(/(\S+) ?/g, 'I1224 10:00:00.000000 7 server.go:150] Version: v$1\n');
  await writeFile(join(paths.logs, 'kube-apiserver.log'), log);

  const env = { KUBEBUILDER_ASSETS: '' };
  const dev = await bench.launch(dir, ['--kubernetes-version=1.34', '--prefer-download'], { env });
  await dev.prints(`last opened by Kubernetes ${last}`);
  expect(await dev.exitCode).toBe(1);
  expect(await readFile(paths.state, 'utf8')).toBe(state);
  expect(await readdir(paths.controlPlane)).toEqual([]);
});

test('a --dir that is a file is refused', async () => {
  await writeFile(dir, '');
  const dev = await bench.launch(dir);
  expect(await dev.exitCode).toBe(1);
  expect(dev.output).toContain(`Cannot keep a fleet in ${dir}`);
});

test('a --dir with a colon, which KUBECONFIG would split, is refused', async () => {
  const dev = await bench.launch(`${dir}:2`);
  expect(await dev.exitCode).toBe(1);
  expect(dev.output).toContain('a path with a colon');
});

test.each([
  [['--watch-interval', '10'], 'Use a number and a unit'],
  [['--placement-strategy', 'random'], 'spread, pack'],
  [['--driver', 'other'], 'Allowed choices are sim'],
  [['--database-url', 'localhost'], 'must look like postgresql://'],
])('%j is refused before anything starts', async (args, advice) => {
  const dev = await bench.launch(dir, args);
  expect(await dev.exitCode).toBe(1);
  expect(dev.output).toContain(advice);
  expect(await exists(dir)).toBe(false);
});

test('a port that one server will ask for again is not given to another that starts first', async () => {
  const port = await freePort();
  const { state, logs } = fleetPaths(dir);
  await mkdir(logs, { recursive: true });
  await writeFile(state, JSON.stringify({ ...RELEASED_STATE, ports: { metrics: port } }));
  const dev = await bench.launch(dir, [], { env: { SLEDYARD_DEV_PORTS: `${port}-${port}` } });
  await dev.prints(`Found no free port on 127.0.0.1 from ${port} to ${port}`);
  expect(await dev.exitCode).toBe(1);
  expect(await readdir(logs)).toEqual([]);
});
