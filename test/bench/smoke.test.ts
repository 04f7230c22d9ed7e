// Keeps the benchmark in step with the product. At this size its figures mean nothing.
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { PACKAGE_DIR } from '../../src/dev/package-files.js';
import { run } from '../../src/dev/process.js';
import { makeTempDir, removeDir } from '../dev/scratch.js';

test('a tiny run gives figures, a profile and a table', { timeout: 600_000 }, async () => {
  const dir = await makeTempDir();
  onTestFinished(() => removeDir(dir));
  const out = join(dir, 'figures.json');
  const flags = ['--scale=0.002', '--runs=1', '--no-peer', '--only=groups,allocator,addresses'];
  const output = await run({
    command: process.execPath,
    args: ['--import=tsx', 'bench/main.ts', ...flags, `--out=${out}`, `--profile=${dir}`],
    cwd: PACKAGE_DIR,
  });

  expect(output).toMatch(/CPU seconds: .*operator/);
  expect(output).toMatch(/requests for each: .*instances\/status/);
  expect(output).toMatch(/self time, from .*\n.*\n +\d+ ms /);
  expect(output).toMatch(/kube-scheduler: not measured/);
  expect(output.match(/\| (met|MISSED) +\|$/gm)).toHaveLength(4);
  expect(output).toContain('Every rule held.');
  const [{ figures }] = JSON.parse(await readFile(out, 'utf8')).runs;
  expect(figures['groups.placed.rate']).toBeGreaterThan(0);
  expect(output).toMatch(/From the operator's launch: all Running in .* last deferred write in /);
  expect(figures['groups.launch-to-running.ms']).toBeGreaterThan(figures['groups.startup.ms']);
  expect(figures['groups.launch-to-settled.ms']).toBeGreaterThanOrEqual(
    figures['groups.launch-to-running.ms'],
  );
  expect(figures['groups.events.count']).toBeGreaterThan(0);
  expect(await readdir(dir)).toContain('groups-1.cpuprofile');
});

// It mostly waits, so it runs beside the next.
test.concurrent('a tiny run measures a failover', { timeout: 600_000 }, async () => {
  const output = await run({
    command: process.execPath,
    args: ['--import=tsx', 'bench/main.ts', '--scale=0.002', '--runs=1', '--only=failover'],
    cwd: PACKAGE_DIR,
  });
  expect(output).toMatch(/until all run elsewhere .*\| (met|MISSED) /);
  expect(output).toContain('Every rule held.');
});

test.concurrent('a tiny run measures a shared fleet', { timeout: 600_000 }, async () => {
  const flags = ['--scale=0.002', '--runs=1', '--only=tenants,drain,reboot'];
  const output = await run({
    command: process.execPath,
    args: ['--import=tsx', 'bench/main.ts', ...flags],
    cwd: PACKAGE_DIR,
  });
  expect(output.match(/\| (met|MISSED) +\|$/gm)).toHaveLength(8);
  expect(output).toMatch(/guests that do not return .*\| met /);
  expect(output).toContain('Every rule held.');
});
