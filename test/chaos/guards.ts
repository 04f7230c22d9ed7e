// Guards that `--break` takes out of a run's private copy of the build, to show that the checker
// notices. Each patch is matched against the compiled code.
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Breach } from './checker/evidence.js';

export interface Guard {
  readonly protects: Breach['rule'];
  readonly patches: readonly { file: string; from: string; to: string }[];
}

export const GUARDS: Record<string, Guard> = {
  'addresses-never-freed': {
    protects: 2,
    patches: [{ file: 'ipam/attempt.js', from: '?.release(one[family], undo);', to: ';' }],
  },
  'hard-groups-unchecked': {
    protects: 3,
    patches: [
      {
        file: 'placement/affinity.js',
        from: "g.type === 'AntiAffinity' && g.policy === 'Fail'",
        to: 'false',
      },
      {
        file: 'placement/affinity.js',
        from: "group.type === 'Affinity' && group.policy === 'Fail'",
        to: 'false',
      },
    ],
  },
  'release-without-proof': {
    protects: 5,
    patches: [
      {
        file: 'controllers/instance/vmm.js',
        from: "agents[kind === 'resume' ? 'resumeVmm' : 'stopVmm'](target, vmm.id, scope.signal)",
        to: "kind === 'resume' ? $& : ({ id: vmm.id, generation: 0, state: 'ended', exit: { reason: 'Stopped', message: '' } })",
      },
      {
        file: 'controllers/instance/vmm.js',
        from: 'agents.releaseVmm(target, vmm.id, scope.signal)',
        to: '({ gone: true })',
      },
    ],
  },
  'shutdown-is-a-crash': {
    protects: 7,
    patches: [
      {
        file: 'lifecycle/instance/restart.js',
        from: "record.lastExit?.reason !== 'GuestShutdown'",
        to: 'true',
      },
    ],
  },
  'silence-fails-vmms': {
    protects: 8,
    patches: [
      {
        file: 'controllers/sled-monitor/checker.js',
        from: 'async recordFailure(sled, error) {',
        to: '$& await this.applyReports(sled, this.differences(sled, { vmms: [] }));',
      },
    ],
  },
  'give-up-without-verdict': {
    protects: 8,
    patches: [
      {
        file: 'lifecycle/instance/migration.js',
        from: "return 'cancel';",
        to: "return 'give-up';",
      },
    ],
  },
  'receivers-not-counted': {
    protects: 3,
    patches: [{ file: 'store/scheduling/snapshot.js', from: 'of arriving)', to: 'of [])' }],
  },
  'drains-unbounded': {
    protects: 'drain',
    patches: [
      { file: 'store/scheduling/reservations.js', from: '>= maxMigrations', to: '>= Infinity' },
      { file: 'controllers/scheduler/pass.js', from: '>= maxMigrations', to: '>= Infinity' },
    ],
  },
  'old-marks-fence': {
    protects: 'fence',
    patches: [
      { file: 'lifecycle/sled/fence.js', from: '!disprovedMarks.includes(request)', to: 'true' },
    ],
  },
  'stop-before-hold': {
    protects: 9,
    patches: [
      {
        file: 'controllers/instance/restart.js',
        from: 'if (!hold)\n        return afterPlacement(',
        to: 'if (false)\n        return afterPlacement(',
      },
      {
        file: 'controllers/instance/restart.js',
        from: 'await prepareLaunch(scope, hold)',
        to: 'DONE',
      },
    ],
  },
  'stop-before-images': {
    protects: 9,
    patches: [
      {
        file: 'controllers/instance/restart.js',
        from: 'await prepareLaunch(scope, hold)',
        to: 'DONE',
      },
    ],
  },
  'stop-before-secret': {
    protects: 9,
    patches: [
      {
        file: 'controllers/instance/blockers.js',
        from: 'deps.preparations.userDataOf(record, spec.cloudInit)',
        to: '(record.vmm || $&)',
      },
      {
        file: 'controllers/instance/restart.js',
        from: 'await deps.userData.read(record, spec.cloudInit, signal)',
        to: "{ kind: 'read' }",
      },
    ],
  },
  'stop-before-addresses': {
    protects: 9,
    patches: [
      {
        file: 'lifecycle/instance/next-step.js',
        from: 'if (record.startRequested && !lacksAddresses)',
        to: 'if (record.startRequested)',
      },
    ],
  },
  'holds-given-up': {
    protects: 9,
    patches: [
      {
        file: 'controllers/instance/restart.js',
        from: "if (intent !== 'run')",
        to: "if (intent !== 'run' || vmm?.state === 'ended')",
      },
    ],
  },
  'stale-entries-discard': {
    protects: 10,
    patches: [
      { file: 'lifecycle/instance/discards.js', from: 'disk.discardable !== false', to: 'true' },
    ],
  },
  'retained-disks-unnamed': {
    protects: 10,
    patches: [
      {
        file: 'controllers/instance/blockers.js',
        from: 'spec.discardDisks.includes(id)',
        to: 'true',
      },
    ],
  },
  'retained-disks-ignored': {
    protects: 10,
    patches: [
      { file: 'lifecycle/instance/retained.js', from: 'inTheWay.length === 0', to: 'true' },
    ],
  },
  'quotas-unchecked': {
    protects: 13,
    patches: [{ file: 'placement/quota.js', from: 'shortages.length === 0', to: 'true' }],
  },
  'priorities-unlimited': {
    protects: 13,
    patches: [{ file: 'placement/quota.js', from: 'priority <= quota.maxPriority', to: 'true' }],
  },
  'store-unlimited': {
    protects: 1,
    patches: [{ file: 'placement/filters.js', from: '> freeInStoreMiB(sled)', to: '> Infinity' }],
  },
  'room-not-kept': {
    protects: 14,
    patches: [{ file: 'store/vmms/release.js', from: 'outcome?.keepsRoom', to: 'false' }],
  },
  'waiters-unordered': {
    protects: 14,
    patches: [
      {
        file: 'controllers/scheduler/scheduler.js',
        from: 'line.sort(inOrderOfService)',
        to: '$&.reverse()',
      },
    ],
  },
  'accepted-is-proof': {
    protects: 'fence',
    patches: [
      {
        file: 'controllers/fencing/outage.js',
        from: "system.power === 'Off' && !this.watch.mayBeOn",
        to: 'true',
      },
    ],
  },
  'power-off-at-once': {
    protects: 'fence',
    patches: [
      {
        file: 'controllers/fencing/outage-watch.js',
        from: 'since + settings.fencing.afterMs',
        to: 'since',
      },
    ],
  },
  'power-offs-unlimited': {
    protects: 'fence',
    patches: [{ file: 'store/sleds/power.js', from: 'others >= limit', to: 'false' }],
  },
  'guards-let-go': {
    protects: 'drain',
    patches: [
      {
        file: 'lifecycle/sled/guard.js',
        from: 'const isDrainOver = !isNeeded &&',
        to: 'const isDrainOver =',
      },
    ],
  },
  'fence-lifts-early': {
    protects: 'fence',
    patches: [{ file: 'store/sleds/health.js', from: 'const staysFenced =', to: '$& false &&' }],
  },
};

export async function breakGuard(dist: string, { patches }: Guard): Promise<void> {
  for (const { file, from, to } of patches) {
    const path = join(dist, file);
    const code = await readFile(path, 'utf8');
    const matches = code.split(from).length - 1;
    if (matches !== 1) throw new Error(`${file} has ${matches} matches, not one, for: ${from}`);
    await writeFile(path, code.replace(from, to));
  }
}
