// The test files that this machine lacks a program for. In CI nothing is left out.
import { existsSync } from 'node:fs';
import { access } from 'node:fs/promises';
import { checkHost } from '../../src/agent/drivers/qemu/preflight.js';
import { checkObtainable } from '../../src/dev/binaries/find.js';
import { run } from '../../src/dev/process.js';
import { messageOf } from '../../src/util/errors.js';
import type { Tier } from './tiers.js';

interface Need {
  readonly tier: Tier;
  readonly tests: string;
  readonly files: readonly string[];
  /** Rejects with what is missing. */
  readonly check: () => Promise<unknown>;
}

const task = { env: process.env, signal: new AbortController().signal, report: console.log };

/** Debian puts it in /usr/sbin, which is not on an ordinary user's PATH. */
export const PGBOUNCER = existsSync('/usr/sbin/pgbouncer') ? '/usr/sbin/pgbouncer' : 'pgbouncer';

const NEEDS: readonly Need[] = [
  {
    tier: 'system',
    tests: 'with real guests',
    files: ['test/{qemu,network,storage}/**', 'test/guests/**'],
    check: checkHost,
  },
  {
    tier: 'system',
    tests: "of the agent's pod and unit",
    files: ['test/chart/agent-pod.test.ts'],
    check: () => checkHost().then(() => run({ command: 'systemd-run', args: ['--version'] })),
  },
  {
    tier: 'system',
    tests: 'of compressed images',
    files: ['test/storage/{compression,formats}.test.ts', 'test/guests/published-images.test.ts'],
    check: () => Promise.all(['xz', 'zstd'].map((command) => run({ command, args: ['-V'] }))),
  },
  {
    tier: 'system',
    tests: 'of a file server that hangs',
    files: ['test/qemu/hung-mount.test.ts'],
    check: () => access('/dev/fuse').then(() => run({ command: 'bindfs', args: ['--version'] })),
  },
  {
    tier: 'system',
    tests: 'of the chart',
    files: ['test/chart/**'],
    check: () => checkObtainable('helm', task),
  },
  {
    tier: 'system',
    tests: 'that need the controller manager',
    files: ['test/chart/**', 'test/failures/deletion.test.ts'],
    check: () => checkObtainable('kube-controller-manager', task),
  },
  {
    tier: 'system',
    tests: 'of the alert rules',
    files: ['test/chart/alerts.test.ts'],
    check: () => run({ command: 'promtool', args: ['--version'] }),
  },
  {
    tier: 'system',
    tests: "against sushy-tools' Redfish emulator",
    files: ['test/fencing/sushy.test.ts'],
    check: () => run({ command: 'sushy-emulator', args: ['--help'] }),
  },
  {
    tier: 'integration',
    tests: 'through PgBouncer',
    files: ['test/store/pgbouncer.test.ts'],
    check: () => run({ command: PGBOUNCER, args: ['--version'] }),
  },
];

export async function leftOut(tier: Tier): Promise<string[]> {
  if (process.env.CI === 'true') return [];
  const files: string[] = [];
  for (const need of NEEDS.filter((one) => one.tier === tier)) {
    await need.check().catch((error: unknown) => {
      console.warn(`Leaving out the tests ${need.tests}. ${messageOf(error)}`);
      files.push(...need.files);
    });
  }
  return files;
}
