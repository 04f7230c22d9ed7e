// `kubectl sledyard plan`.
import type { Strategy } from '../../placement/model.js';
import { UserError } from '../../util/errors.js';
import { formatTable } from '../../util/table.js';
import type { Report, Session } from '../session.js';
import { type Entry, parseSelector, readEntries } from './manifest.js';
import { type Forecast, simulate } from './simulate.js';
import { isOurs, readClusterState } from './cluster-state.js';

export interface PlanFlags {
  readonly filename: readonly string[];
  readonly recursive?: boolean;
  readonly selector?: string;
  readonly placementStrategy: Strategy;
}

export async function plan(session: Session, flags: PlanFlags): Promise<Report> {
  const notes: string[] = [];
  const entries = await readManifest(flags, notes);
  const { cluster, rejections } = await readClusterState(session, entries, notes);
  const forecasts = simulate(cluster, flags.placementStrategy, notes);
  if (forecasts.length + rejections.length === 0) notes.push('The manifest has no instances.');
  return {
    ok: rejections.length === 0 && forecasts.every(({ outcome }) => outcome !== 'Blocked'),
    json: { instances: forecasts, invalid: rejections },
    text: formatPlan(forecasts, session.namespace),
    notes,
    errors: rejections.map(({ source, message }) => `${source}: ${message}`),
  };
}

async function readManifest(flags: PlanFlags, notes: string[]): Promise<Entry[]> {
  const isSelected = parseSelector(flags.selector);
  const entries = (await readEntries(flags.filename, flags.recursive ?? false, notes)).filter(
    ({ object }) => isSelected(object.metadata?.labels ?? {}),
  );
  if (entries.length === 0) {
    const which = flags.selector ? ` with the labels ${flags.selector}` : '';
    throw new UserError(`Found no objects${which} in ${flags.filename.join(', ')}.`);
  }
  for (const { source, object } of entries.filter((entry) => !isOurs(entry))) {
    const what = [object.kind, object.metadata?.name].filter(Boolean).join(' ');
    notes.push(`${source}: skipped ${what}, as ${object.apiVersion} is not a Sledyard API.`);
  }
  return entries;
}

function formatPlan(forecasts: readonly Forecast[], home: string): string {
  if (forecasts.length === 0) return '';
  const titleOf = ({ namespace, name }: Forecast): string =>
    namespace === home ? name : `${namespace}/${name}`;
  const rows = forecasts.map((forecast) => [
    titleOf(forecast),
    summaryOf(forecast),
    forecast.networkInterfaces
      .flatMap(({ ipv4, ipv6 }) => [ipv4, ipv6].filter(Boolean))
      .join(',') || '<none>',
    Object.entries('pools' in forecast ? forecast.pools : {})
      .map(([disk, pool]) => `${disk}=${pool}`)
      .join(',') || '-',
  ]);
  const explanations = forecasts.flatMap((forecast) => {
    if (forecast.outcome !== 'Blocked') return [];
    const sleds = forecast.sleds.map(({ name, message }) => `\n  ${name} ${message}`);
    return `${titleOf(forecast)}: ${forecast.message}${sleds.join('')}`;
  });
  return [formatTable(['INSTANCE', 'PLAN', 'ADDRESSES', 'POOLS'], rows), ...explanations].join(
    '\n\n',
  );
}

function summaryOf(forecast: Forecast): string {
  switch (forecast.outcome) {
    case 'Starts':
    case 'Restarts':
      return `${forecast.outcome.toLowerCase()} on ${forecast.sled}`;
    case 'Stays':
      return forecast.targetSled
        ? `is migrating from ${forecast.sled} to ${forecast.targetSled}`
        : `stays on ${forecast.sled}`;
    case 'Stopped':
      return 'stopped';
    case 'Blocked':
      return forecast.runsOn
        ? `keeps running on ${forecast.runsOn}, and its restart waits (${forecast.reason})`
        : `would not start (${forecast.reason})`;
  }
}
