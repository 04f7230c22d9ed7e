// Runs the built plugin as users do: through kubectl, which has to find it on PATH.
import { spawn } from 'node:child_process';
import { mkdir, symlink } from 'node:fs/promises';
import { delimiter, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { beforeAll, expect, inject, vi } from 'vitest';
import { useFleet } from '../failures/scene.js';
import type { TestControlPlane } from '../support/control-plane.js';
import { eventually } from '../support/wait.js';
import { WAIT_MS } from './sandbox.js';

const PLUGIN = fileURLToPath(new URL('../../dist/cli/plugin.js', import.meta.url));

type Plugin = Awaited<ReturnType<typeof installPlugin>>;

interface Options {
  stdin?: string | Buffer;
  env?: Record<string, string>;
}

async function installPlugin({ dir, kubeconfig }: TestControlPlane) {
  const bin = join(dir, 'bin');
  await mkdir(bin);
  await symlink(PLUGIN, join(bin, 'kubectl-sledyard'));
  const { kubectl } = inject('binaries');
  // plan runs kubectl. The tests' own comes first, as Node's folder may hold another version.
  const PATH = [bin, dirname(kubectl), dirname(process.execPath), process.env.PATH].join(delimiter);

  /** `output` grows while it runs. */
  function start(args: string[], { stdin, env }: Options = {}) {
    const child = spawn(kubectl, ['sledyard', ...args], {
      cwd: dir,
      env: { PATH, HOME: dir, KUBECONFIG: kubeconfig, ...env },
    });
    const output = { out: '', err: '' };
    child.stdout.setEncoding('utf8').on('data', (text: string) => (output.out += text));
    child.stderr.setEncoding('utf8').on('data', (text: string) => (output.err += text));
    child.stdin.on('error', () => undefined).end(stdin);
    const ended = new Promise<{ code: number | null; out: string; err: string }>((resolve) => {
      child.on('close', (code) => resolve({ code, ...output }));
    });
    return { output, ended, interrupt: () => child.kill('SIGINT') };
  }

  const run = (args: string[], options?: Options) => start(args, options).ended;

  async function json(args: string[], options?: Options) {
    const { code, out, err } = await run([...args, '-o=json'], options);
    if (out === '') throw new Error(err);
    return { code, err, ...JSON.parse(out) };
  }

  return { start, run, json };
}

/** A fleet with an operator, and the plugin, for all the tests of a file. They can be used once those run. */
export function usePlugin() {
  // Each test starts many processes, which takes minutes on a busy machine.
  vi.setConfig({ testTimeout: 600_000 });
  const fleet = useFleet();
  const plugin = {} as Plugin;
  beforeAll(async () => {
    fleet.startOperator();
    Object.assign(plugin, await installPlugin(fleet.plane));
  });
  return { fleet, plugin };
}

export const prints = ({ output }: ReturnType<Plugin['start']>, text: string) =>
  eventually(() => expect(output.out).toContain(text), WAIT_MS);

export const listOf = (...items: object[]) =>
  JSON.stringify({ apiVersion: 'v1', kind: 'List', items });
