// Carries out steps on the API server, and reads what is really there.
import { randomBytes } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { SimLaunch } from '../../src/agent-api/client/sim-client.js';
import type { TestFleet } from '../support/fleet.js';
import type { Ledger } from './ledger.js';
import {
  BROKEN_IMAGE,
  type Disk,
  type GroupSpec,
  type Instance,
  type InstanceSpec,
  type Kind,
  nameOf,
  type QuotaSpec,
  type Sled,
  type Stored,
  type Subnet,
} from './objects.js';
import { firstSpec, SLEDS, type Step } from './steps.js';

export interface View {
  instances: Instance[];
  subnets: Subnet[];
  groups: Stored<GroupSpec>[];
  sleds: Sled[];
  quotas: Stored<QuotaSpec>[];
  secrets: string[];
  /** What executes on the simulated hosts. */
  guests: SimLaunch[];
  /** What no status shows: the room, disk space and addresses that are kept for a next start. */
  holds: { uid: string; sled: string; cpus: number; memoryMiB: number }[];
  heldSpace: { uid: string; sled: string; shared: boolean; sizeMiB: number }[];
  nextAddresses: { uid: string; subnet: string; ipv4: string }[];
  /** The share of its quotas that an instance keeps when it loses its guest. */
  shares: { uid: string; cpus: number; memoryMiB: number }[];
}

export type World = Awaited<ReturnType<typeof newWorld>>;

const statusOf = (error: unknown) => (error as { status?: number }).status;

