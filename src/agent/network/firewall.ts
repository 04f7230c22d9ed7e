// Changes our nftables tables, in one transaction each time, and reads no other table's sets.
import { writeFile } from 'node:fs/promises';
import { z } from 'zod';
import type { Counter } from './host-firewall.js';
import { TABLE } from './names.js';
import { TABLE_FAMILIES, type Tables } from './rules.js';
import { query, runNetworkTool } from './tool.js';

/**
 * Before it changes anything, nft reads the sets of every table, and 1.0.6 crashes on those that
 * 1.1.2 or later wrote. A batch whose last command lists one table makes it read only that table.
 */
const READ_ONLY_OURS = `list table inet ${TABLE}`;

const Chain = z.object({ family: z.string(), table: z.string(), name: z.string() });
export type Chain = z.infer<typeof Chain>;

const Rule = z.object({
  chain: z.string(),
  handle: z.int(),
  comment: z.string().optional(),
  expr: z.array(z.object({ counter: z.object({ packets: z.number() }).optional() })),
});

const Listing = z.object({
  nftables: z.array(z.object({ chain: Chain.optional(), rule: Rule.optional() })),
});

export async function readCounters(): Promise<Counter[]> {
  const { nftables } = await query('nft', [READ_ONLY_OURS], Listing);
  return nftables
    .flatMap(({ rule }) => rule ?? [])
    .flatMap(({ expr, ...rule }) =>
      expr.flatMap(({ counter }) => (counter ? { ...rule, ...counter } : [])),
    );
}

export async function listChains(): Promise<Chain[]> {
  const { nftables } = await query('nft', ['list', 'chains'], Listing);
  return nftables.flatMap(({ chain }) => chain ?? []);
}

/**
 * The tables are emptied and filled, not replaced, so that their hooks stay in place throughout.
 * The script goes through a file: from a pipe, nft might run the half that a dying agent had
 * written.
 */
export async function applyTables(
  tables: Tables,
  existing: Chain[],
  file: string,
  { dryRun }: { dryRun: boolean },
): Promise<void> {
  const lines = TABLE_FAMILIES.flatMap((family) => {
    const table = `${family} ${TABLE}`;
    const stale = existing.filter(
      (it) => it.family === family && it.table === TABLE && !(it.name in tables[family]),
    );
    return [
      `add table ${table}`,
      `flush table ${table}`,
      ...stale.map(({ name }) => `delete chain ${table} ${name}`),
      `table ${table} {`,
      ...Object.entries(tables[family]).flatMap(([name, rules]) => [
        `  chain ${name} {`,
        ...rules.map((rule) => `    ${rule}`),
        '  }',
      ]),
      '}',
    ];
  });
  await writeFile(file, `${[...lines, READ_ONLY_OURS].join('\n')}\n`, { mode: 0o600 });
  await runNetworkTool('nft', [...(dryRun ? ['--check'] : []), '--file', file]);
}

export async function removeTables(): Promise<void> {
  // Adding a table first makes its absence no error.
  const removal = TABLE_FAMILIES.map(
    (family) => `add table ${family} ${TABLE}; delete table ${family} ${TABLE}`,
  );
  // There must be a table to list. The kernel removes one with this flag as soon as nft exits.
  const placeholder = `add table inet ${TABLE} { flags owner; }`;
  await runNetworkTool('nft', [[...removal, placeholder, READ_ONLY_OURS].join('; ')]).catch(() =>
    // Kernels before 5.13 lack the flag.
    runNetworkTool('nft', [removal.join('; ')]),
  );
}
