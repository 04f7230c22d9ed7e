// IP addresses as exact integers. The spellings are those of the API server's `ip()` and `cidr()`.
import ipaddr from 'ipaddr.js';
import { InvalidValue } from './invalid-value.js';

export const FAMILIES = ['ipv4', 'ipv6'] as const;
export type Family = (typeof FAMILIES)[number];

export const ADDRESS_BITS: Record<Family, number> = { ipv4: 32, ipv6: 128 };

export interface Address {
  family: Family;
  value: bigint;
}

/** Both ends are included. */
export interface Range {
  first: bigint;
  last: bigint;
}

/** ipaddr.js alone would also take `10.1`, octal, hexadecimal and zones. */
function toBytes(text: string): number[] | undefined {
  if (ipaddr.IPv4.isValidFourPartDecimal(text)) return ipaddr.IPv4.parse(text).toByteArray();

  // ipaddr.js reads `::1.2.3.4` as `::ffff:1.2.3.4`, so a dotted tail is parsed on its own.
  const tailStart = text.lastIndexOf(':') + 1;
  const tail = text.slice(tailStart);
  const dotted = ipaddr.IPv4.isValidFourPartDecimal(tail);
  const groups = dotted ? `${text.slice(0, tailStart)}0:0` : text;
  if (!/^[0-9a-f:]+$/i.test(groups) || !ipaddr.IPv6.isValid(groups)) return undefined;
  const bytes = ipaddr.IPv6.parse(groups).toByteArray();
  return dotted ? [...bytes.slice(0, 12), ...ipaddr.IPv4.parse(tail).toByteArray()] : bytes;
}

export function parseAddress(text: string): Address {
  const bytes = toBytes(text);
  if (!bytes) throw new InvalidValue(`"${text}" is not an IP address`);
  return {
    family: bytes.length === 4 ? 'ipv4' : 'ipv6',
    value: bytes.reduce((value, byte) => (value << 8n) | BigInt(byte), 0n),
  };
}

/** The canonical spelling: dotted decimal, or that of RFC 5952. */
export function formatAddress(family: Family, value: bigint): string {
  const bits = ADDRESS_BITS[family];
  if (BigInt.asUintN(bits, value) !== value) throw new Error(`${value} is no ${family} address`);
  const bytes = Array.from({ length: bits / 8 }, (_, index) =>
    Number((value >> BigInt(bits - 8 * (index + 1))) & 0xffn),
  );
  return family === 'ipv4' ? bytes.join('.') : new ipaddr.IPv6(bytes).toRFC5952String();
}

function parseBlock(address: string, prefixLength: number): Range & { family: Family } {
  const { family, value } = parseAddress(address);
  const hostBits = ADDRESS_BITS[family] - prefixLength;
  if (hostBits < 0) throw new InvalidValue(`/${prefixLength} is too long a prefix for ${address}`);
  const hostMask = (1n << BigInt(hostBits)) - 1n;
  return { family, first: value & ~hostMask, last: value | hostMask };
}

/** Reads an address, `first-last`, or a CIDR block. */
export function parseRange(text: string): Range & { family: Family } {
  const [, address, prefixLength] = /^(.+)\/(0|[1-9][0-9]{0,2})$/.exec(text) ?? [];
  if (address !== undefined) return parseBlock(address, Number(prefixLength));

  const dash = text.indexOf('-');
  const first = parseAddress(dash < 0 ? text : text.slice(0, dash));
  const last = parseAddress(text.slice(dash + 1));
  if (first.family !== last.family) throw new InvalidValue(`"${text}" mixes IPv4 and IPv6`);
  if (first.value > last.value) throw new InvalidValue(`"${text}" ends before it starts`);
  return { family: first.family, first: first.value, last: last.value };
}
