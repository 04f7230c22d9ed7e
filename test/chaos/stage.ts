// Actions, and the dealer that plays them. To add a kind of work or of fault, add an Action to one
// of the lists in actions/, and have it write to the log whatever would excuse a start or an end.
import { sleep } from '../../src/util/time.js';
import type { RunLog } from './checker/evidence.js';
import type { Reply } from './kube.js';
import type { Observer } from './observer.js';
import type { Random } from './random.js';
import type { Rig } from './rig.js';
import { until } from './until.js';

export interface Stage {
  readonly rig: Rig;
  readonly log: RunLog;
  readonly observer: Observer;
  /** The origin of the BMC that has every sled's system. */
  readonly bmcOrigin: string;
  /** The name of the Sled in each slot of the fleet. */
  readonly sleds: string[];
  /** What actions hold with `alone`. */
  readonly busy: Set<string>;
  /** Aborts when the time is up. Actions then heal what they broke. */
  readonly curtain: AbortSignal;
  /** Aborts when the run is given up. */
  readonly signal: AbortSignal;
}

export interface Turn extends Stage {
  readonly random: Random;
  /** Notes that something took effect. The summary counts it under the action's name, or `as`. */
  readonly did: (target: string, as?: string) => void;
}

export interface Action {
  readonly name: string;
  /** How many of its cards are in the deck. */
  readonly weight: number;
  /** It only sets a trap, which may never spring, so it is not counted as a fault. */
  readonly isTrap?: boolean;
  readonly play: (turn: Turn) => Promise<unknown>;
}

export interface Deal {
  readonly actions: readonly Action[];
  readonly everyMs: number;
  readonly random: Random;
  readonly onEffect: (action: Action, kind: string, target: string) => void;
  readonly onError: (error: unknown) => void;
}

/** Plays a shuffled deck, again and again, so that even a short run sees nearly every action. */
export async function deal(stage: Stage, { actions, everyMs, random, onEffect, onError }: Deal) {
  const cards = actions.flatMap((action) => Array<Action>(action.weight).fill(action));
  const playing = new Set<Promise<unknown>>();
  let deck: Action[] = [];
  while (!stage.curtain.aborted) {
    if (deck.length === 0) deck = random.shuffled(cards);
    const action = deck.pop()!;
    const did: Turn['did'] = (target, as = action.name) => onEffect(action, as, target);
    const play = action
      .play({ ...stage, random: random.fork(), did })
      .catch(onError)
      .finally(() => playing.delete(play));
    playing.add(play);
    await sleep(everyMs, stage.curtain);
  }
  await Promise.all(playing);
}

/** Runs `work` unless another action holds `key`. */
export async function alone({ busy }: Stage, key: string, work: () => Promise<unknown>) {
  if (busy.has(key)) return;
  busy.add(key);
  await work().finally(() => busy.delete(key));
}

/** How many keys that begin with `prefix` are held. */
export function countBusy({ busy }: Stage, prefix: string): number {
  return [...busy].filter((key) => key.startsWith(prefix)).length;
}

/** Lets a fault last for a while, or until the time is up. */
export function linger({ random, curtain }: Turn, leastMs: number, maxMs: number): Promise<void> {
  return sleep(random.between(leastMs, maxMs), curtain);
}

/** Repeats a request until it has taken effect, or is refused with a status that `is` as good. */
export function insist({ signal }: Stage, request: () => Promise<Reply>, is: number[] = []) {
  return until(`the API server takes ${request.toString()}`, signal, async () => {
    const { outcome, status = 0 } = await request();
    return outcome === 'done' || is.includes(status);
  });
}
