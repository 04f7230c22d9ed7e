// What users do to instances. Each request goes into the log before it is sent.
import { type Ask, keyOf, type Spec } from '../checker/evidence.js';
import { conditionOf } from '../checker/view.js';
import type { Reply } from '../kube.js';
import { INSTANCE_KEYS } from '../layout.js';
import type { Random } from '../random.js';
import { type Action, alone, linger, type Turn } from '../stage.js';
import { until } from '../until.js';
import { BAD_IMAGES, EDITS, MISTAKES, randomSpec, revertOf } from './specs.js';

const anyInstance = ({ random }: Turn) => Promise.resolve(random.pick(INSTANCE_KEYS));

/** Mistakes are a danger only to a guest that runs. */
async function runningInstance(turn: Turn): Promise<string> {
  const { vmms = [] } = (await turn.observer.snapshot()) ?? {};
  const running = vmms.flatMap(({ state, config }) =>
    state === 'running' ? keyOf(config.instance) : [],
  );
  const keys = turn.random.shuffled(INSTANCE_KEYS);
  return keys.find((key) => running.includes(key) && !turn.busy.has(key)) ?? keys[0]!;
}

/** An action on a random instance. If there is none of the name, it creates one instead. */
function onInstance(
  name: string,
  weight: number,
  act: (turn: Turn, object: any) => Promise<unknown>,
  choose = anyInstance,
): Action {
  return {
    name,
    weight,
    async play(turn) {
      const target = await choose(turn);
      return alone(turn, target, async () => {
        const { outcome, status, body } = await turn.rig.kube.get('instances', target);
        if (status === 404) await create(turn, target);
        if (outcome !== 'done') return;
        noteStop(turn, body);
        await act(turn, body);
      });
    },
  };
}

function noteStop({ log }: Turn, { metadata: { uid, generation }, spec, status }: any): void {
  const isCurrent = status.uid === uid && status.observedGeneration === generation;
  if (isCurrent && spec.runState === 'Stopped' && status.state === 'Stopped')
    log.reportedStops.push({ uid, generation, at: Date.now() });
}

async function submit({ log }: Turn, name: string, ask: Ask, send: () => Promise<Reply>) {
  const asks = (log.asks[name] ??= []);
  asks.push(ask);
  const { outcome, body } = await send();
  if (outcome === 'done') ask.uid = body.metadata.uid;
  // An edit that changes nothing makes no new generation.
  const isVoid = outcome === 'done' && body.metadata.generation !== ask.generation;
  if (outcome === 'refused' || isVoid) asks.splice(asks.indexOf(ask), 1);
  return outcome === 'done' && !isVoid;
}

export async function create(turn: Turn, key: string, spec = randomSpec(turn.random)) {
  const ask = { generation: 1, at: Date.now(), spec, starts: true };
  const isDone = await submit(turn, key, ask, () => turn.rig.kube.create('instances', key, spec));
  if (isDone) turn.did(key, 'create');
  return isDone;
}

/** Gives whether the edit surely took effect. */
async function amend(turn: Turn, { metadata, spec: old }: any, change: Partial<Spec>) {
  if (metadata.deletionTimestamp) return false;
  const { uid, generation } = metadata;
  const spec: Spec = { ...old, ...change };
  const starts =
    spec.restartGeneration !== old.restartGeneration ||
    (spec.restartedAt !== undefined && spec.restartedAt !== old.restartedAt) ||
    (old.runState === 'Stopped' && spec.runState === 'Running');
  // The tests pin the generation that this spec gets, however late the request lands.
  const patch = [
    { op: 'test', path: '/metadata/uid', value: uid },
    { op: 'test', path: '/metadata/generation', value: generation },
    { op: 'replace', path: '/spec', value: spec },
  ];
  const ask = { uid, generation: Number(generation) + 1, at: Date.now(), spec, starts };
  const key = keyOf(metadata);
  return submit(turn, key, ask, () => turn.rig.kube.patch('instances', key, patch));
}

/** Edits the object as it is by now. */
async function amendAgain(turn: Turn, key: string, change: (spec: Spec) => Partial<Spec>) {
  const { outcome, body } = await turn.rig.kube.get('instances', key);
  return outcome === 'done' && amend(turn, body, change(body.spec));
}

type Change = (random: Random, spec: Spec) => Partial<Spec>;

const restart: Change = (random, { restartGeneration }) =>
  random.chance(0.5)
    ? { restartGeneration: restartGeneration + 1 }
    : { restartedAt: new Date().toISOString() };

function edit(name: string, weight: number, change: Change) {
  return onInstance(name, weight, async (turn, object) => {
    if (await amend(turn, object, change(turn.random, object.spec)))
      turn.did(keyOf(object.metadata));
  });
}

/** Lets the operators act on the instance's spec, however slow they are, before the next edit. */
async function letSinkIn(turn: Turn, key: string): Promise<void> {
  await until(`${key} has a current status`, turn.signal, async () => {
    if (turn.curtain.aborted) return true;
    const { status, body } = await turn.rig.kube.get('instances', key);
    return (
      status === 404 ||
      (status === 200 && body.status.observedGeneration >= body.metadata.generation)
    );
  });
  await linger(turn, 500, 2500);
}

