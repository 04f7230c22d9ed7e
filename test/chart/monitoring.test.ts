import { collectDefaultMetrics, Registry } from 'prom-client';
import { beforeAll, expect, test } from 'vitest';
import { Metrics } from '../../src/controllers/metrics.js';
import { createKubeMetrics } from '../../src/kube/runtime/metrics.js';
import { KEYLESS, render } from './helm.js';

const ON = { enabled: true, labels: { release: 'prometheus' } };
const ADDED_BY_PROMETHEUS = ['job', 'pod', 'le'];

let chart: Awaited<ReturnType<typeof render>>;
beforeAll(async () => {
  const monitoring = { serviceMonitor: ON, alerts: ON, dashboard: ON };
  chart = await render({ ...KEYLESS, monitoring });
});

test('alerts and the dashboard name only metrics and labels that exist', () => {
  const registry = new Registry();
  collectDefaultMetrics({ register: registry });
  createKubeMetrics(registry);
  new Metrics(registry, { perInstance: false });

  const { rules } = chart.one('PrometheusRule', 'sledyard').spec.groups[0];
  const { panels } = JSON.parse(chart.one('ConfigMap', 'sledyard-dashboard').data['sledyard.json']);
  const queries = [...rules, ...panels.flatMap(({ targets }: any) => targets)];
  expect(queries.length).toBeGreaterThan(10);
  for (const { expr } of queries) {
    const bare = expr.replace(/"[^"]*"|\[[^\]]*\]|\b(sum|max|count|by|unless|on)\b|\w+\(/g, ' ');
    const words: string[] = bare.match(/\b[a-z]\w*/g);
    const metrics: any[] = words.flatMap(
      (word) => registry.getSingleMetric(word.replace(/_bucket$/, '')) ?? [],
    );
    expect(metrics, expr).not.toEqual([]);
    const known = metrics.flatMap(({ name, labelNames }) => [
      name,
      `${name}_bucket`,
      ...labelNames,
    ]);
    expect([...known, ...ADDED_BY_PROMETHEUS], expr).toEqual(expect.arrayContaining(words));
  }
});

test("the ServiceMonitor finds the operator's Service, whose name is the queries' job", () => {
  const { metadata, spec } = chart.one('ServiceMonitor', 'sledyard-operator');
  expect(metadata.labels).toMatchObject(ON.labels);
  expect(chart.one('Service', 'sledyard-operator')).toMatchObject({
    metadata: { labels: spec.selector.matchLabels },
    spec: { ports: [{ name: spec.endpoints[0].port }] },
  });
});
