// What `npm run test:kind` does when things are missing or fail. Its PATH holds nothing but
// stand-in shell scripts, so no Docker engine and no kind is ever reached.
import { spawnSync } from 'node:child_process';
import { readFile, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { PACKAGE_DIR } from '../../src/dev/package-files.js';
import { exists } from '../../src/util/files.js';
import { scratchDir } from '../dev/scratch.js';

const WORKING = { docker: '', kind: '', helm: '', kubectl: '' };

async function runWith(programs: Record<string, string>) {
  const dir = await scratchDir();
  const log = join(dir, 'calls');
  await writeFile(log, '');
  for (const [name, body] of Object.entries(programs)) {
    const script = `#!/bin/sh\necho "${name} $*\${KUBECONFIG:+ KUBECONFIG=$KUBECONFIG}" >> '${log}'\n${body}\n`;
    await writeFile(join(dir, name), script, { mode: 0o755 });
  }
  const args = ['--import=tsx', 'scripts/kind/main.ts', 'doctor'];
  const { status, stderr } = spawnSync(process.execPath, args, {
    cwd: PACKAGE_DIR,
    env: { PATH: dir, SLEDYARD_TEST_KIND_LOGS: join(dir, 'logs') },
    encoding: 'utf8',
  });
  return { status, stderr, calls: (await readFile(log, 'utf8')).trim().split('\n') };
}

test.each([
  { lack: 'Docker', programs: {}, words: 'needs a running Docker engine' },
  {
    lack: 'an engine behind the docker command',
    programs: { ...WORKING, docker: 'echo "Cannot connect" >&2; exit 1' },
    words: /needs a running Docker engine.*Cannot connect/,
  },
  { lack: 'kind', programs: { docker: '' }, words: 'needs kind' },
])('without $lack, it says so, creates nothing and fails', async ({ programs, words }) => {
  const { status, stderr, calls } = await runWith(programs as Record<string, string>);
  expect(stderr).toMatch(words);
  expect(calls.join('\n')).not.toContain('kind create');
  expect(status).toBe(1);
});

test('after a failed install it collects logs, deletes its own cluster and fails', async () => {
  const { status, stderr, calls } = await runWith({
    ...WORKING,
    helm: 'echo no such chart >&2; [ "$1" = version ]',
  });
  expect(stderr).toMatch(/no such chart[^]*A scenario failed/);
  expect(status).toBe(1);

  const call = (start: string) => calls.find((line) => line.startsWith(start))!;
  const [, name, kubeconfig] = /--name=(\S+).*--kubeconfig=(\S+)/.exec(call('kind create'))!;
  expect(call('helm list')).toContain(`KUBECONFIG=${kubeconfig}`);
  expect(calls.slice(-2)).toEqual([
    expect.stringMatching(`^kind export logs .* --name=${name}$`),
    `kind delete cluster --name=${name} --kubeconfig=${kubeconfig}`,
  ]);
  expect(await exists(dirname(kubeconfig!))).toBe(false);
});
