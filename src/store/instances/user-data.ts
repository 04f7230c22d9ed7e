import { type Session, sql } from '../db/sql.js';

export interface UserDataWarning {
  readonly id: string;
  /** Why cloud-init skips the user data of the VMM that is being launched. It quotes none of the data. */
  readonly warning: string | undefined;
}

export async function noteUserData(
  tx: Session,
  notes: readonly UserDataWarning[],
): Promise<undefined[]> {
  await tx.run(sql`
    UPDATE instances AS i SET version = i.version + 1, user_data_warning = w.warning
    FROM unnest(
      ${notes.map(({ id }) => id)}::UUID[], ${notes.map(({ warning }) => warning ?? null)}::TEXT[]
    ) AS w (id, warning)
    WHERE i.id = w.id`);
  return notes.map(() => undefined);
}
