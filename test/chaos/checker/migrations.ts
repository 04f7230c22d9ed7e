// What a target's reservation must obey, beyond the rules for any reservation.
import { isSteady } from './capacity.js';
import { type Breach, breach, type RunLog } from './evidence.js';
import { byId, type SledRow, type Tables, type VmmRow } from './snapshot.js';

export function canRun({ capacity_reported }: SledRow, { details }: VmmRow): boolean {
  const { machines = [], cpuModels = [] } = capacity_reported?.accepts ?? {};
  const platform = details?.platform;
  if (!platform) return false;
  return machines.includes(platform.machine) && cpuModels.includes(platform.cpuModel);
}

export function hasLocalDisks({ config }: VmmRow): boolean {
  return config.disks.some(({ shared }) => !shared);
}

export function* judgeMigrations(
  before: Tables,
  now: Tables,
  maxMigrations: number,
  log: RunLog,
): Iterable<Breach> {
  const receivers = now.vmms.filter(({ role }) => role === 'incoming');
  for (const { name } of now.sleds) {
    const moves = receivers.filter(({ moved_from }) => moved_from === name).length;
    if (moves > maxMigrations) yield breach('drain', `sled ${name} sends ${moves} guests at once`);
  }

  for (const receiver of receivers.filter(({ id }) => !byId(before.vmms, id))) {
    const sender = now.vmms.find(
      ({ instance_id, role }) => instance_id === receiver.instance_id && role === 'active',
    );
    const fault = sender ? faultOf(before, now, sender, receiver, log) : 'with no sender';
    const { name } = receiver.config.instance;
    if (fault) yield breach('drain', `${name} (VMM ${receiver.id}) is being moved ${fault}`);
  }
}

function faultOf(before: Tables, now: Tables, sender: VmmRow, receiver: VmmRow, log: RunLog) {
  const source = byId(now.sleds, sender.sled_id)!;
  const { name } = byId(now.sleds, receiver.sled_id)!;
  const isRequested = log
    .asksOf(sender.config.instance, 1, Infinity)
    .some(
      ({ spec: { migration } }) => migration?.vmm === sender.id && (migration.to ?? name) === name,
    );
  if (isSteady(before, now, source.id) && source.policy !== 'Draining' && !isRequested)
    return `from ${source.name}, which is not draining, unasked`;
  if (hasLocalDisks(sender)) return 'away from its Local disks';
  // What a sled accepts changes with no new version.
  const target = [before, now].map(({ sleds }) => byId(sleds, receiver.sled_id));
  const isUnfit = target.every((sled) => sled && !canRun(sled, sender));
  return isUnfit ? 'to a sled that cannot run its platform' : undefined;
}
