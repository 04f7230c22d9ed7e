// The chart's alert rules, as Prometheus' own promtool reads and evaluates them.
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { run } from '../../src/dev/process.js';
import { scratchDir } from '../dev/scratch.js';
import { KEYLESS, render } from './helm.js';

const DAY = 86_400;
const JOB = 'job="sledyard-operator"';

type Series = Record<string, string>;

/** Values are in promtool's notation, one sample a minute: `5+2x60` is 5, 7, 9 and so on. */
const steady = (value: number) => `${value}+0x60`;

function certificate(ageDays: number, daysLeft: number): Series {
  const labels = '{holder="agent",sled="a"}';
  return {
    [`sledyard_certificate_not_before_timestamp_seconds${labels}`]: steady(-ageDays * DAY),
    [`sledyard_certificate_expiration_timestamp_seconds${labels}`]: steady(daysLeft * DAY),
  };
}

const condition = (type: string, status: string, reason: string): Series => ({
  [`sledyard_sled_condition{sled="a",type="${type}",status="${status}",reason="${reason}"}`]:
    steady(1),
});

const DRAINING = condition('Drained', 'False', 'Draining');
const instancesOn = (sled: string) => `sledyard_sled_instances{sled="${sled}"}`;
const LEADER = `leader_election_master_status{${JOB}}`;
const COMPLETE = 'sledyard_watcher_complete_checks_total{sled="a"}';
const INCOMPLETE = 'sledyard_watcher_incomplete_checks_total{sled="a",kind="timeout"}';
const RECONCILE_ERRORS = `controller_runtime_reconcile_errors_total{${JOB},controller="sled"}`;

const HEALTHY: Series = {
  [LEADER]: steady(1),
  sledyard_database_behind: steady(0),
  [COMPLETE]: '0+6x60',
  [INCOMPLETE]: '0+1x60',
  [RECONCILE_ERRORS]: '0+1x60',
  'sledyard_sleds{state="InService"}': steady(3),
  'sledyard_instances{state="Running",reason="Running"}': steady(9),
  [instancesOn('a')]: steady(9),
  ...condition('FencingReady', 'True', 'BmcReady'),
  ...certificate(1, 3649),
};

/** What differs from a healthy fleet, and the one alert that fires for it. */
const CASES: [string, Series, string | undefined][] = [
  ['a healthy fleet', {}, undefined],
  ['no leader', { [LEADER]: steady(0) }, 'SledyardNoLeader'],
  ['a restored database', { sledyard_database_behind: steady(1) }, 'SledyardDatabaseBehind'],
  ['a silent agent', { [COMPLETE]: steady(7) }, 'SledyardSledUnreachable'],
  ['a fenced sled', { 'sledyard_sleds{state="Fenced"}': steady(1) }, 'SledyardSledFenced'],
  [
    'a blocked drain',
    { 'sledyard_sleds{state="DrainBlocked"}': steady(1) },
    'SledyardDrainBlocked',
  ],
  ['a long drain', { ...DRAINING, [instancesOn('a')]: '90-1x60' }, undefined],
  [
    'a drain that moves nothing, while guests leave another sled',
    { ...DRAINING, [instancesOn('b')]: '90-1x60' },
    'SledyardDrainStuck',
  ],
  ['a wrong password', condition('FencingReady', 'False', 'Unauthorized'), 'SledyardBmcNotReady'],
  ['paused fencing', condition('FencingReady', 'False', 'FencingPaused'), undefined],
  ['a crashed agent', condition('Fenced', 'False', 'HostAlive'), 'SledyardFenceHeldBack'],
  [
    'a BMC that does not act',
    condition('Fenced', 'Unknown', 'PoweringOff'),
    'SledyardFenceHeldBack',
  ],
  ['a drained host that is off', condition('Fenced', 'False', 'Maintenance'), undefined],
  [
    'failing migrations',
    { 'sledyard_migrations_total{result="failed"}': '0+1x60' },
    'SledyardMigrationsFailing',
  ],
  [
    'failed instances',
    { 'sledyard_instances{state="Failed",reason="CoolingDown"}': steady(2) },
    'SledyardInstancesFailed',
  ],
  [
    'a full fleet',
    { 'sledyard_instances{state="Pending",reason="NoSledFits"}': steady(2) },
    'SledyardNoRoom',
  ],
  ['a failing controller', { [RECONCILE_ERRORS]: '0+30x60' }, 'SledyardReconcilesFailing'],
  ['a ten-year certificate with 40 days left', certificate(3610, 40), undefined],
  ['one with 20 days left', certificate(3630, 20), 'SledyardCertificateExpiring'],
  ['a six-day certificate that is just due for renewal', certificate(4, 2), undefined],
  ['one that was not renewed', certificate(5, 1), 'SledyardCertificateExpiring'],
  ['an expired certificate', certificate(90, -1), 'SledyardCertificateExpiring'],
];

let spec: any;
beforeAll(async () => {
  const { one } = await render({ ...KEYLESS, monitoring: { alerts: { enabled: true } } });
  ({ spec } = one('PrometheusRule', 'sledyard'));
});

async function promtool(args: string[], files: Record<string, object> = {}) {
  const cwd = await scratchDir();
  for (const [name, content] of Object.entries({ 'rules.yaml': spec, ...files })) {
    await writeFile(join(cwd, name), JSON.stringify(content));
  }
  return run({ command: 'promtool', args, cwd });
}

test('promtool accepts the rules', async () => {
  const output = await promtool(['check', 'rules', '--lint-fatal', 'rules.yaml']);
  expect(output).toContain(`SUCCESS: ${spec.groups[0].rules.length} rules found`);
});

test('every alert has a case in which it fires', () => {
  const alerts = spec.groups[0].rules.map(({ alert }: any) => alert);
  expect(new Set(CASES.flatMap(([, , alert]) => alert ?? []))).toEqual(new Set(alerts));
});

test.each(CASES)('%s', async (_, changes, alert) => {
  const series = Object.entries({ ...HEALTHY, ...changes });
  const firing = {
    expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
    eval_time: '45m',
    exp_samples: alert ? [{ labels: `{alertname="${alert}"}`, value: 1 }] : [],
  };
  const unitTest = {
    interval: '1m',
    input_series: series.map(([name, values]) => ({ series: name, values })),
    promql_expr_test: [firing],
  };
  const files = { 'test.yaml': { rule_files: ['rules.yaml'], tests: [unitTest] } };
  expect(await promtool(['test', 'rules', 'test.yaml'], files)).toContain('SUCCESS');
});
