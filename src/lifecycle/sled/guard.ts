// Guard pods. `kubectl drain` evicts a Node's pods and waits until they are gone, but guests are no
// pods. So each Node with guests has one pod that stands for them, and has a finalizer:
//
//   standing --evicted on a cordoned Node--> the sled drains --no VMM is left--> released
//                                                  '--uncordoned--> replaced
import type { SledRecord } from './sled.js';

export interface Guard {
  readonly nodeName: string | undefined;
  /** The UID of the Sled that controls it. */
  readonly sledUid: string | undefined;
  /**
   * `evicted`: a client has asked for it to go. `ended`: it no longer runs, but can still hold up a
   * drain. `void`: it has lost its finalizer, or Kubernetes itself is removing it.
   */
  readonly state: 'standing' | 'evicted' | 'ended' | 'void';
}

/** Where a Sled's guard belongs. */
export interface Post {
  readonly nodeName: string;
  readonly sledUid: string;
}

function atPost<G extends Guard>(guards: readonly G[], { nodeName, sledUid }: Post): G[] {
  return guards.filter((guard) => guard.nodeName === nodeName && guard.sledUid === sledUid);
}

/** What a cordoned Node's guards say of a drain. Without any, a drain that has begun goes on. */
export function isDrainRequested(guards: readonly Guard[], post: Post): boolean | undefined {
  const states = atPost(guards, post).map(({ state }) => state);
  if (states.includes('evicted')) return true;
  return states.includes('standing') ? false : undefined;
}

export interface GuardPlan<G> {
  readonly mustCreate: boolean;
  readonly toRelease: readonly G[];
}

/** `post` is absent where no guard may be: guards are turned off, or the Sled or its Node has gone. */
export function planGuards<G extends Guard>(
  guards: readonly G[],
  post: (Post & { readonly isCordoned: boolean }) | undefined,
  record: SledRecord | undefined,
): GuardPlan<G> {
  if (!post || !record || record.fenced || record.settings.policy === 'Expunged')
    return { mustCreate: false, toRelease: guards };

  const inState = (wanted: Guard['state']): G[] =>
    atPost(guards, post).filter(({ state }) => state === wanted);
  const isNeeded = hasGuests(record);
  const evicted = post.isCordoned ? inState('evicted') : [];
  // Until the drain is on record, even an empty sled may be given a guest.
  const isDrainOver = !isNeeded && record.settings.nodeDraining === true;
  const standing = isNeeded ? inState('standing').slice(0, 1) : [];
  const kept = evicted.length > 0 && !isDrainOver ? evicted : standing;
  return {
    mustCreate: isNeeded && kept.length === 0,
    toRelease: guards.filter((guard) => !kept.includes(guard)),
  };
}

/** Room that is held for a restart counts, since a cordon does not keep that guest away. A drain does. */
function hasGuests({ vmms, usedCpus, settings }: SledRecord): boolean {
  return vmms.length > 0 || (usedCpus > 0 && settings.policy !== 'Draining');
}
