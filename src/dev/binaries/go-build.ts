// Builds the control plane's programs from tools/go.mod.
import { mkdir, mkdtemp, readFile, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { sleep } from '../../util/time.js';
import { exists } from '../files.js';
import { tryLock } from '../lock.js';
import { TOOLS_DIR } from '../package-files.js';
import { run } from '../process.js';
import { type Task, withProgress } from './task.js';

/** With the time of a build from cold on two cores. The first compiles what the others share. */
const TOOLS = {
  'kube-apiserver': { source: 'k8s.io/kubernetes/cmd/kube-apiserver', seconds: 300 },
  etcd: { source: 'go.etcd.io/etcd/server/v3', seconds: 10 },
  kubectl: { source: 'k8s.io/kubernetes/cmd/kubectl', seconds: 25 },
  'kube-controller-manager': {
    source: 'k8s.io/kubernetes/cmd/kube-controller-manager',
    seconds: 90,
  },
  'kube-scheduler': { source: 'k8s.io/kubernetes/cmd/kube-scheduler', seconds: 10 },
  helm: { source: 'helm.sh/helm/v4/cmd/helm', seconds: 75 },
};

export type Tool = keyof typeof TOOLS;

/** No fleet needs these: helm is for the chart's tests, and kube-scheduler for the benchmark. */
const EXTRAS = ['helm', 'kube-scheduler'] as const satisfies readonly Tool[];
export type Extra = (typeof EXTRAS)[number];

/** The Kubernetes version that tools/go.mod pins, such as v1.37.2. */
export async function pinnedVersion(): Promise<string> {
  const goMod = await readFile(join(TOOLS_DIR, 'go.mod'), 'utf8');
  const version = /^\s*k8s\.io\/kubernetes (v\S+)/m.exec(goMod)?.[1];
  if (version === undefined) throw new Error('tools/go.mod does not pin k8s.io/kubernetes');
  return version;
}

export function hasGo({ env }: Task): Promise<boolean> {
  return run({ command: 'go', args: ['version'], env }).then(
    () => true,
    () => false,
  );
}

/** Builds those of `tools` that `dir` lacks. */
export async function buildTools(tools: readonly Tool[], dir: string, task: Task): Promise<void> {
  await mkdir(dir, { recursive: true });
  const release = await waitForTurn(dir, task);
  try {
    const missing: Tool[] = [];
    for (const tool of tools) if (!(await exists(join(dir, tool)))) missing.push(tool);
    if (missing.length === 0) return;
    const minutes = Math.ceil(missing.reduce((sum, tool) => sum + TOOLS[tool].seconds, 0) / 60);
    const otherWay = missing.some((tool) => EXTRAS.some((extra) => extra === tool))
      ? ''
      : ' `sledyard dev --prefer-download` fetches ready-made programs instead.';
    task.report(
      `Building ${missing.join(', ')} with Go. This happens once, and takes about ${minutes} min ` +
        `on two cores.${otherWay}`,
    );
    for (const [index, tool] of missing.entries()) {
      const label = `[${index + 1}/${missing.length}] ${tool}`;
      task.report(`  ${label} (about ${TOOLS[tool].seconds} s)`);
      await withProgress(
        task,
        (seconds) => `  ${label}: ${seconds} s so far`,
        () => build(tool, dir, task),
      );
    }
  } finally {
    await release();
  }
}

/** The lock only saves work. What keeps the cache whole is the rename in `build`. */
async function waitForTurn(dir: string, task: Task): Promise<() => Promise<void>> {
  for (let first = true; ; first = false) {
    task.signal.throwIfAborted();
    const lock = await tryLock(join(dir, '.lock'));
    if (lock.kind === 'held') return lock.release;
    if (first) task.report(`Waiting for process ${lock.pid}, which is building the control plane.`);
    await sleep(1000, task.signal);
  }
}

async function build(tool: Tool, dir: string, { env, signal }: Task): Promise<void> {
  const flags = linkerFlags(await pinnedVersion());
  const scratch = await mkdtemp(join(dir, '.build-'));
  const output = join(scratch, tool);
  try {
    await run(
      {
        command: 'go',
        args: ['build', '-buildvcs=false', `-ldflags=${flags}`, '-o', output, TOOLS[tool].source],
        cwd: TOOLS_DIR,
        // A killed build leaves its work files behind, so they go where we clean up.
        env: { ...env, CGO_ENABLED: '0', GOWORK: 'off', GOOS: '', GOARCH: '', GOTMPDIR: scratch },
      },
      { signal },
    );
    await rename(output, join(dir, tool));
  } finally {
    await rm(scratch, { recursive: true, force: true, maxRetries: 3 });
  }
}

/** Stamps the version, which kubectl and charts check. */
function linkerFlags(version: string): string {
  const [gitMajor = '', gitMinor = ''] = version.slice(1).split('.');
  const stamps = Object.entries({ gitVersion: version, gitMajor, gitMinor }).map(
    ([name, value]) => `-X k8s.io/component-base/version.${name}=${value}`,
  );
  return ['-s', '-w', ...stamps].join(' ');
}
