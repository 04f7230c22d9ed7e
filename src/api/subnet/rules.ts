// What the API server refuses in a Subnet, beyond the form of each field.
import { isBlock, isRange, liesInside } from '../schema/address-fields.js';
import { FAMILIES, type Family } from '../schema/address.js';
import { everyItem, implies, type Rule, say } from '../schema/cel.js';

const hasABlock: Rule = {
  rule: 'has(self.ipv4) || has(self.ipv6)',
  reason: 'FieldValueRequired',
  message: 'set ipv4 (such as 10.0.0.0/24), ipv6 (such as fd00:1::/64) or both',
};

const keepsBridge: Rule = {
  rule: 'has(oldSelf.bridge) ? has(self.bridge) && self.bridge == oldSelf.bridge : !has(self.bridge)',
  fieldPath: '.bridge',
  reason: 'FieldValueForbidden',
  message: 'cannot be added, changed or removed: create another Subnet',
};

/** Routers usually announce such an address. It lies in no block, but on every IPv6 link. */
const IS_LINK_LOCAL = "has(self.ipv6) && isIP(item) && cidr('fe80::/64').containsIP(item)";

function insideTheBlocks(list: 'reserved' | 'fixedOnly' | 'gateways'): Rule {
  const blocksAreValid = FAMILIES.map((family) =>
    implies(`has(self.${family})`, isBlock(family, `self.${family}`)),
  );
  const places = FAMILIES.map(
    (family) => `has(self.${family}) && ${liesInside(`self.${family}`, 'item')}`,
  );
  if (list === 'gateways') places.push(IS_LINK_LOCAL);
  const orLinkLocal = list === 'gateways' ? ', or be link-local (fe80::/64) beside spec.ipv6' : '';
  const advice = `must lie inside spec.ipv4 or spec.ipv6${orLinkLocal}: correct it or remove it`;
  const { rule, ...messages } = everyItem({
    list: `self.${list}`,
    holds: implies([...blocksAreValid, isRange('item')].join(' && '), places.join(' || ')),
    message: `each entry ${advice}`,
    blame: (entry) => say(`%s ${advice}`, entry),
  });
  return { fieldPath: `.${list}`, rule: implies(`has(self.${list})`, rule), ...messages };
}

/** CEL cannot count with addresses. A block's last one changes with each host bit that is masked off. */
function isLastOfBlock(): string {
  const steps = Array.from({ length: 24 }, (_, n) => `'/${n + 8}':'/${n + 9}'`);
  const masked = (length: string): string => `cidr(item + ${length}).masked()`;
  const isHostBit = `cidr(self.ipv4).containsCIDR(${masked('shorter')})`;
  const isSet = `!(${masked('shorter')}.ip() == ${masked('longer')}.ip())`;
  return `{${steps.join(', ')}}.all(shorter, longer, ${implies(isHostBit, isSet)})`;
}

const IS_AN_END = [
  `has(self.ipv4) && ${isBlock('ipv4', 'self.ipv4')} && isIP(item) && cidr(self.ipv4).containsIP(item)`,
  `(ip(item) == cidr(self.ipv4).ip() || ${isLastOfBlock()})`,
].join(' && ');

/** An entry that is stored already passes, so that its Subnet stays editable. */
const gatewaysAreHosts: Rule = {
  fieldPath: '.gateways',
  optionalOldSelf: true,
  rule: `self.gateways.all(item, ${implies(IS_AN_END, 'oldSelf.hasValue() && item in oldSelf.value().gateways')})`,
  message: "none may be the IPv4 block's network or broadcast address: correct it or remove it",
  // The server gives a message no optional `oldSelf`.
  messageExpression: say(
    "%s is the block's network or broadcast address, which no router can have: correct it or remove it",
    `self.gateways.filter(item, ${IS_AN_END})[0]`,
  ),
};

export const SPEC_RULES = [
  hasABlock,
  keepsBridge,
  insideTheBlocks('reserved'),
  insideTheBlocks('fixedOnly'),
  insideTheBlocks('gateways'),
  gatewaysAreHosts,
];

/**
 * A block may only widen. While the operator refuses the previous spec, the measure is the block that
 * it reports in force, if any. So an edit that never took effect can be corrected or taken back.
 */
function keepsBlock(family: Family): Rule[] {
  const [block, previous] = [`self.spec.${family}`, `oldSelf.spec.${family}`];
  const status = `oldSelf.status.${family}`;
  const hadOne = `has(self.spec) && has(oldSelf.spec) && has(${previous})`;
  const isRefused =
    "has(oldSelf.status) && has(oldSelf.status.conditions) && oldSelf.status.conditions.exists(c, c.type == 'Ready' && c.status == 'False')";
  const noneInForce = `(${isRefused} && !has(${status}))`;
  const inForce = `(${isRefused} && has(${status}) && has(${status}.block) && isCIDR(${status}.block) ? ${status}.block : ${previous})`;
  const contains = (other: string): string => `cidr(${block}).containsCIDR(${other})`;
  const change = 'cannot change once set, except to a wider block that contains it';
  const fieldPath = `.spec.${family}`;
  return [
    {
      rule: implies(hadOne, `has(${block}) || ${noneInForce}`),
      fieldPath,
      reason: 'FieldValueForbidden',
      message: 'cannot be removed once set: create another Subnet',
      messageExpression: say(
        'cannot be removed once set: keep %s, or create another Subnet',
        inForce,
      ),
    },
    {
      rule: implies(
        `${hadOne} && has(${block}) && ${isBlock(family, block)} && isCIDR(${previous})`,
        `${contains(previous)} || ${noneInForce} || ${contains(inForce)}`,
      ),
      fieldPath,
      message: `${change}: create another Subnet`,
      messageExpression: say(`${change}: keep %s, or create another Subnet`, inForce),
    },
  ];
}

export const OBJECT_RULES = FAMILIES.flatMap(keepsBlock);
