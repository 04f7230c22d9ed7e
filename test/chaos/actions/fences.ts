// Marks that a host is off, true and false. Other faults may overturn what one was meant to be (an
// agent's restart heals a partition), so each goes on from whatever outcome it gets.
import { FENCED_ANNOTATION, OUT_OF_SERVICE_TAINT } from '../../../src/api/sled/sled.js';
import type { SledRow } from '../checker/snapshot.js';
import { type Action, alone, countBusy, insist, linger, type Turn } from '../stage.js';
import { afflict, findHost, heal, type Host, powerOff, untilRecorded } from './hosts.js';

const MARK = 'mark of ';

/** What becomes of a host just before it gets a fence request. */
type Fate = (turn: Turn, sled: string) => Promise<unknown>;

const cutOff: Fate = (turn, sled) =>
  afflict(turn, sled, { partition: turn.random.pick(['drop', 'hang']) });

export const FATES = {
  'mark a host that is off': powerOff,
  'mark a host that is only cut off': cutOff,
  'mark a healthy host': () => Promise.resolve(),
} satisfies Record<string, Fate>;

/** Each fence request is spelled like the last, so one that is set again must count as new. */
function annotate(turn: Turn, { sled, uid }: Host, isSet: boolean) {
  const metadata = { uid, annotations: { [FENCED_ANNOTATION]: isSet ? 'true' : null } };
  return insist(turn, () => turn.rig.kube.patch('sleds', sled, { metadata }), [404, 409, 422]);
}

function taint(turn: Turn, { node }: Host, isSet: boolean) {
  const taints = isSet ? [{ key: OUT_OF_SERVICE_TAINT, effect: 'NoExecute' }] : null;
  return insist(turn, () => turn.rig.kube.patch('nodes', node, { spec: { taints } }));
}

const isDisproved = ({ marks, disproved_marks }: SledRow) =>
  marks?.every((mark) => disproved_marks?.includes(mark));

export function markHost(turn: Turn, sled: string, name: keyof typeof FATES): Promise<void> {
  return alone(turn, MARK + sled, async () => {
    const { random, log } = turn;
    const host = await findHost(turn, sled);
    if (!host) return;
    const setFenceRequest = random.pick([annotate, taint]);
    await FATES[name](turn, sled);

    const mark = { sled, from: Date.now(), until: Infinity };
    log.marks.push(mark);
    await setFenceRequest(turn, host, true);
    const verdict = await untilRecorded(turn, host, 'has its mark judged', (row) =>
      row.fenced ? row.marks : isDisproved(row),
    );
    turn.did(sled, name);

    const staysMarked = random.chance(0.6);
    if (verdict.row?.fenced) await linger(turn, 500, 3000);
    if (!staysMarked) await setFenceRequest(turn, host, false);
    await bringBack(turn, sled);
    const isOver = (row: SledRow) => !row.fenced && (!row.marks || isDisproved(row));
    mark.until = (await untilRecorded(turn, host, 'is no longer fenced', isOver)).at;

    if (staysMarked) await partitionUnderOldRequest(turn, sled);
    await setFenceRequest(turn, host, false);
    await untilRecorded(turn, host, 'has no mark', ({ marks }) => !marks);
  });
}

/** Guests that were abandoned may be slow to stop, and the fence must outlast them. */
async function bringBack(turn: Turn, sled: string): Promise<void> {
  if (turn.random.chance(0.6)) {
    await afflict(turn, sled, { partition: null, poweredOff: false, holdStops: true });
    await linger(turn, 1000, 2500);
  }
  await heal(turn, sled);
}

async function partitionUnderOldRequest(turn: Turn, sled: string): Promise<void> {
  if (await cutOff(turn, sled)) turn.did(sled, 'partition under an old mark');
  await linger(turn, 1500, 3000);
  await heal(turn, sled);
}

function marking(name: keyof typeof FATES, weight: number): Action {
  return {
    name,
    weight,
    async play(turn) {
      // A fence request lasts as long as the operators take, so on a slow machine they would pile up.
      if (countBusy(turn, MARK) > 0) return;
      const sled = turn.random.shuffled(turn.sleds).find((one) => !turn.busy.has(one));
      if (sled) await alone(turn, sled, () => markHost(turn, sled, name));
    },
  };
}

export const FENCES: Action[] = [
  marking('mark a host that is off', 1),
  marking('mark a host that is only cut off', 1),
  marking('mark a healthy host', 1),
];
