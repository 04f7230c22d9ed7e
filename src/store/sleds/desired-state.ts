// A sled's desired state: what its agent needs besides VMMs, as one document with a generation.
//
// The document is derived from other rows, so only its digest is stored. An agent ignores a config
// that is older than the one in force, so a changed document must always get a higher generation.
import { z } from 'zod';
import { digestOf } from '../../api/schema/checksum.js';
import type { SledConfig } from '../../api/vmm.js';
import { keyBy } from '../../util/collections.js';
import { type Session, sql } from '../db/sql.js';
import { readPeerLists } from '../networks/segments.js';

export interface ConfigRequest {
  readonly sledId: string;
  readonly vxlanPort: number;
  /** The generation in force on the agent. After a database restore it is ahead of the stored one. */
  readonly above?: number;
}

interface ConfigDraft {
  readonly sledId: string;
  readonly config: SledConfig;
  readonly digest: string;
  /** The generation is not stored yet, so the config must not be given out. */
  readonly isNew: boolean;
}

/**
 * Works out each sled's config, and writes nothing. A draft that is not new is valid even if it was
 * read outside a transaction, because its digest is the one that is stored with its generation.
 */
export async function draftConfigs(
  db: Session,
  requests: readonly ConfigRequest[],
): Promise<(ConfigDraft | undefined)[]> {
  const ids = requests.map(({ sledId }) => sledId);
  const peerLists = await readPeerLists(db, ids);
  const rows = await db.rows(
    z.object({ id: z.string(), generation: z.coerce.number(), digest: z.string().nullable() }),
    sql`
    SELECT id, config_generation AS generation, config_digest AS digest
    FROM sleds WHERE id = ANY (${ids}::UUID[])`,
  );
  const stored = keyBy(rows, ({ id }) => id);
  const latest = new Map(stored);
  return requests.map(({ sledId, vxlanPort, above = 0 }, index) => {
    const last = latest.get(sledId);
    if (!last) return undefined;
    const document = { peers: peerLists[index] ?? [], vxlanPort };
    const digest = digestOf(document);
    const isUnchanged = digest === last.digest && last.generation >= above;
    const generation = isUnchanged ? last.generation : Math.max(last.generation, above) + 1;
    // A later request for the same sled builds on this one.
    latest.set(sledId, { id: sledId, generation, digest });
    const isNew = generation !== stored.get(sledId)?.generation;
    return { sledId, config: { generation, ...document }, digest, isNew };
  });
}

/** Gives each sled's config, and stores the new generations. It leaves `sleds.version` alone. */
export async function issueConfigs(
  tx: Session,
  requests: readonly ConfigRequest[],
): Promise<(SledConfig | undefined)[]> {
  const drafts = await draftConfigs(tx, requests);
  const changed = drafts.flatMap((draft) => (draft?.isNew ? draft : []));
  const newest = [...keyBy(changed, ({ sledId }) => sledId).values()];
  if (newest.length > 0) {
    await tx.run(sql`
      UPDATE sleds AS s SET config_generation = w.generation, config_digest = w.digest
      FROM unnest(
        ${newest.map(({ sledId }) => sledId)}::UUID[],
        ${newest.map(({ config }) => config.generation)}::INT8[],
        ${newest.map(({ digest }) => digest)}::TEXT[]
      ) AS w (id, generation, digest)
      WHERE s.id = w.id`);
  }
  return drafts.map((draft) => draft?.config);
}
