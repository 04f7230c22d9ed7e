import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import type { TestFleet } from '../support/fleet.js';

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

/** Runs the built command with the operator's credentials. Later flags override those. */
export function startSledyard({ flags }: TestFleet, command: string, ...args: string[]) {
  const credentials = [
    `--kubeconfig=${flags.kubeconfig}`,
    `--namespace=${flags.namespace}`,
    `--database-url=${flags.databaseUrl}`,
    `--tls-ca=${flags.tlsCa}`,
    `--tls-cert=${flags.tlsCert}`,
    `--tls-key=${flags.tlsKey}`,
  ];
  const child = spawn(process.execPath, [MAIN, command, ...credentials, ...args]);
  const output = { out: '', err: '' };
  child.stdout.setEncoding('utf8').on('data', (text: string) => (output.out += text));
  child.stderr.setEncoding('utf8').on('data', (text: string) => (output.err += text));
  const ended = once(child, 'close').then(([code]) => ({ code, ...output }));
  return { output, ended, kill: () => void child.kill() };
}

export function sledyard(fleet: TestFleet, command: string, ...args: string[]) {
  return startSledyard(fleet, command, ...args).ended;
}

export async function doctor(fleet: TestFleet, ...args: string[]) {
  const { code, out, err } = await sledyard(fleet, 'doctor', '-o', 'json', ...args);
  return { code, err, ...(out === '' ? {} : JSON.parse(out)) };
}
