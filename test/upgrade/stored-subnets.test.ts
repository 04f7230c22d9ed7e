import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { eventually } from '../e2e/site.js';
import { startTestControlPlane } from '../support/control-plane.js';
import { subnet } from '../support/fleet.js';
import { packageDirOf, type Release } from './releases.js';

test('a Subnet that was stored with a broadcast address as its gateway stays editable', async () => {
  const { kubectl, stop } = await startTestControlPlane({ crds: false });
  onTestFinished(stop);
  const install = async (release: Release) => {
    const crds = ['--filename', join(await packageDirOf(release), 'crds')];
    await kubectl(['apply', '--server-side', ...crds]);
    await kubectl(['wait', '--for=condition=Established', '--timeout=60s', ...crds]);
  };
  const edit = (spec: object, ...flags: string[]) =>
    kubectl(['patch', 'subnet', 'net', '--type=merge', '-p', JSON.stringify({ spec }), ...flags]);

  await install('0.1.0');
  const stored = subnet('net', { ipv4: '10.0.0.0/24', gateways: ['10.0.0.255'] });
  await kubectl(['create', '-f', '-'], JSON.stringify(stored));
  await install('current');
  await eventually(() =>
    expect(edit({ gateways: ['10.0.0.0'] }, '--dry-run=server')).rejects.toThrow('broadcast'),
  );

  await edit({ reserved: ['10.0.0.9'], gateways: ['10.0.0.1', '10.0.0.255'] });
  await edit({ gateways: ['10.0.0.1'] });
  await expect(edit({ gateways: ['10.0.0.255'] })).rejects.toThrow('broadcast');
});