/** An edit that cannot be met, mostly with a restart, and after a while its revert. */
function blunder(name: string, mistake: Change, mustRevert: boolean): Action {
  return onInstance(
    `ask for ${name}`,
    2,
    async (turn, object) => {
      const { random, rig, signal } = turn;
      const key = keyOf(object.metadata);
      const change = mistake(random, object.spec);
      const asked = { ...change, ...(random.chance(0.75) && restart(random, object.spec)) };
      if (await amend(turn, object, asked)) turn.did(key);
      await letSinkIn(turn, key);
      const revert = async () => {
        const isDone = await amendAgain(turn, key, (now) => revertOf(change, object.spec, now));
        if (isDone) turn.did(key, 'revert');
      };
      if (!mustRevert) return random.chance(0.85) && revert();
      return until(`${key} is reverted`, signal, async () => {
        await revert();
        const { outcome, status, body } = await rig.kube.get('instances', key);
        if (outcome !== 'done') return status === 404;
        const { kernel, disks }: Spec = body.spec;
        return body.metadata.deletionTimestamp ?? (!kernel && !disks.some(({ image }) => image));
      });
    },
    runningInstance,
  );
}

/** Makes a disk under an entry of `discardDisks` that is there already, and then drops the disk. */
async function dropUnderStaleEntry(turn: Turn, object: any): Promise<void> {
  const key = keyOf(object.metadata);
  const scratch = { name: 'scratch', class: 'Shared', size: '256Mi' } as const;
  const having = (disks: Spec['disks']) => (spec: Spec) => ({
    disks: [...spec.disks.filter(({ name }) => name !== scratch.name), ...disks],
    discardDisks: [...new Set([...spec.discardDisks, scratch.name])],
    ...restart(turn.random, spec),
  });
  await amend(turn, object, having([scratch])(object.spec));
  await letSinkIn(turn, key);
  if (await amendAgain(turn, key, having([]))) turn.did(key);
}

/** Does as the message of `RetainedDisks` says. */
async function discardRetainedDisks(turn: Turn): Promise<void> {
  const { body } = await turn.rig.kube.get('instances');
  const object = turn.random
    .shuffled<any>(body?.items ?? [])
    .find((one) => conditionOf(one, 'Ready')?.reason === 'RetainedDisks');
  if (!object) return;
  const key = keyOf(object.metadata);
  const ids = conditionOf(object, 'Ready').message.match(/(?<=id )[0-9a-f-]{36}/g);
  const discardDisks = [...new Set([...object.spec.discardDisks, ...ids])];
  await alone(turn, key, async () => {
    if (await amend(turn, object, { discardDisks })) turn.did(key);
  });
}

async function remove({ rig, log, did }: Turn, { metadata }: any, forced: boolean) {
  const { uid } = metadata;
  const key = keyOf(metadata);
  log.deletions.push({ uid, at: Date.now(), forced });
  const { outcome } = await rig.kube.delete('instances', key, uid);
  if (outcome === 'done') did(key);
  if (forced) await rig.kube.patch('instances', key, { metadata: { uid, finalizers: null } });
}

/** As a backup tool does: the same manifest under the same name, and then the old status. */
async function restore(turn: Turn, { metadata, spec, status }: any): Promise<void> {
  const key = keyOf(metadata);
  if (!(await create(turn, key, spec))) return;
  const patch = [{ op: 'replace', path: '/status', value: status }];
  const { outcome } = await turn.rig.kube.patch('instances', `${key}/status`, patch);
  if (outcome === 'done') turn.did(key, 'copy a status');
}

async function requestMigration(turn: Turn, object: any): Promise<void> {
  const { random, sleds } = turn;
  const { vmm } = object.status;
  const key = keyOf(object.metadata);
  const migration = { vmm, ...(random.chance(0.4) && { to: random.pick(sleds) }) };
  if (!vmm || !(await amend(turn, object, { migration }))) return;
  turn.did(key);
  await linger(turn, 0, 1000);
  if (random.chance(0.7)) await amendAgain(turn, key, () => ({ migration: undefined }));
}

export const INSTANCE_WORK: Action[] = [
  onInstance('request a migration', 3, requestMigration, runningInstance),
  ...Object.entries(EDITS).map(([name, change]) =>
    edit(`edit ${name}`, 5, (random, spec) => ({
      ...change(random, spec),
      ...(random.chance(0.4) && restart(random, spec)),
    })),
  ),
  ...Object.entries(MISTAKES).map(([name, mistake]) => blunder(name, mistake, false)),
  ...Object.entries(BAD_IMAGES).map(([name, mistake]) => blunder(name, mistake, true)),
  edit('stop', 4, () => ({ runState: 'Stopped' })),
  edit('start', 12, () => ({ runState: 'Running' })),
  edit('restart', 16, restart),
  edit('remove restartedAt', 1, () => ({ restartedAt: undefined })),
  onInstance('drop a disk under a stale entry', 3, dropUnderStaleEntry, runningInstance),
  { name: 'discard retained disks', weight: 2, play: discardRetainedDisks },
  onInstance('delete', 6, async (turn, object) => {
    await remove(turn, object, false);
    // The API server refuses this if the old one has not gone yet.
    await linger(turn, 100, 2000);
    await create(turn, keyOf(object.metadata));
  }),
  onInstance(
    'force a finalizer off',
    2,
    async (turn, object) => {
      await remove(turn, object, true);
      // Under the same name, while the old one's VMM may still run.
      await (turn.random.chance(0.6)
        ? restore(turn, object)
        : create(turn, keyOf(object.metadata)));
    },
    runningInstance,
  ),
];
