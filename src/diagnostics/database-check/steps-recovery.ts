// The steps that only a rebuild of a lost database takes.
import { randomUUID } from 'node:crypto';
import { readFleet } from '../../store/db/fleet.js';
import { restoreFence, restoreFleetId } from '../../store/recovery/rebuild.js';
import { restoreSegments } from '../../store/recovery/segments.js';
import { expectEqual } from './expect.js';
import { type Fixture, idOf } from './fixture.js';

export async function rebuild(fixture: Fixture): Promise<void> {
  const { db } = fixture;
  const fleet = await readFleet(db);
  await db.transaction((tx) => restoreFleetId(tx, randomUUID()));
  expectEqual('a fleet id that was there already', await readFleet(db), fleet);

  await db.transaction((tx) => restoreFence(tx, 'b'));
  expectEqual('a fence that was restored', (await fixture.sled('b')).fenced, true);
  await fixture.answer('b', (await fixture.sled('b')).agentId);

  const segment = { subnetId: idOf(fixture.subnet), vni: 7 };
  await db.transaction((tx) => restoreSegments(tx, [segment]));
  const { vni, network } = await fixture.subnetRecord();
  expectEqual('a restored segment', [vni, network?.segment], [7, { kind: 'private', vni: 7 }]);
}
