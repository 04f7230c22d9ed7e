import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { LuaFactory } from 'wasmoon';
import { parse } from 'yaml';
import { AffinityGroupReason } from '../../src/api/affinity-group/reasons.js';
import { InstanceReason } from '../../src/api/instance/reasons.js';
import { InstanceQuotaReason } from '../../src/api/instance-quota/reasons.js';
import { SledReason } from '../../src/api/sled/reasons.js';
import { SubnetReason } from '../../src/api/subnet/reasons.js';
import { agentCommand } from '../../src/cli/agent.js';
import { operatorCommand } from '../../src/cli/operator.js';
import { PAGES, read, ROOT, yamlIn } from './manual.js';

const anchorsOf = (page: string) =>
  Array.from(read(page).matchAll(/^#+ (.*)$/gm), ([, title]) =>
    title!
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

test.each(PAGES)('every link in %s leads somewhere', (page) => {
  const links = read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g);
  const broken = [...links].filter(([, path, anchor]) => {
    const target = path ? join(dirname(page), path) : page;
    return !existsSync(join(ROOT, target)) || (anchor && !anchorsOf(target).includes(anchor));
  });
  expect(broken.map(([link]) => link)).toEqual([]);
});

test('the README lists every page', () => {
  expect(PAGES.slice(1).filter((page) => !read('README.md').includes(`(${page})`))).toEqual([]);
});

test.each([
  ['docs/reference/operator.md', operatorCommand],
  ['docs/reference/agent.md', agentCommand],
])('%s has every flag of its server', (page, command) => {
  const text = read(page);
  const flags = command().options.map(({ long }) => long!);
  expect(flags.filter((flag) => !new RegExp(`\`${flag}[\` ]`).test(text))).toEqual([]);
});

test('the manual explains every reason', () => {
  const text = ['docs/reference/conditions.md', 'docs/drain.md', 'docs/sleds.md'].map(read).join();
  const reasons = [
    InstanceReason,
    SledReason,
    SubnetReason,
    AffinityGroupReason,
    InstanceQuotaReason,
  ];
  expect(reasons.flatMap(Object.keys).filter((name) => !text.includes(`\`${name}\``))).toEqual([]);
});

describe("Argo CD's health check", () => {
  const [configMap] = yamlIn('docs/gitops.md');
  const script = parse(parse(configMap!).data['resource.customizations'])['sledyard.io/*'][
    'health.lua'
  ];
  const condition = (type: string, status: string, reason: string, observedGeneration = 2) => ({
    type,
    status,
    reason,
    message: 'why',
    observedGeneration,
  });

  test.each([
    ['Progressing', 'a new object', { observedGeneration: -1 }],
    [
      'Progressing',
      'an edit that is not yet seen',
      { conditions: [condition('Ready', 'True', 'Running', 1)] },
    ],
    [
      'Healthy',
      'a stopped instance',
      { state: 'Stopped', conditions: [condition('Ready', 'True', 'Stopped')] },
    ],
    [
      'Progressing',
      'a wait for capacity',
      { state: 'Pending', conditions: [condition('Ready', 'False', 'NoSledFits')] },
    ],
    [
      'Degraded',
      'a cooldown',
      { state: 'Failed', conditions: [condition('Ready', 'False', 'CoolingDown')] },
    ],
    ['Degraded', 'an overlap', { conditions: [condition('Ready', 'False', 'Overlaps')] }],
    [
      'Degraded',
      'a stall',
      {
        conditions: [
          condition('Ready', 'False', 'GuestShutdown'),
          condition('Stalled', 'True', 'GuestShutdown'),
        ],
      },
    ],
  ])('says %s of %s', async (expected, _, status) => {
    const lua = await new LuaFactory().createEngine({ enableProxy: false });
    lua.global.set('obj', { metadata: { generation: 2 }, status });
    expect(await lua.doString(script)).toMatchObject({ status: expected });
    lua.global.close();
  });
});
