// Checks that compare two sources. The sources are read one after another, so a finding may be only
// a change in flight. It counts once a second reading repeats it.
import { isOutdated } from '../../lifecycle/instance/restore.js';
import type { Audit } from '../../store/recovery/audit.js';
import { groupBy, keyBy, unique } from '../../util/collections.js';
import { checkData, checkDisks, listLostDisks } from './disks.js';
import {
  addressesOf,
  type ClusterView,
  type Evidence,
  executes,
  type ObservedVmm,
  observedVmms,
  reserves,
} from './evidence.js';
import { breach, type Finding, nameOf, REPAIRABLE, warning } from './finding.js';
import { checkQuotaRecords } from './limits.js';
import { checkFencing } from './fencing.js';
import { checkRestarts } from './restarts.js';

export function checkAcross({ cluster, database, agents }: Evidence): Finding[] {
  const live = observedVmms(agents).filter(({ isLive }) => isLive);
  const audit = database.value;
  const executing = live.filter(executes);
  const amongAgents = [...checkCopies(executing, audit), ...checkAddressesInUse(executing)];
  if (!audit) return amongAgents;
  const mismatch = cluster.value && checkFleetId(cluster.value, audit);
  // Against another fleet's database every comparison would fail, and say nothing more.
  if (mismatch) return [mismatch, ...amongAgents];
  return [
    ...amongAgents,
    ...checkVmms(live, audit),
    ...checkDisks(agents, audit),
    ...listLostDisks(agents, audit),
    ...checkRestarts(audit),
    ...checkFencing(audit),
    ...(cluster.value ? checkData(cluster.value, agents, audit) : []),
    ...(cluster.value ? checkQuotaRecords(cluster.value.quotas, audit) : []),
    ...(cluster.value
      ? [...checkRecords(cluster.value, audit), ...checkOwners(cluster.value, audit)]
      : []),
  ];
}

export function checkFleetId(cluster: ClusterView, audit: Audit): Finding | undefined {
  if (cluster.fleetId === audit.fleetId) return undefined;
  if (audit.fleetId === undefined) {
    return breach(
      undefined,
      'fleet',
      `The cluster is of fleet ${cluster.fleetId ?? ''}, but the database is empty. Check --database-url. ` +
        'If the data is lost, restore a backup, or run with --repair --rebuild.',
    );
  }
  const describe = (id: string | undefined): string =>
    id === undefined ? 'has no fleet id' : `is of fleet ${id}`;
  return breach(
    undefined,
    'fleet',
    `The cluster ${describe(cluster.fleetId)}, but the database ${describe(audit.fleetId)}. Check --database-url and --namespace.`,
  );
}

function* checkCopies(
  executing: readonly ObservedVmm[],
  audit: Audit | undefined,
): Generator<Finding> {
  const beingStopped = new Set([
    ...(audit?.abandonedVmms.map(({ vmmId }) => vmmId) ?? []),
    ...(audit?.instances.flatMap(({ spent }) => spent.map(({ id }) => id)) ?? []),
  ]);
  for (const copies of groupBy(executing, ({ config }) => config.instance.id).values()) {
    const [first, second] = copies;
    if (!first || !second) continue;
    const where = copies.map(({ id, sled }) => `${id} on ${sled}`).join(', ');
    const remedy =
      copies.filter(({ id }) => !beingStopped.has(id)).length > 1
        ? REPAIRABLE
        : 'The operator stops abandoned and retired VMMs: check that the operator runs.';
    yield breach(
      4,
      nameOf('instance', first.config.instance),
      `The instance executes in several VMMs: ${where}. ${remedy}`,
    );
  }
}

function* checkAddressesInUse(live: readonly ObservedVmm[]): Generator<Finding> {
  const uses = live.flatMap(({ config: { instance, interfaces } }) =>
    interfaces.flatMap(addressesOf).map((use) => ({ ...use, instance })),
  );
  for (const alike of groupBy(uses, ({ key }) => key).values()) {
    if (unique(alike.map(({ instance }) => instance.id)).length < 2) continue;
    const users = alike.map(({ instance }) => nameOf('instance', instance)).join(' and ');
    yield breach(
      2,
      `address ${alike[0]?.address ?? ''}`,
      `The address is in use by ${users}. Delete all but one.`,
    );
  }
}

function* checkVmms(live: readonly ObservedVmm[], audit: Audit): Generator<Finding> {
  const records = keyBy(audit.instances, ({ id }) => id);
  const abandonedVmms = new Set(audit.abandonedVmms.map(({ vmmId }) => vmmId));
  for (const vmm of live) {
    const { id, sled, config } = vmm;
    const subject = nameOf('instance', config.instance);
    const record = records.get(config.instance.id);
    if (abandonedVmms.has(id)) {
      yield warning(
        subject,
        `VMM ${id} on ${sled} was abandoned, and the operator has yet to stop it.`,
      );
    } else if (!reserves(record, id)) {
      const does = executes(vmm) ? 'executes' : 'holds memory for a migration';
      yield breach(5, subject, `VMM ${id} ${does} on ${sled} without a reservation. ${REPAIRABLE}`);
    } else if (
      record?.vmm?.id === id &&
      record.intent !== 'run' &&
      record.vmm.state !== 'stopping'
    ) {
      const message = `The instance should stop, but VMM ${id} runs on ${sled}. Check that the operator runs.`;
      yield { ...warning(subject, message), invariant: 7 };
    }
  }
}

function* checkRecords(cluster: ClusterView, audit: Audit): Generator<Finding> {
  const records = keyBy(audit.instances, ({ id }) => id);
  for (const instance of cluster.instances) {
    const { metadata } = instance;
    const subject = nameOf('instance', metadata);
    const record = records.get(metadata.uid);
    if (isOutdated(record, instance)) {
      yield breach(
        undefined,
        subject,
        `The database is older than its status, as after a restore. ${REPAIRABLE}`,
      );
    } else if (record?.intent === 'delete' && metadata.deletionTimestamp === undefined) {
      yield breach(
        undefined,
        subject,
        'Its deletion had begun before a restore of the cluster brought the object back. Delete it again.',
      );
    }
  }
}

function* checkOwners({ uids }: ClusterView, audit: Audit): Generator<Finding> {
  for (const { uid, subject, isDeleting } of audit.ownedRecords) {
    if (uids.has(uid)) continue;
    yield isDeleting
      ? warning(
          subject,
          'Its object has gone. The record is removed once all that it holds is released.',
        )
      : breach(
          6,
          subject,
          'Its object has gone, but its record remains. The sweeper cleans that up: check that the operator runs.',
        );
  }
}
