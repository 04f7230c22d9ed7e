// What was asked of each instance, against what the simulated hosts did to its guest and disks.
import { isDeepStrictEqual } from 'node:util';
import type { HistoryEntry } from '../../src/agent-api/client/sim-client.js';
import { conditionOf, type Instance, type InstanceSpec, type Kind, mebibytes } from './objects.js';

interface Account {
  readonly name: string;
  /** Every spec that it has had, with the burst that wrote it. */
  readonly specs: { spec: InstanceSpec; burst: number }[];
  /** The disks that its guests have had, with the burst in which each first booted. */
  readonly disks: Map<string, { id: string; burst: number }>;
  /** How many more times its guest may be stopped. */
  stopsAllowed: number;
  /** A restart was asked for, and no guest has booted since. */
  owesBoot: boolean;
  /** A restart was asked for, and no guest has booted at the spec's size since. */
  owesSize: boolean;
  /** A guest was stopped in this burst, and none has booted at the spec's size since. */
  isDown: boolean;
  /** In this burst it was told to stop, or got other needs when its guest may have been stopping already. */
  mayStayDown: boolean;
}

export class Ledger {
  private readonly accounts = new Map<string, Account>();
  private burst = 0;
  private writesInBurst = 0;
  /** An administrator can take a sled away from under a restart. */
  private isSledEdited = false;
  private readonly harm: string[] = [];

  noteWrite(kind: Kind, before: Instance | undefined, { metadata, spec }: Instance): void {
    this.count(kind);
    if (kind !== 'Instance') return;
    if (!before) {
      this.accounts.set(metadata.uid, {
        name: metadata.name,
        specs: [],
        disks: new Map(),
        stopsAllowed: 0,
        owesBoot: false,
        owesSize: false,
        isDown: false,
        mayStayDown: false,
      });
    }
    const account = this.of(metadata.uid);
    account.specs.push({ spec, burst: this.burst });
    if (!before) return;
    const mayBeStopping = account.stopsAllowed > 0 && this.writesInBurst > 1;
    if (mayBeStopping && !isDeepStrictEqual(needsOf(spec), needsOf(before.spec)))
      account.mayStayDown = true;
    if (spec.runState === 'Stopped') this.allowStop(account);
    else if (spec.restartGeneration !== before.spec.restartGeneration) {
      account.stopsAllowed++;
      account.owesBoot = account.owesSize = true;
    }
  }

  noteDeletion(kind: Kind, { metadata }: Instance): void {
    this.count(kind);
    if (kind === 'Instance') this.allowStop(this.of(metadata.uid));
  }

  noteHistory({ event, reason, cause, config }: HistoryEntry): void {
    const account = this.of(config.instance.id);
    if (event === 'ended') {
      if (reason === 'Paused' || reason === 'Migrated') return;
      account.isDown = true;
      if (account.stopsAllowed-- <= 0) this.harm.push(`${account.name} was stopped unasked`);
    } else if (!cause) {
      account.owesBoot = false;
      if (hasSizeOf(account.specs.at(-1)!.spec, config)) account.isDown = account.owesSize = false;
      // A guest that returns at its old size restarts once the new one can be had.
      else if (account.owesSize) account.stopsAllowed = Math.max(1, account.stopsAllowed);
      for (const { name, id } of config.disks) {
        if (account.disks.get(name)?.id === id) continue;
        if (!mayBeGone(account, name)) this.harm.push(`${account.name} got another disk ${name}`);
        account.disks.set(name, { id, burst: this.burst });
      }
    }
  }

  /** Whether a restart is certain to be outstanding, may be, or cannot be. */
  restartOf({ metadata }: Instance): 'owed' | 'possible' | 'none' {
    const { owesBoot, stopsAllowed } = this.of(metadata.uid);
    if (owesBoot) return 'owed';
    return stopsAllowed > 0 ? 'possible' : 'none';
  }

  /** The harm that no later event can undo. */
  harmSoFar(): string[] {
    return this.harm;
  }

  /** Call it once the fleet has settled. It gives all the harm, and begins the next burst. */
  close(instances: Instance[]): string[] {
    const wasSledEditRaced = this.isSledEdited && this.writesInBurst > 1;
    for (const instance of instances) {
      const account = this.of(instance.metadata.uid);
      const { state, disks = [] } = instance.status;
      if (account.isDown && !account.mayStayDown && !wasSledEditRaced)
        this.harm.push(`${account.name} was stopped for a restart, and could not start`);
      for (const name of account.disks.keys()) {
        if (disks.some((disk: { name: string }) => disk.name === name)) continue;
        if (!mayBeGone(account, name)) this.harm.push(`${account.name} lost its disk ${name}`);
        account.disks.delete(name);
      }
      const isWaiting = !['Running', 'RestartRequired'].includes(conditionOf(instance).reason!);
      account.stopsAllowed = Math.min(
        account.stopsAllowed,
        state === 'Running' && isWaiting ? 1 : 0,
      );
      if (!isWaiting) account.owesSize = false;
      account.isDown = account.mayStayDown = false;
    }
    this.burst++;
    this.writesInBurst = 0;
    this.isSledEdited = false;
    return this.harm;
  }

  private count(kind: Kind): void {
    this.writesInBurst++;
    if (kind === 'Sled') this.isSledEdited = true;
  }

  private allowStop(account: Account): void {
    account.stopsAllowed++;
    account.mayStayDown = true;
    account.owesBoot = account.owesSize = false;
  }

  private of(uid: string): Account {
    return this.accounts.get(uid)!;
  }
}

function hasSizeOf({ cpus, memory, disks }: InstanceSpec, guest: HistoryEntry['config']): boolean {
  const sizeOf = (name: string) => guest.disks.find((disk) => disk.name === name)?.sizeMiB ?? 0;
  return (
    guest.cpus >= cpus &&
    guest.memoryMiB >= mebibytes(memory) &&
    disks.every(({ name, size }) => sizeOf(name) >= mebibytes(size))
  );
}

function needsOf({ restartGeneration, priority, ...needs }: InstanceSpec) {
  return needs;
}

/** Whether, since the disk was made, an entry for it was added to discardDisks and the disk was dropped. */
function mayBeGone({ specs, disks }: Account, name: string): boolean {
  const disk = disks.get(name);
  if (!disk) return true;
  const since = specs.filter((_, n) => (specs[n + 1]?.burst ?? Infinity) >= disk.burst);
  const withoutEntry = since.findIndex(({ spec }) => !spec.discardDisks.includes(name));
  return since.some(
    ({ spec }, n) =>
      withoutEntry >= 0 &&
      n > withoutEntry &&
      spec.discardDisks.includes(name) &&
      !spec.disks.some((one) => one.name === name),
  );
}
