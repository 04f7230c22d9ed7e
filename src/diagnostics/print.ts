// The readable forms. `-o json` prints the same values as they are.
import type { Instance } from '../api/instance/instance.js';
import { count, timestamp } from '../api/schema/prose.js';
import { formatMiB } from '../api/schema/quantity.js';
import type { VmmReport } from '../api/vmm.js';
import type { HoldRecord, VmmRecord } from '../lifecycle/instance/record.js';
import { lastRestartTime } from '../lifecycle/instance/restart.js';
import type { NamedRecord } from '../store/recovery/audit.js';
import { formatTable } from '../util/table.js';
import { describeHome } from './checks/finding.js';
import type { Diagnosis } from './doctor.js';
import type { AgentView, Inspection } from './inspect/inspect.js';
import type { Reading } from './sources.js';

export function formatDiagnosis(
  { verdict, sources, findings }: Diagnosis,
  repairs: readonly string[],
): string {
  const tally = (severity: string): number =>
    findings.filter((finding) => finding.severity === severity).length;
  const conclusion = {
    healthy: 'No invariant is breached.',
    incomplete: 'No breach was found, but not every source could be read.',
    breached: `Found ${count(tally('breach'), 'breach', 'breaches')}.`,
  }[verdict];
  return [
    repairs.join('\n'),
    formatTable(
      ['SOURCE', 'STATE', 'DETAIL'],
      sources.map(({ name, ok, detail }) => [name, ok ? 'ok' : 'DOWN', detail]),
    ),
    ...findings.map(({ severity, invariant, subject, message }) => {
      const heading = invariant === undefined ? severity : `${severity} (invariant ${invariant})`;
      return `${heading}: ${subject}\n  ${message}`;
    }),
    `${conclusion} ${count(tally('warning'), 'warning')}, ${count(tally('note'), 'note')}.`,
  ]
    .filter((part) => part !== '')
    .join('\n\n');
}

type Fields = Generator<[label: string, value: string]>;

export function formatInspection(found: Inspection): string {
  return [
    `Instance ${found.namespace}/${found.name}`,
    section('Object', found.object, objectFields),
    section('Database', found.record, recordFields),
    ...[found.agent, ...found.otherAgents].map((one) => section('Agent', one, agentFields)),
    `Migration\n  ${found.move}`,
    `Automatic restart\n  ${found.restart}`,
  ].join('\n\n');
}

function section<T>(
  title: string,
  { value, error }: Reading<T | null>,
  fieldsOf: (value: T) => Fields,
): string {
  if (error !== undefined) return `${title}\n  Could not be read: ${error}`;
  if (value === null) return `${title}\n  Nothing.`;
  const lines = [...fieldsOf(value)].map(([label, text]) => `  ${`${label}:`.padEnd(20)}${text}`);
  return [title, ...lines.map((line) => line.trimEnd())].join('\n');
}

function* objectFields({ metadata, spec, status }: Instance): Fields {
  const wanted = metadata.deletionTimestamp ? 'deletion' : spec.runState;
  yield ['UID', metadata.uid];
  yield ['Generation', `${metadata.generation} (observed ${status.observedGeneration})`];
  yield ['Wants', `${wanted}, ${count(spec.cpus, 'CPU')}, ${spec.memory}`];
  yield ['State', status.state ?? 'none yet'];
  for (const { type, status: value, reason, message } of status.conditions)
    yield [type, `${value} (${reason}) ${message}`];
}

function* recordFields(record: NamedRecord): Fields {
  const { intent, lock, lastExit } = record;
  const lastRestart = lastRestartTime(record);
  const isStartRequested = intent === 'run' && record.startRequested;
  yield ['UID', record.id];
  yield ['Version', `${record.version} (of generation ${record.generation})`];
  yield ['Intent', isStartRequested ? 'run, with a start requested' : intent];
  yield* allocationFields(record);
  yield ['Groups', record.groups.join(', ') || 'none'];
  yield ['Last exit', lastExit ? `${lastExit.reason} ${lastExit.message}` : 'none'];
  if (record.failedMoves) yield ['Failed migration', record.failedMoves.cause];
  const last = lastRestart ? `, the last at ${timestamp(lastRestart)}` : '';
  yield ['Restarts', `${record.restarts}${last}`];
  const held =
    lock.holder && lock.expires && `held by ${lock.holder} until ${timestamp(lock.expires)}`;
  yield ['Updater lock', `${held ?? 'free'} (generation ${lock.generation})`];
}

function* allocationFields(record: NamedRecord): Fields {
  const { vmm, incoming } = record;
  yield ['VMM', vmm ? describeVmm(vmm) : 'none'];
  if (incoming) yield ['Incoming VMM', describeVmm(incoming)];
  for (const retired of record.spent) yield ['Retired VMM', describeVmm(retired)];
  if (record.hold) yield ['Hold', describeHold(record.hold)];
  for (const { subnet, mac, ipv4, ipv6 } of record.interfaces)
    yield ['Interface', [subnet, mac, ipv4, ipv6].filter(Boolean).join(', ')];
  for (const { subnet, mac, ipv4, ipv6 } of record.nextInterfaces ?? [])
    yield ['Next interface', [subnet, mac, ipv4, ipv6].filter(Boolean).join(', ')];
  for (const { id, name, sizeMiB, discarded, ...home } of record.disks) {
    const disk = `${name}, ${formatMiB(sizeMiB)} in ${describeHome(home)}, ${id}`;
    yield ['Disk', discarded ? `${disk}, discarded` : disk];
  }
}

function describeHold({ host, guest, space, prepared }: HoldRecord): string {
  const disks = space.map(
    ({ sizeMiB, ...place }) =>
      `, ${formatMiB(sizeMiB)} in ${describeHome({ ...place, sled: host.name })}`,
  );
  const spec = prepared ? `, for generation ${prepared.generation}` : '';
  return `${count(guest.cpus, 'CPU')} and ${formatMiB(guest.memoryMiB)} on ${host.name}${disks.join('')}${spec}`;
}

function describeVmm({ id, state, host, config, writtenOff }: VmmRecord): string {
  return `${id}, ${writtenOff ? 'abandoned' : state} on ${host.name}, ${count(config.cpus, 'CPU')}, ${formatMiB(config.memoryMiB)}`;
}

function* agentFields({ sled, vmms }: AgentView): Fields {
  yield ['Sled', sled];
  for (const vmm of vmms) yield ['VMM', describeReport(vmm)];
}

function describeReport(report: VmmReport): string {
  const { id, state, outgoing } = report;
  const detail = report.state === 'ended' ? report.exit.reason : report.incoming;
  const migration =
    outgoing &&
    `; migration to VMM ${outgoing.to}: ${[outgoing.state, outgoing.message].filter(Boolean).join(', ')}`;
  return `${id}, ${state}${detail ? ` (${detail})` : ''}${migration ?? ''}`;
}
