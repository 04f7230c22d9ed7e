import { availableParallelism, cpus, release, totalmem } from 'node:os';
import type { Binaries } from '../../src/dev/binaries/find.js';
import { run } from '../../src/dev/process.js';

export async function describeHardware({ apiServer }: Binaries): Promise<string> {
  const kubernetes = (await run({ command: apiServer, args: ['--version'] })).trim();
  const cores = `${availableParallelism()} cores of ${cpus()[0]?.model ?? process.arch}`;
  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
  return (
    `${cores}, ${memory}, Linux ${release()}, Node.js ${process.version}, ${kubernetes}. ` +
    'Every process shares these cores. The database is PostgreSQL, and the sleds are simulated.'
  );
}
