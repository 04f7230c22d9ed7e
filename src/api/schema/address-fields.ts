// Fields that hold addresses, blocks and ranges, and the CEL that judges them.
import { z } from 'zod';
import { ADDRESS_BITS, FAMILIES, type Family } from './address.js';
import { bind, implies, type Rule, rules, say } from './cel.js';

// The longest address has 45 characters. The slack lets one with a prefix reach a rule's advice.
const MAX_LENGTH = 64;

const FAMILY_FACTS = {
  ipv4: {
    name: 'IPv4',
    version: 4,
    address: '10.0.0.9',
    block: '10.0.0.0/24',
    prefix: { min: 8, max: 29 },
    unusable: {
      '0.0.0.0/8': 'unspecified',
      '127.0.0.0/8': 'loopback',
      '224.0.0.0/4': 'multicast',
    },
  },
  ipv6: {
    name: 'IPv6',
    version: 6,
    address: 'fd00:1::9',
    block: 'fd00:1::/64',
    prefix: { min: 48, max: 124 },
    unusable: { '::/8': 'loopback, IPv4-mapped', 'ff00::/8': 'multicast' },
  },
} as const;

export function isBlock(family: Family, text: string): string {
  return `isCIDR(${text}) && cidr(${text}).ip().family() == ${FAMILY_FACTS[family].version}`;
}

/** An address that the operator wrote. */
export const ReportedAddress = z.string().max(MAX_LENGTH);

export const AnyAddress = ReportedAddress.meta(
  rules({
    rule: 'isIP(self)',
    message: 'must be an address with no prefix length, such as 10.0.0.1 or fd00:1::1',
  }),
);

export function addressOf(family: Family): z.ZodString {
  const { name, version, address } = FAMILY_FACTS[family];
  const message = `must be an ${name} address with no prefix length`;
  const example = `isCIDR(self) && cidr(self).ip().family() == ${version} ? string(cidr(self).ip()) : '${address}'`;
  return ReportedAddress.meta(
    rules({
      rule: `isIP(self) && ip(self).family() == ${version}`,
      message: `${message}, such as ${address}`,
      messageExpression: say(`${message}, such as %s`, example),
    }),
  );
}

const startsAtItsFirstAddress: Rule = {
  rule: implies('isCIDR(self)', 'cidr(self) == cidr(self).masked()'),
  message: 'a CIDR block must start at its first address',
  messageExpression: say(
    'a CIDR block must start at its first address: write %s',
    'string(cidr(self).masked())',
  ),
};

export function blockOf(family: Family): z.ZodString {
  const { name, block, prefix, unusable } = FAMILY_FACTS[family];
  const wellFormed = isBlock(family, 'self');
  const length = 'cidr(self).prefixLength()';
  const usable = Object.keys(unusable).map((other) => `!cidr('${other}').containsCIDR(self)`);
  const avoid = Object.entries(unusable).map(([other, use]) => `${other} (${use})`);
  const notMapped = family === 'ipv6' ? ', and not IPv4-mapped' : '';
  return ReportedAddress.meta(
    rules(
      { rule: wellFormed, message: `must be an ${name} CIDR block, such as ${block}${notMapped}` },
      startsAtItsFirstAddress,
      {
        rule: implies(wellFormed, `${length} >= ${prefix.min} && ${length} <= ${prefix.max}`),
        message: `must have a prefix length from /${prefix.min} to /${prefix.max}`,
      },
      {
        rule: implies(wellFormed, usable.join(' && ')),
        message: `must be a block that guests can use, such as ${block}: stay out of ${avoid.join(', ')}`,
      },
    ),
  );
}

// A single address counts as both ends of its range. `split` would be simpler, but the API server
// cannot bound the cost of what it returns.
const firstOf = (range: string): string => `${range}.find('^[^-]*')`;
const lastOf = (range: string): string => `${range}.substring(${range}.indexOf('-') + 1)`;
const hasTwoEnds = (range: string): string => `isIP(${firstOf(range)}) && isIP(${lastOf(range)})`;
const isOneFamily = (range: string): string =>
  `ip(${firstOf(range)}).family() == ip(${lastOf(range)}).family()`;

/** Whether an address, range or CIDR block that passed `isRange` lies wholly in `block`. */
export function liesInside(block: string, range: string): string {
  const inside = (test: string, part: string): string => `cidr(${block}).${test}(${part})`;
  const ends = `${inside('containsIP', firstOf(range))} && ${inside('containsIP', lastOf(range))}`;
  return `(isCIDR(${range}) ? ${inside('containsCIDR', range)} : ${ends})`;
}

export function isRange(text: string): string {
  return `(isCIDR(${text}) || ${hasTwoEnds(text)} && ${isOneFamily(text)})`;
}

const [FIRST, LAST] = [firstOf('self'), lastOf('self')];

/**
 * CEL cannot order addresses, but it can mask them. A range runs backwards if, at the bit where its
 * ends part, the first has a one and the last a zero. That is the bit whose inclusion changes the
 * first end's prefix, and leaves the last end's equal to what the first's was.
 */
function runsBackwards(family: Family): string {
  // Spelled out, because the server cannot bound the cost of a string made from a number.
  const steps = Array.from({ length: ADDRESS_BITS[family] }, (_, n) => `'/${n}':'/${n + 1}'`);
  const prefix = (end: string, length: string): string => `cidr(${end} + ${length}).masked().ip()`;
  // The server cannot bound the cost of `!=` between addresses, though it can that of `==`.
  const partHere = `${prefix('last', 'longer')} == shared && !(${prefix('first', 'longer')} == shared)`;
  const test = bind('shared', prefix('first', 'shorter'), partHere);
  return `ip(first).family() == ${FAMILY_FACTS[family].version} && {${steps.join(', ')}}.exists(shorter, longer, ${test})`;
}

const runsForwards = bind(
  'first',
  FIRST,
  bind('last', LAST, `!(${FAMILIES.map(runsBackwards).join(' || ')})`),
);
const isDashed = `self.contains('-') && ${hasTwoEnds('self')}`;

export const AddressRange = z
  .string()
  .max(96)
  .meta(
    rules(
      {
        rule: `isCIDR(self) || ${hasTwoEnds('self')}`,
        message:
          'must be an address, a range such as 10.0.0.20-10.0.0.29 (with no spaces), or a CIDR block',
      },
      startsAtItsFirstAddress,
      {
        rule: implies(isDashed, isOneFamily('self')),
        message: 'a range cannot mix IPv4 and IPv6: write one for each family',
      },
      {
        rule: implies(`${isDashed} && ${isOneFamily('self')}`, runsForwards),
        message: 'a range must start at its lower address',
        messageExpression: say('a range must start at its lower address: write %s-%s', LAST, FIRST),
      },
    ),
  );
