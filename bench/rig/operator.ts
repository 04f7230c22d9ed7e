import { join } from 'node:path';
import { startOperator } from '../../src/dev/servers.js';
import { sum } from '../../src/util/collections.js';
import { describeProfile } from '../report/profile.js';
import type { Cluster } from './cluster.js';

export interface OperatorMetrics {
  /** Of all controllers and status writers, since the operator began. */
  readonly reconciles: number;
  /** Of the event loop, since the last reading. It includes the 10 ms between two of Node's samples. */
  readonly longestStallMs: number;
  /** The sum of the series that begin so. */
  readonly total: (prefix: string) => number;
}

export interface Operator {
  readonly pid: number | undefined;
  readonly readMetrics: () => Promise<OperatorMetrics>;
  /** With --profile, also prints where its time went in each window. */
  readonly stop: () => Promise<void>;
}

/** `sledyard operator` in a process of its own, with no tuning flags. `name` is for its profile. */
export async function launchOperator(cluster: Cluster, name: string): Promise<Operator> {
  const { run, supervisor, paths, pids, databaseUrl } = cluster;
  const { profileDir, print } = run;
  const file = `${name}-${run.number}.cpuprofile`;
  const profiling = profileDir
    ? ['--cpu-prof', `--cpu-prof-dir=${profileDir}`, `--cpu-prof-name=${file}`]
    : [];
  const { pid, stop, origin } = await startOperator(supervisor, paths, {
    cliFile: run.cliFile,
    databaseUrl,
    preferredPort: undefined,
    args: [],
    nodeArgs: profiling,
    print,
  });
  pids.set('operator', pid);
  return {
    pid,
    async readMetrics() {
      const lines = (await (await fetch(`${origin}/metrics`)).text()).split('\n');
      const total = (name: string): number =>
        sum(lines, (line) => (line.startsWith(name) ? Number(line.split(' ').at(-1)) : 0));
      return {
        total,
        reconciles: total('controller_runtime_reconcile_total'),
        longestStallMs: 1000 * total('nodejs_eventloop_lag_max_seconds'),
      };
    },
    async stop() {
      pids.delete('operator');
      await stop();
      if (profileDir) print(await describeProfile(join(profileDir, file), run.windows));
    },
  };
}
