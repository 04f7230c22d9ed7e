import { times, type Case, type Edit } from './admission.js';

const IPV4 = { ipv4: '10.0.0.0/26' };
const IPV6 = { ipv6: 'fd00:1::/64' };
const BOTH = { ...IPV4, ...IPV6 };

const block = (family: string, text: string, ...says: string[]): Case => [
  `${family}: ${text}`,
  { [family]: text },
  ...(says.length > 0 ? [`spec.${family}`, ...says] : []),
];
const reserving = (entry: string, ...says: string[]): Case => [
  `reserving ${entry}`,
  { ...BOTH, reserved: ['10.0.0.6', entry] },
  ...(says.length > 0 ? ['spec.reserved', ...says] : []),
];

const longAddress = (last: number): string => `fd00:0001:0000:0000:ffff:ffff:255.255.255.${last}`;
const OUTSIDE = 'must lie inside spec.ipv4 or spec.ipv6';

// prettier-ignore
export const SUBNET_CASES: Case[] = [
  ['every field at once', { ...BOTH, reserved: ['10.0.0.10', '10.0.0.20-10.0.0.29', 'fd00:1::/100'], gateways: ['10.0.0.1'], dnsServers: ['10.0.0.2'] }],
  ['the costliest list of ranges', { ...BOTH, reserved: times(100, (n) => `${longAddress(100 + n)}-${longAddress(255)}`) }],
  ['101 reserved entries', { ...IPV4, reserved: times(101, () => '10.0.0.9') }, 'spec.reserved', 'at most 100'],
  ['a missing spec', undefined, 'add a spec, such as {ipv4: 10.0.0.0/24}'],
  ['no block', {}, 'set ipv4 (such as 10.0.0.0/24), ipv6'],

  block('ipv4', '10.0.0.0/8'),
  block('ipv4', '10.0.0.8/29'),
  block('ipv4', '10.0.0.5/24', 'write 10.0.0.0/24'),
  block('ipv4', '10.0.0.0/7', 'from /8 to /29'),
  block('ipv4', '10.0.0.0/30', 'from /8 to /29'),
  ...['10.0.0.0', '010.0.0.0/24', '10.0.0.0/33', 'fd00::/64', ''].map((text) => block('ipv4', text, 'must be an IPv4 CIDR block')),
  ...['127.0.0.0/24', '239.1.0.0/16', '0.0.0.0/8'].map((text) => block('ipv4', text, 'a block that guests can use')),
  block('ipv6', 'FD00:0:0::/48'),
  block('ipv6', 'fd00::10/124'),
  block('ipv6', 'fd00::5/64', 'write fd00::/64'),
  block('ipv6', 'fd00::/47', 'from /48 to /124'),
  block('ipv6', 'fd00::/125', 'from /48 to /124'),
  block('ipv6', '10.0.0.0/24', 'must be an IPv6 CIDR block'),
  block('ipv6', '::ffff:10.0.0.0/120', 'not IPv4-mapped'),
  ...['ff02::/64', '::/64', '::/124'].map((text) => block('ipv6', text, 'a block that guests can use')),

  ...['10.0.0.0/26', '10.0.0.9-10.0.0.9', '10.0.0.9-10.0.0.10', 'fd00:1::f-FD00:1::10'].map((entry) => reserving(entry)),
  ...['10.0.0.64', '10.0.0.60-10.0.0.70', '10.0.0.0/25', 'fd00:2::1'].map((entry) => reserving(entry, `${entry} ${OUTSIDE}`)),
  ...['10.0.0.20-29', '10.0.0.7 - 10.0.0.9', '10.0.0.7-', '10.0.0.7-10.0.0.8-10.0.0.9', 'gateway'].map((entry) => reserving(entry, 'a range such as')),
  reserving('10.0.0.10-10.0.0.9', 'write 10.0.0.9-10.0.0.10'),
  reserving('fd00:1::1:0-fd00:1::ffff', 'write fd00:1::ffff-fd00:1::1:0'),
  reserving('10.0.0.9-fd00:1::9', 'cannot mix IPv4 and IPv6'),
  reserving('10.0.0.9/29', 'write 10.0.0.8/29'),
  ['reserving from a family with no block', { ...IPV4, reserved: ['fd00:1::9'] }, OUTSIDE],
  ['a bad block, without blaming the entries', { ipv4: 'ten', reserved: ['10.0.0.9'] }, 'must be an IPv4 CIDR block'],

  ['a gateway of each family', { ...BOTH, gateways: ['10.0.0.1', 'fd00:1::1'] }],
  ['a gateway outside the blocks', { ...BOTH, gateways: ['10.0.1.1'] }, 'spec.gateways', `10.0.1.1 ${OUTSIDE}`],
  ...['10.0.0.0', '10.0.0.63'].map((gateway): Case => [`the gateway ${gateway}`, { ...IPV4, gateways: [gateway] }, 'spec.gateways', `${gateway} is the block's network or broadcast address`]),
  ['gateways that only look like the ends of a block', { ipv4: '10.0.0.0/8', gateways: ['10.0.0.255', '10.0.1.0', '10.127.255.255', '10.255.255.254'] }],
  ['the last address of a /8 as a gateway', { ipv4: '10.0.0.0/8', gateways: ['10.255.255.255'] }, 'broadcast'],
  ['a link-local IPv6 gateway', { ...BOTH, gateways: ['10.0.0.1', 'fe80::1'] }],
  ['a link-local gateway without an IPv6 block', { ...IPV4, gateways: ['fe80::1'] }, 'spec.gateways', `fe80::1 ${OUTSIDE}`],
  ['a link-local IPv4 gateway', { ...BOTH, gateways: ['169.254.0.1'] }, 'spec.gateways', OUTSIDE],
  ['addresses that go only to those who ask', { ...BOTH, fixedOnly: ['10.0.0.6', '10.0.0.8/29', 'fd00:1::10-fd00:1::20'] }],
  ['such an address outside the blocks', { ...IPV4, fixedOnly: ['10.0.1.6'] }, 'spec.fixedOnly', `10.0.1.6 ${OUTSIDE}`],
  ['a gateway with a prefix', { ...IPV4, gateways: ['10.0.0.1/26'] }, 'spec.gateways[0]', 'no prefix length'],
  ['DNS servers outside the blocks', { ...IPV4, dnsServers: ['192.0.2.53', '2001:db8::53'] }],
  ['a DNS server by name', { ...IPV4, dnsServers: ['dns.example'] }, 'spec.dnsServers[0]', 'must be an address'],
];

