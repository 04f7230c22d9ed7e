// The operator as users run it, against somebody else's reading of Redfish: OpenStack's emulator.
import { randomUUID } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { createAuthority, issueCertificate } from '../../src/dev/pki.js';
import { statusOf } from '../../src/dev/probe.js';
import { Supervisor } from '../../src/dev/supervisor.js';
import { scratchDir } from '../dev/scratch.js';
import { saying, twoSleds } from '../failures/migrating.js';
import { spawnOperator } from '../failures/process.js';
import { useFleet } from '../failures/scene.js';
import { eventually } from '../failures/wait.js';

const fleet = useFleet();

const [USERNAME, PASSWORD] = ['fence-account', 'not-a-real-password'];
const PASSWORD_HASH = '$2b$04$t5PhcW5Z8oVSIucKy4TM.O2klRbV97F4OAEEg/RH.iitjc0rKDcz2';

async function startSushy(uuids: string[]) {
  const dir = await scratchDir();
  const authority = await createAuthority('sushy-ca');
  const ipAddresses = ['127.0.0.1'];
  const tls = await issueCertificate(authority, {
    commonName: 'bmc',
    usage: 'server',
    ipAddresses,
  });
  const systems = uuids.map((uuid) => ({
    uuid,
    name: `host-${uuid}`,
    power_state: 'On',
    nics: [],
  }));
  const settings = {
    FAKE_SYSTEMS: systems,
    STATE_DIR: join(dir, 'state'),
    AUTH_FILE: join(dir, 'users'),
    SSL_CERT: join(dir, 'cert'),
    SSL_KEY: join(dir, 'key'),
  };
  const config = Object.entries(settings)
    .map(([name, value]) => `SUSHY_EMULATOR_${name} = ${JSON.stringify(value)}`)
    .join('\n');
  for (const [name, text] of Object.entries({
    ...tls,
    config,
    users: `${USERNAME}:${PASSWORD_HASH}`,
  }))
    await writeFile(join(dir, name), text);

  const supervisor = new Supervisor(dir);
  onTestFinished(() => supervisor.stop());
  const urlAt = (port: number) => `https://127.0.0.1:${port}/redfish/v1/`;
  const { port } = await supervisor.start({
    name: 'sushy',
    program: (port) => ({
      command: 'sushy-emulator',
      args: ['--fake', `--config=${dir}/config`, '--interface=127.0.0.1', `--port=${port}`],
    }),
    isReady: async ({ port, signal }) =>
      (await statusOf(urlAt(port), { ca: authority.cert, signal })) === 200,
  });
  return { root: urlAt(port), ca: authority.cert };
}

it('fences a host and powers it on again, and shows the credentials nowhere', async () => {
  const uuid = randomUUID();
  const sushy = await startSushy([randomUUID(), uuid]);
  const operator = spawnOperator(fleet, ['--fence-after=1s', '--log-level=debug']);
  const scene = await twoSleds(fleet);
  const home = fleet.within('default');
  const setPassword = (password: string) =>
    home.apply({
      apiVersion: 'v1',
      kind: 'Secret',
      metadata: { name: 'bmc' },
      stringData: { username: USERNAME, password, 'ca.crt': sushy.ca },
    });
  const setUrl = (url: string) =>
    scene.patch('sled', scene.sled, {
      spec: { fencing: { redfish: { url, secretRef: { name: 'bmc' } } } },
    });
  const statuses: unknown[] = [];
  const shows = async (status: object) =>
    statuses.push(await scene.until('sled', scene.sled, status));

  await setPassword(`${PASSWORD}-mistyped`);
  await setUrl(sushy.root);
  await shows({ FencingReady: { status: 'False', reason: 'Unauthorized' } });
  await setPassword(PASSWORD);
  await shows({ FencingReady: saying('SeveralSystems', uuid) });
  await setUrl(`${sushy.root}Systems/${uuid}`);
  await shows({ FencingReady: saying('BmcReady', uuid) });

  // The emulator has no host behind it, so the simulator loses one at the start.
  await fleet.sim.powerOff(scene.sled);
  await shows({ Fenced: saying('Fenced', 'The BMC has reported the host off') });
  expect(await scene.runsOn(scene.spare)).toMatchObject({ disks: scene.before.disks });
  await eventually(async () => {
    const [{ outage }] = await fleet.query('SELECT outage FROM sleds WHERE name = $1', [
      scene.sled,
    ]);
    expect(outage).toMatchObject({
      powerOff: { count: 1 },
      powerOn: { count: 1 },
      isSettled: true,
    });
  });
  await fleet.sim.heal(scene.sled);
  await shows({ Ready: { status: 'True' }, FencingReady: { status: 'True' } });

  const events = await home.list('events');
  expect(events.map(({ reason }) => reason)).toEqual(
    expect.arrayContaining(['PoweringOff', 'PoweredOff', 'PoweringOn']),
  );
  const shown = JSON.stringify([
    statuses,
    events,
    operator.output(),
    await operator.get('/metrics'),
    await fleet.query('SELECT * FROM sleds'),
  ]);
  expect(shown).toContain('power fencing');
  for (const secret of [USERNAME, PASSWORD, btoa(`${USERNAME}:${PASSWORD}`).slice(0, 16)])
    expect(shown).not.toContain(secret);
});
