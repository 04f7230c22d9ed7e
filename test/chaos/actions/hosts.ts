// What actions do to a simulated host, whose agent may be away at any moment.
import type { Faults } from '../../../src/agent-api/client/sim-client.js';
import { UserError } from '../../../src/util/errors.js';
import { BAD_KERNELS, type Blow } from '../checker/evidence.js';
import { byId, type SledRow } from '../checker/snapshot.js';
import type { Stage } from '../stage.js';
import { until } from '../until.js';

/** How long a request that got no reply may still take effect. */
const DOUBT_MS = 30_000;

const succeeds = (request: Promise<unknown>) =>
  request.then(
    () => true,
    () => false,
  );

/** Logs that VMMs may end while `act` runs, and gives whether it surely took effect. */
export async function strike(
  { log, busy }: Stage,
  what: Omit<Blow, 'from' | 'until'>,
  act: () => Promise<unknown>,
) {
  if (busy.has('agent')) return false;
  const blow = { ...what, from: Date.now(), until: Infinity };
  log.blows.push(blow);
  try {
    await act();
    blow.until = Date.now();
    return true;
  } catch (error) {
    // A UserError is the simulator's answer that the instance does not run.
    blow.until = error instanceof UserError ? 0 : Date.now() + DOUBT_MS;
    return false;
  }
}

export const reboot = (stage: Stage, sled: string) =>
  strike(stage, { reason: 'Rebooted', sled }, () => stage.rig.sim.reboot(sled));

export function powerOff(stage: Stage, sled: string) {
  stage.log.silences.push({ sled, from: Date.now(), until: Infinity });
  return strike(stage, { reason: 'Rebooted', sled }, () => stage.rig.sim.powerOff(sled));
}

export function afflict({ rig, log }: Stage, sled: string, faults: Faults) {
  if (faults.partition ?? faults.loseReplies ?? faults.delayMs)
    log.silences.push({ sled, from: Date.now(), until: Infinity });
  return succeeds(rig.sim.setFaults(sled, faults));
}

/** Has `act` do what may end the faults of images on `sleds`, and then sets those faults anew. */
export async function spoilImages(
  stage: Stage,
  sleds: readonly string[],
  act: () => Promise<unknown> = () => Promise.resolve(),
): Promise<void> {
  const lapse = { from: Date.now(), until: Infinity };
  stage.log.imageLapses.push(lapse);
  await act();
  for (const sled of sleds) await setImages(stage, sled, BAD_KERNELS);
  lapse.until = Date.now();
}

/** It leaves out `images`, whose faults last for the whole storm. */
const NO_FAULTS: Faults = {
  partition: null,
  poweredOff: false,
  delayMs: 0,
  loseReplies: false,
  status: null,
  failStarts: 0,
  crashOnStart: false,
  holdStarts: false,
  holdStops: false,
  holdSends: false,
  failSends: 0,
  holdReceives: false,
  failReceives: 0,
  loseHandover: false,
  cpuModel: null,
};

export async function heal(stage: Stage, sled: string): Promise<void> {
  const open = stage.log.silences.filter((span) => span.sled === sled && span.until === Infinity);
  await until(`${sled} is healed`, stage.signal, () => afflict(stage, sled, NO_FAULTS));
  for (const span of open) span.until = Date.now();
}

/** A launch that waits for a slow image then goes on. */
export async function mendImages(stage: Stage): Promise<void> {
  stage.log.imageLapses.push({ from: Date.now(), until: Infinity });
  for (const sled of stage.sleds) await setImages(stage, sled, {});
}

const setImages = (stage: Stage, sled: string, images: Faults['images']) =>
  until(`${sled} answers`, stage.signal, () => afflict(stage, sled, { images }));

/** One Sled, as against any that takes its name after an expunge. */
export interface Host {
  readonly sled: string;
  readonly uid: string;
  readonly node: string;
}

export async function findHost({ rig }: Stage, sled: string): Promise<Host | undefined> {
  const { outcome, body } = await rig.kube.get('sleds', sled);
  return outcome === 'done'
    ? { sled, uid: body.metadata.uid, node: body.spec.nodeName }
    : undefined;
}

/** Waits for the sled's row to pass `test`, or to be expunged. Gives when that snapshot was begun. */
export async function untilRecorded(
  { observer, rig, signal }: Stage,
  { sled, uid }: Host,
  what: string,
  test: (row: SledRow) => unknown,
): Promise<{ at: number; row?: SledRow }> {
  const isGone = async () => {
    const { status, body } = await rig.kube.get('sleds', sled);
    return status === 404 || (status === 200 && body.metadata.uid !== uid);
  };
  return until(`${sled} ${what}`, signal, async () => {
    const snapshot = await observer.snapshot();
    if (!snapshot) return undefined;
    const row = byId(snapshot.sleds, uid);
    // A Sled that has no row may also be too new for one.
    if (row ? row.policy === 'Expunged' : await isGone()) return { at: snapshot.from };
    return row && test(row) ? { at: snapshot.from, row } : undefined;
  });
}
