// What a tenant with the role `view` can read while sleds are in trouble.
import { expect, it } from 'vitest';
import { KINDS } from '../../src/api/kinds.js';
import { withoutAgentAddresses } from '../../src/lifecycle/instance/redact.js';
import { group, instance, subnet } from '../support/fleet.js';
import { saying, SHARED_DISK } from './migrating.js';
import { spawnOperator } from './process.js';
import { ROOT_DISK, useFleet } from './scene.js';
import { eventually } from './wait.js';

const fleet = useFleet();

/** The kinds that the chart adds to `view`, and the one built-in kind that the operator writes there. */
const READABLE = [
  ...Object.values(KINDS).flatMap(({ plural, namespaced }) => (namespaced ? plural : [])),
  'events',
].join();

it("a tenant in `default` reads neither another's names nor an agent's address", async () => {
  const operator = spawnOperator(fleet, ['--leader-elect=false', '--bridge-grant=br0=*']);
  const [mine, theirs] = [fleet.within('default'), await fleet.newNamespace()];
  const capacity = { pools: [{ name: 'fast', size: '100Gi' }] };
  const lan = { ipv4: '198.51.100.0/24', bridge: 'br0' };
  await fleet.sim.setFaults('a', { tunnelAddress: '192.0.2.1' });
  await fleet.sim.setFaults('b', { tunnelAddress: '192.0.2.2', failReceives: 1000 });
  await theirs.apply(
    fleet.sled('a', { capacity }),
    subnet('secret-lan', lan),
    group('secret-group', { type: 'AntiAffinity' }),
    instance('secret-db', { ...ROOT_DISK, affinityGroups: ['secret-group'] }),
  );
  await theirs.running('secret-db');
  const networkInterfaces = [{ subnet: 'net' }];
  await mine.apply(
    subnet('net', { ipv4: '10.0.0.0/24' }),
    subnet('lan', lan),
    group('apart', { type: 'AntiAffinity' }),
    instance('pinned', { ...ROOT_DISK, networkInterfaces }),
    instance('mobile', { ...SHARED_DISK, networkInterfaces, affinityGroups: ['apart'] }),
    instance('huge', { cpus: 200 }),
  );
  for (const name of ['pinned', 'mobile']) await mine.running(name);

  const { host } = new URL(fleet.agent.address);
  /** Reads it all, once the Sled's Event of this reason is there. */
  async function expectNothingRevealed(reason: string) {
    const text = await eventually(async () => {
      const all = await mine.kubectl(['get', READABLE, '-o', 'json']);
      const involvedObject = expect.objectContaining({ kind: 'Sled' });
      expect(JSON.parse(all).items).toContainEqual(
        expect.objectContaining({ kind: 'Event', reason, involvedObject }),
      );
      return all;
    });
    for (const secret of ['secret-', theirs.namespace, host, '127.0.0.1', '192.0.2.'])
      expect(text.split('\n').filter((line) => line.includes(secret))).toEqual([]);
  }

  await mine.apply(fleet.sled('b'));
  await mine.until('sled', 'b', { Ready: { status: 'True' } });
  await mine.patch('sled', 'a', { spec: { policy: 'Draining' } });
  await mine.until('instance', 'mobile', { Moving: { reason: 'MigrationFailed' } });
  await mine.until('sled', 'a', { Drained: saying('DrainBlocked', 'secret-db') });
  await expectNothingRevealed('DrainBlocked');

  await fleet.sim.setFaults('b', { failConfig: true, failReceives: 0 });
  await mine.apply(instance('late', { networkInterfaces }));
  await mine.until('instance', 'late', { Ready: saying('Starting', 'must apply its list') });
  await fleet.sim.partition('a');
  await mine.until('instance', 'pinned', { Ready: { reason: 'SledUnreachable' } });
  await mine.until('sled', 'a', { Ready: saying('Unreachable', host) });
  await expectNothingRevealed('Unreachable');

  await mine.remove('sled', 'a', '--wait=false');
  await mine.until('sled', 'a', { Ready: saying('InUse', 'secret-db') });
  await expectNothingRevealed('InUse');
  for (const detail of [host, `${theirs.namespace}/secret-db`])
    expect(operator.output()).toMatch(new RegExp(`${detail}.*a sled's condition changed`));
});

it.each([
  ['Sled a: https://[fd00::1]:7443/: no such host', 'Sled a: no such host'],
  ['the link to the target at 192.0.2.2:7444 failed', 'the link to the target failed'],
  ['cannot listen on 192.0.2.2:7444: taken', 'cannot listen on the migration port: taken'],
  ['cannot fetch https://images.example/: 404', 'cannot fetch https://images.example/: 404'],
])('a status shows "%s" as "%s"', (message, shown) => {
  const lastExit = { reason: 'StartFailed', message };
  const status = withoutAgentAddresses({ observedGeneration: 1, lastExit, conditions: [] });
  expect(status.lastExit?.message).toBe(shown);
});
