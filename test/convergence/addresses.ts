// The manual's rules for addresses. All blocks lie in 10.0.0.0/24.
import { type Instance, isDeleting, named, nameOf, type Nic, type Subnet } from './objects.js';
import type { View } from './world.js';

function addressesOf(block: string): string[] {
  const [first = 0, prefix = 32] = block.replace('10.0.0.', '').split('/').map(Number);
  return Array.from({ length: 2 ** (32 - prefix) }, (_, n) => `10.0.0.${first + n}`);
}

function allowedIn({ spec }: Subnet): string[] {
  const hosts = addressesOf(spec.ipv4).slice(5, -1);
  return hosts.filter((address) => !spec.reserved?.includes(address));
}

export const nicsOf = ({ status }: Instance): Required<Nic>[] => status.networkInterfaces ?? [];

/** With those that are held for its restart. */
export function heldBy(view: View, instance: Instance): Required<Nic>[] {
  return [
    ...nicsOf(instance),
    ...view.nextAddresses.filter(({ uid }) => uid === instance.metadata.uid),
  ];
}

export function holderOf(view: View, { subnet, ipv4 }: Nic): Instance | undefined {
  return view.instances.find((one) =>
    heldBy(view, one).some((held) => held.subnet === subnet && held.ipv4 === ipv4),
  );
}

/** Whether another Subnet's block is in force where this one's spec asks to be. */
export function overlaps(view: View, subnet: Subnet): boolean {
  const wanted = addressesOf(subnet.spec.ipv4);
  return view.subnets.some((other) => {
    const block = other !== subnet && other.status.ipv4?.block;
    return block && addressesOf(block).some((address) => wanted.includes(address));
  });
}

export function satisfies(wanted: Nic[], held: Nic[]): boolean {
  return (
    wanted.length === held.length &&
    wanted.every(
      ({ subnet, ipv4 }, n) => subnet === held[n].subnet && (ipv4 ?? held[n].ipv4) === held[n].ipv4,
    )
  );
}

export function missingSubnets(view: View, { spec }: Instance): string[] {
  return spec.networkInterfaces.map(({ subnet }) => subnet).filter((n) => !named(view.subnets, n));
}

function subnetsOf(view: View, { spec }: Instance): Subnet[] {
  return view.subnets.filter((one) => spec.networkInterfaces.some((n) => n.subnet === nameOf(one)));
}

export function closedSubnets(view: View, instance: Instance): string[] {
  return subnetsOf(view, instance)
    .filter((subnet) => isDeleting(subnet) || overlaps(view, subnet))
    .map(nameOf);
}

export function takenAddresses(view: View, instance: Instance): string[] {
  return instance.spec.networkInterfaces
    .filter((nic) => (holderOf(view, nic) ?? instance) !== instance)
    .map(({ ipv4 }) => ipv4!);
}

/** An address that the instance has stays its own, even if it is reserved later. */
export function forbiddenAddresses(view: View, instance: Instance): string[] {
  return instance.spec.networkInterfaces.flatMap((nic) => {
    const subnet = named(view.subnets, nic.subnet);
    if (!subnet || !nic.ipv4 || holderOf(view, nic) === instance) return [];
    return allowedIn(subnet).includes(nic.ipv4) ? [] : nic.ipv4;
  });
}

export function exhaustedSubnets(view: View, instance: Instance): string[] {
  const asked = view.instances.flatMap(({ spec }) => spec.networkInterfaces);
  const isExhausted = (one: Subnet) => {
    const subnet = nameOf(one);
    const free = allowedIn(one).filter(
      (ipv4) =>
        !one.spec.fixedOnly?.includes(ipv4) &&
        !asked.some((nic) => nic.subnet === subnet && nic.ipv4 === ipv4) &&
        !holderOf(view, { subnet, ipv4 }),
    );
    const wanted = instance.spec.networkInterfaces.filter((nic) => nic.subnet === subnet);
    const spare = nicsOf(instance).filter(
      (held) => held.subnet === subnet && !wanted.some(({ ipv4 }) => ipv4 === held.ipv4),
    );
    return wanted.filter(({ ipv4 }) => !ipv4).length > free.length + spare.length;
  };
  return subnetsOf(view, instance).filter(isExhausted).map(nameOf);
}
