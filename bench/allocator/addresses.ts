// What one address costs, whatever the size and the fill of its block.
import type pg from 'pg';
import type { Subnet } from '../../src/api/subnet/subnet.js';
import { median, now } from '../numbers.js';
import { type Sandbox, withSandbox } from '../rig/sandbox.js';
import { meter } from '../rig/meter.js';
import type { Block, Run } from '../run.js';
import { Allocator } from './allocator.js';

const FIRST_USABLE = 5;

interface BlockTrial {
  readonly block: Block;
  readonly subnet: Subnet;
  readonly times: number[];
}

export function measureAddresses(run: Run): Promise<void> {
  const { figures, sizes, signal } = run;
  return withSandbox(run, (sandbox) =>
    Allocator.using(sandbox.databaseUrl, signal, async (allocator) => {
      const trials = await prepareBlocks(sandbox, allocator);
      const instance = await allocator.addInstance({ name: 'taker', cpus: 1, memoryGiB: 1 });
      let record = await allocator.recordOf(instance);

      // The blocks take turns, so that they share any noise. Each address is given back, so that
      // the fill stays as it is.
      const turns = Array.from({ length: sizes.samples }, () => trials).flat();
      await meter(
        sandbox,
        { label: 'Take an address, and return it', count: turns.length },
        async () => {
          for (const { subnet, times } of turns) {
            signal.throwIfAborted();
            const start = now();
            const holding = await allocator.address(record, [subnet]);
            times.push(now() - start);
            record = await allocator.address(holding, []);
          }
        },
      );

      for (const { block, times } of trials) figures[`address.${block}.ms`] = median(times);
      const medians = trials.map(({ times }) => median(times));
      figures['address.slowest.ms'] = Math.max(...medians);
      figures['address.fastest.ms'] = Math.min(...medians);
    }),
  );
}

async function prepareBlocks(
  { run, database }: Sandbox,
  allocator: Allocator,
): Promise<BlockTrial[]> {
  const { prefixLength } = run.sizes;
  const size = 2 ** (32 - prefixLength);
  const add = async (block: Block, spec: object): Promise<BlockTrial> => ({
    block,
    subnet: await allocator.addSubnet(block, spec),
    times: [],
  });
  const empty = await add('empty', { ipv4: '10.0.0.0/24' });
  const full = await add('full', { ipv4: `10.1.0.0/${prefixLength}` });
  const fragmented = await add('fragmented', { ipv4: `10.2.0.0/${prefixLength}` });
  const ipv6 = await add('ipv6', { ipv6: 'fd00::/64' });

  await occupy(database, full.subnet, { last: Math.floor(size * 0.99), step: 1 });
  await occupy(database, fragmented.subnet, { last: size - 2, step: 2 });
  await allocator.recount();
  // Autovacuum would do this in the middle of the samples.
  await database.query('VACUUM ANALYZE');
  return [empty, full, fragmented, ipv6];
}

/**
 * Gives every `step`th address to its own instance. This is SQL, as the store would take a minute.
 */
async function occupy(
  database: pg.Pool,
  { metadata, spec }: Subnet,
  { last, step }: { readonly last: number; readonly step: number },
): Promise<void> {
  await database.query(
    `WITH holders AS (
      SELECT gen_random_uuid() AS id, host($2::INET + n) AS ipv4
      FROM generate_series($3::INT4, $4::INT4, $5::INT4) AS n
    ), added AS (
      INSERT INTO instances
        (id, namespace, name, version, generation, intent, restart_generation, start_requested)
      SELECT id, 'default', ipv4, 1, 1, 'stop', 0, false FROM holders
    )
    INSERT INTO interfaces (instance_id, slot, subnet_id, mac, ipv4)
    SELECT id, 0, $1::UUID, ipv4, ipv4 FROM holders`,
    [metadata.uid, spec.ipv4, FIRST_USABLE, last, step],
  );
}
