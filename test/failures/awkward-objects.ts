// Objects that differ from a valid one in one field, which is pushed to an edge of its schema.
import fc from 'fast-check';
import { objectSchema } from '../../scripts/api/crd.js';
import type { Kind } from '../../src/api/kinds.js';

export interface AwkwardObject {
  readonly labels: Record<string, string>;
  readonly annotations: Record<string, string>;
  readonly nameLength: number;
  readonly spec: any;
}

const CHARACTERS = ['\ud83d', '🛷', '\uFEFF', '\n', '"', '\\', '%', '/', '=', ',', 'é', '0', 'a'];
const WORDS = [
  '',
  '.',
  '..',
  'null',
  'NULL',
  'constructor',
  '__proto__',
  '1e9',
  '8Ei',
  '1Pi',
  '::',
];
const LONG_KEY = `${'a.'.repeat(126)}a/${'b'.repeat(63)}`;
const KEYS = ['constructor', 'toString', 'length', '0', LONG_KEY, 'sledyard.io/fenced'];

function strings(node: any, valid = 'a'): fc.Arbitrary<string> {
  const longest = Math.min(node.maxLength ?? 64, 32_768);
  const insert = (text: string, at: number) => valid.slice(0, at) + text + valid.slice(at);
  // No column of the database takes a NUL, so it gets half of the tries.
  const character = fc.oneof(fc.constant('\0'), fc.constantFrom(...CHARACTERS));
  const place = fc.nat(valid.length);
  const fill = (one: string) => one.repeat(Math.max(0, longest - valid.length));
  return fc.oneof(
    fc.constantFrom(...WORDS, ...(node.enum ?? [])),
    fc.tuple(character, place).map(([one, at]) => insert(one, at)),
    fc.tuple(character, place).map(([one, at]) => insert(fill(one), at)),
  );
}

/** Another item like this one, that a rule against duplicates lets in. */
function sibling(item: any, index: number): any {
  if (typeof item === 'string')
    return /^[a-z]+$/.test(item) ? `${item.padEnd(60, 'x')}${index}` : item;
  return item?.name ? { ...item, name: sibling(item.name, index) } : item;
}

function edges(node: any, valid: any): fc.Arbitrary<unknown> {
  const { type, maxItems = 1 } = node;
  const [minimum, maximum] = [Number(node.minimum ?? 0), Number(node.maximum ?? 1)];
  if (type === 'boolean') return fc.boolean();
  if (type === 'integer')
    return fc.constantFrom(minimum, maximum, minimum - 1, maximum + 1, 2 ** 31);
  if (type === 'array')
    return fc.constantFrom(
      [],
      Array.from({ length: maxItems }, (_, n) => sibling(valid?.[0] ?? 'a', n)),
    );
  if (node.properties) return fc.constantFrom({}, undefined);
  if (type === 'object')
    return fc.dictionary(fc.constantFrom(...KEYS), strings(node.additionalProperties));
  return fc.oneof(
    { weight: 8, arbitrary: strings(node, valid?.toString()) },
    fc.constantFrom(0, 2 ** 40),
  );
}

/** `valid`, with one part at an edge: an arbitrary for each part, however deep. */
function withEdge(node: any, valid: any): fc.Arbitrary<unknown>[] {
  const children: [string | number, any][] = node.items
    ? [[0, node.items]]
    : Object.entries(node.properties ?? {});
  const put = (key: string | number, value: unknown) =>
    Object.assign(structuredClone(valid ?? (node.items ? [] : {})), { [key]: value });
  const deeper = children.flatMap(([key, child]) =>
    withEdge(child, valid?.[key]).map((part) => part.map((value) => put(key, value))),
  );
  return [edges(node, valid), ...deeper];
}

/** The fields in `fixed` are left as they are. */
export function awkwardObjects(kind: Kind, valid: object, fixed: object = {}) {
  const { spec: node }: any = objectSchema(kind).properties;
  const specs = (from: unknown) => fc.oneof(...withEdge(node, from).slice(1));
  const text = fc.constantFrom('', 'null', 'true', 'a'.repeat(63));
  return fc.record<AwkwardObject>({
    labels: fc.dictionary(fc.constantFrom(...KEYS), text, { maxKeys: 2 }),
    annotations: fc.dictionary(fc.constantFrom(...KEYS), strings({}), { maxKeys: 2 }),
    nameLength: fc.constantFrom(0, 64, 253),
    spec: specs(valid).map((spec: any) => ({ ...spec, ...fixed })),
  });
}

/** The schema as a more lenient CRD would have it: only the types and the required fields are left. */
export function withoutRules(schema: object): object {
  const rule = /^(x-kubernetes-validations|enum|(max|min)(imum|Length|Items|Properties))$/;
  const { properties }: any = schema;
  const spec = JSON.stringify(properties.spec, (key, value) =>
    rule.test(key) ? undefined : value,
  );
  return { type: 'object', properties: { ...properties, spec: JSON.parse(spec) } };
}