export async function newWorld(fleet: TestFleet, ledger: Ledger) {
  const { client, sim } = fleet;
  const namespace = `test-${randomBytes(4).toString('hex')}`;
  const request = (method: any, path: string, body?: object): Promise<any> =>
    client.request({ method, path, body });
  await request('POST', '/api/v1/namespaces', { metadata: { name: namespace } });
  const sledName = (name: string) => `${namespace}-${name}`;
  const setFaults = (faults: object) =>
    Promise.all(SLEDS.map((name) => sim.setFaults(sledName(name), faults)));
  await setFaults({ images: { [BROKEN_IMAGE.url]: 'permanent' } });

  function pathOf(kind: Kind, name?: string) {
    const root = kind === 'Secret' ? '/api/v1' : '/apis/sledyard.io/v1alpha1';
    const all = `${root}${kind === 'Sled' ? '' : `/namespaces/${namespace}`}/${kind.toLowerCase()}s`;
    return name ? `${all}/${kind === 'Sled' ? sledName(name) : name}` : all;
  }
  const list = async (kind: Kind) => (await request('GET', pathOf(kind))).items;
  const unlessMissing = (reply: Promise<any>) =>
    reply.catch((error: unknown) => {
      if (statusOf(error) !== 404) throw error;
    });
  const get = (kind: Kind, name: string) => unlessMissing(request('GET', pathOf(kind, name)));

  function blank(kind: Kind, name: string) {
    if (kind === 'Secret')
      return { metadata: { name }, stringData: { 'user-data': '#cloud-config\n{}\n' } };
    const spec = firstSpec(kind, name);
    if (kind === 'Sled') return fleet.sled(sledName(name), spec);
    return { apiVersion: 'sledyard.io/v1alpha1', kind, metadata: { name }, spec };
  }

  const undo: { kind: Kind; name: string; set: object; labels?: object }[] = [];

  /** False if the API server refuses the edit, as it does a disk that shrinks. */
  async function write(
    {
      kind,
      name,
      labels,
      restart,
    }: { kind: Kind; name: string; labels?: object; restart?: boolean },
    edit: (spec: any) => object,
  ): Promise<boolean> {
    for (;;) {
      const before = await get(kind, name);
      const body = structuredClone(before ?? blank(kind, name));
      const set = edit(body.spec);
      if (body.spec) Object.assign(body.spec, set);
      if (labels) body.metadata.labels = labels;
      if (before && restart && kind === 'Instance') body.spec.restartGeneration++;
      try {
        const after = await (before
          ? request('PUT', pathOf(kind, name), body)
          : request('POST', pathOf(kind), body));
        ledger.noteWrite(kind, before, after);
        const old = Object.fromEntries(Object.keys(set).map((key) => [key, before?.spec[key]]));
        if (before && (labels || !isDeepStrictEqual(old, set)))
          undo.push({ kind, name, set: old, labels: labels && (before.metadata.labels ?? {}) });
        return true;
      } catch (error) {
        if (statusOf(error) === 422) return false;
        if (statusOf(error) !== 409 && statusOf(error) !== 404) throw error;
      }
    }
  }

  async function swap({ names, fields, then }: Extract<Step, { do: 'swap' }>) {
    const found: (Instance | undefined)[] = await Promise.all(names.map((n) => get('Instance', n)));
    const ring = found.filter((one) => one !== undefined);
    for (const [index, one] of ring.entries()) {
      const { spec } = ring[(index + 1) % ring.length];
      const set = Object.fromEntries(fields.map((field) => [field, spec[field]]));
      if (then === 'stop') set.runState = 'Stopped';
      await write({ kind: 'Instance', name: nameOf(one), restart: then === 'restart' }, () => set);
    }
    return true;
  }

  async function revert(restart: boolean) {
    const last = undo.pop();
    if (!last) return false;
    const depth = undo.length;
    const isAccepted = await write({ ...last, restart }, (spec) =>
      'disks' in last.set ? withDisks(spec, last.set.disks as Disk[]) : last.set,
    );
    undo.length = depth;
    return isAccepted;
  }

  async function perform(step: Step): Promise<boolean> {
    switch (step.do) {
      case 'apply':
        return write(step, () => step.set);
      case 'delete': {
        const object = await get(step.kind, step.name);
        if (object) ledger.noteDeletion(step.kind, object);
        await unlessMissing(request('DELETE', pathOf(step.kind, step.name)));
        return true;
      }
      case 'revert':
        return revert(step.restart);
      case 'put-disk':
        return write({ ...step, kind: 'Instance' }, ({ disks }: InstanceSpec) => {
          const old = disks.find(({ name }) => name === step.disk.name);
          const edited = disks.map((one) =>
            one === old ? { ...step.disk, class: old.class } : one,
          );
          return { disks: old ? edited : [...disks, step.disk] };
        });
      case 'drop-disk':
        return write({ ...step, kind: 'Instance' }, (spec: InstanceSpec) =>
          withDisks(
            spec,
            spec.disks.filter((_, index) => index !== step.index % spec.disks.length),
          ),
        );
      case 'swap':
        return swap(step);
    }
  }

  async function view(): Promise<View> {
    const kinds = [
      'Instance',
      'Subnet',
      'AffinityGroup',
      'Sled',
      'InstanceQuota',
      'Secret',
    ] as const;
    const [instances, subnets, groups, sleds, quotas, secrets] = await Promise.all(kinds.map(list));
    const [guests, shares, holds, heldSpace, nextAddresses] = await Promise.all([
      sim.launches(),
      fleet.query(
        `SELECT id AS uid, lost_guest -> 'cpus' AS cpus, lost_guest -> 'memoryMiB' AS "memoryMiB"
         FROM instances WHERE lost_guest IS NOT NULL ORDER BY 1`,
      ),
      fleet.query(
        `SELECT h.instance_id AS uid, s.name AS sled, h.guest_cpus AS cpus,
                h.guest_memory_mib::INT4 AS "memoryMiB"
         FROM holds AS h JOIN sleds AS s ON s.id = h.sled_id ORDER BY 1`,
      ),
      fleet.query(
        `SELECT instance_id AS uid, sled_name AS sled, shared, size_mib::INT4 AS "sizeMiB"
         FROM disks WHERE held ORDER BY id`,
      ),
      fleet.query(`SELECT n.instance_id AS uid, s.name AS subnet, n.ipv4
         FROM interfaces AS n JOIN subnets AS s ON s.id = n.subnet_id WHERE n.next_only ORDER BY 3`),
    ]);
    const objects = { instances, subnets, groups, sleds, quotas, secrets: secrets.map(nameOf) };
    return { ...objects, guests, shares, holds, heldSpace, nextAddresses };
  }

  return { perform, view, holdStops: (holdStops: boolean) => setFaults({ holdStops }) };
}

/** An entry that discardDisks has already stays as it is, however old. */
function withDisks({ disks: old = [], discardDisks = [] }: Partial<InstanceSpec>, disks: Disk[]) {
  const dropped = old
    .map(({ name }) => name)
    .filter((name) => !disks.some((disk) => disk.name === name));
  return { disks, discardDisks: [...new Set([...discardDisks, ...dropped])] };
}
