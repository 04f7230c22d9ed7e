import { dirname, join } from 'node:path';
import { CRDS_DIR } from './package-files.js';
import { environmentWithout, run } from './process.js';

/** Runs kubectl and returns its output. A failure's message holds its stderr. */
export type Kubectl = (args: readonly string[], stdin?: string) => Promise<string>;

export function createKubectl(binary: string, kubeconfig: string, signal?: AbortSignal): Kubectl {
  const env = {
    ...environmentWithout('KUBE'),
    KUBECONFIG: kubeconfig,
    // The user's own preferences and cache belong to their other clusters.
    KUBERC: 'off',
    KUBECACHEDIR: join(dirname(kubeconfig), 'kubectl-cache'),
  };
  return (args, stdin) => run({ command: binary, args, env }, { stdin, signal });
}

export async function applyObjects(
  kubectl: Kubectl,
  items: readonly object[],
  ...flags: string[]
): Promise<void> {
  await kubectl(
    ['apply', ...flags, '--filename', '-'],
    JSON.stringify({ apiVersion: 'v1', kind: 'List', items }),
  );
}

export async function installCrds(kubectl: Kubectl, dir = CRDS_DIR): Promise<void> {
  await kubectl(['apply', '--server-side', '--force-conflicts', '--filename', dir]);
  await kubectl(['wait', '--for=condition=Established', '--timeout=60s', '--filename', dir]);
}
