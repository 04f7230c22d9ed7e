// `sledyard dev --driver qemu`, through the built command line.
import { mkdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { fleetPaths } from '../../src/dev/fleet-dir.js';
import { openState } from '../../src/dev/fleet-state.js';
import { CLI_FILE } from '../../src/dev/package-files.js';
import { run } from '../../src/dev/process.js';
import { guestsUnder } from '../../src/dev/qemu/guests.js';
import { exists } from '../../src/util/files.js';
import { createWorkbench, type RunningFleet, type Workbench } from '../dev/dev-process.js';
import { stillRunning } from '../dev/processes.js';
import { flatten } from '../support/fleet.js';
import { eventually } from './shell.js';
import { SLOW } from './timeouts.js';

const QEMU = ['--driver', 'qemu'];

const shell = (script: string) => run({ command: 'sh', args: ['-c', script] });
const machineNetwork = () =>
  shell('ip -brief link; ip route; ip -6 route; nft --stateless list ruleset');

describe('sledyard dev --driver qemu', SLOW, () => {
  let bench: Workbench;
  beforeAll(async () => {
    bench = await createWorkbench();
  });
  afterAll(() => bench.close());

  test('names every missing package before it starts anything', async () => {
    const [dir, empty] = [join(bench.root, 'unequipped'), join(bench.root, 'bin')];
    await mkdir(empty);
    const dev = await bench.launch(dir, QEMU, { env: { PATH: empty } });
    expect(await dev.exitCode).toBe(1);
    expect(dev.output).toContain(
      'apt-get install qemu-system-x86 qemu-utils genisoimage util-linux',
    );
    expect(await exists(dir)).toBe(false);
  });

  test('is refused to any user but root', async () => {
    // In a user namespace with no mapping, the process is nobody but can still read the program.
    const args = [
      '--user',
      process.execPath,
      CLI_FILE,
      'dev',
      ...QEMU,
      '--dir',
      join(bench.root, 'user'),
    ];
    await expect(run({ command: 'unshare', args })).rejects.toThrow('needs Linux and root');
  });

  test('is needed by --accelerator', async () => {
    const dev = await bench.launch(join(bench.root, 'simulated'), ['--accelerator=tcg']);
    expect(await dev.exitCode).toBe(1);
    expect(dev.output).toContain('--accelerator needs --driver qemu');
  });

  test.each([
    ['sim', 'qemu'],
    ['qemu', 'sim'],
  ] as const)('the folder of a %s fleet is refused to a %s one', async (first, second) => {
    const dir = join(bench.root, first);
    await openState(fleetPaths(dir), first);
    const dev = await bench.launch(dir, ['--driver', second]);
    expect(await dev.exitCode).toBe(1);
    expect(dev.output).toContain(`Resume it with --driver ${first}`);
  });

  test('boots and migrates guests, leaves nothing at Ctrl-C, and resumes with their disks, after a SIGKILL too', async () => {
    const dir = join(bench.root, "real, 'odd' fleet");
    const sledyard = (args: string[], stdin?: string) =>
      run({ command: process.execPath, args: [CLI_FILE, ...args, '--dir', dir] }, { stdin });
    const logOf = (name: string) => sledyard(['console', '--log', name]);
    const prints = (name: string, text: string) =>
      eventually(async () => expect(await logOf(name)).toContain(text));
    const qemus = async () => (await guestsUnder(dir)).map(({ id }) => id.pid);
    const start = () => bench.start(dir, [...QEMU, '--agent-timeout=60s', '--accelerator=tcg']);
    const allRun = ({ kubectl }: RunningFleet) =>
      eventually(async () => {
        const { items } = JSON.parse(await kubectl(['get', 'instances', '-o', 'json']));
        const healthy = { state: 'Running', Ready: { status: 'True' }, autoRestart: { count: 0 } };
        expect(items.map(({ status }: any) => flatten(status))).toMatchObject(
          items.map(() => healthy),
        );
      });
    const network = await machineNetwork();

    const first = await start();
    expect(first.dev.output).toMatch(/web-0 +Running/);
    expect(await machineNetwork()).toBe(network);
    expect(Object.keys(JSON.parse(await readFile(fleetPaths(dir).info, 'utf8')))).toEqual(
      expect.arrayContaining(['kubeconfig', 'kubectl', 'databaseUrl', 'simAddress', 'metricsUrl']),
    );
    await expect(sledyard(['sim', 'crash', 'web-0'])).rejects.toThrow(
      'needs a fleet of simulated sleds',
    );
    await prints('db-0', 'boot number 1 ');
    for (const name of ['web-0', 'web-1']) await prints(name, `${name}:`);
    const [, ping] = /echo '(ping .*)' \| .* console default\/web-0/.exec(first.dev.output)!;
    await sledyard(['console', 'web-0'], `${ping}\n`);
    await prints('web-0', 'bytes from 10.0.0.');
    const sledOf = (name: string) =>
      first.kubectl(['get', 'instance', name, '-o', 'jsonpath={.status.sled}']);
    const drained = await sledOf('web-0');
    const setPolicy = (policy: string) =>
      first.kubectl([
        'patch',
        'sled',
        drained,
        '--type=merge',
        `-p={"spec":{"policy":"${policy}"}}`,
      ]);
    await setPolicy('Draining');
    await eventually(async () => expect(await sledOf('web-0')).not.toBe(drained));
    await allRun(first);
    await prints('web-0', 'bytes from 10.0.0.');
    await setPolicy('InService');
    // One guest is enough from here on.
    await first.kubectl(['delete', 'instance', 'web-0', 'web-1']);

    const children = await first.dev.children();
    expect([...children.values()].join('\n')).toMatch(/ agent .*--accelerator=tcg/);
    const processes = [...children.keys()];
    expect(processes).toEqual(expect.arrayContaining(await qemus()));
    expect(await first.dev.pressCtrlC()).toBe(0);
    expect(stillRunning(processes)).toEqual([]);
    const namespaces = first.info.sleds![0]!.netns.replace(/-1$/, '');
    expect(await shell('ip netns list')).not.toContain(namespaces);

    const second = await start();
    await allRun(second);
    await prints('db-0', 'boot number 2 ');
    const orphans = await qemus();
    expect(orphans).toHaveLength(1);
    await second.dev.kill('SIGKILL');

    const third = await start();
    expect(stillRunning(orphans)).toEqual([]);
    await allRun(third);
    await prints('db-0', 'boot number 3 ');
    expect(await third.dev.pressCtrlC()).toBe(0);
    expect(await qemus()).toEqual([]);
    expect(await shell('ip netns list')).not.toContain(namespaces);
    expect(await machineNetwork()).toBe(network);
  });
});