// prettier-ignore
export const SUBNET_EDITS: Edit[] = [
  ['adding IPv6', IPV4, BOTH],
  ['adding IPv4', IPV6, BOTH],
  ['another spelling of a block', IPV6, { ipv6: 'FD00:0001:0::/64' }],
  ['other reserved addresses', { ...IPV4, reserved: ['10.0.0.9'] }, { ...IPV4, reserved: ['10.0.0.10'] }],
  ['a wider IPv4 block', IPV4, { ipv4: '10.0.0.0/24' }],
  ['a wider IPv6 block that starts lower', IPV6, { ipv6: 'fd00:1::/48' }],
  ['a narrower IPv4 block', IPV4, { ipv4: '10.0.0.0/27' }, 'spec.ipv4', 'keep 10.0.0.0/26, or create another Subnet'],
  ['a wider block elsewhere', IPV4, { ipv4: '10.0.1.0/24' }, 'spec.ipv4', 'a wider block that contains it'],
  ['adding the broadcast address as a gateway', IPV4, { ...IPV4, gateways: ['10.0.0.63'] }, 'spec.gateways', 'broadcast'],
  ['another IPv6 block', IPV6, { ipv6: 'fd00:2::/64' }, 'spec.ipv6', 'cannot change once set'],
  ['removing IPv4', BOTH, IPV6, 'spec.ipv4', 'cannot be removed once set'],
  ['removing IPv6', BOTH, IPV4, 'spec.ipv6', 'cannot be removed once set'],
];
