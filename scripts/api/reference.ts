// Renders the API reference from the same schemas that the API server enforces.
import { stringify } from 'yaml';
import { z } from 'zod';
import { RULES_KEY } from '../../src/api/schema/cel.js';
import { Condition } from '../../src/api/schema/conditions.js';
import { objectSchema, toOpenApi, type JsonSchema } from './crd.js';
import type { Kind } from '../../src/api/kinds.js';
import { GROUP, VERSION } from '../../src/api/schema/meta.js';

interface Field {
  path: string;
  schema: JsonSchema;
  required: boolean;
}

const Rules = z.array(z.object({ message: z.string(), fieldPath: z.string().default('') }));

const code = (text: string): string => `\`${text}\``;

/** The schema of a list's items or a map's values. */
function elementOf(schema: JsonSchema): JsonSchema | undefined {
  const element = schema.items ?? schema.additionalProperties;
  return typeof element === 'object' && !Array.isArray(element) ? element : undefined;
}

/** Every field below `parent`, depth first. Conditions have a section of their own. */
function fieldsOf(parent: JsonSchema, prefix = ''): Field[] {
  return Object.entries(parent.properties ?? {}).flatMap(([name, schema]) => {
    if (typeof schema === 'boolean') return [];
    const path = prefix + name;
    const field = { path, schema, required: parent.required?.includes(name) ?? false };
    if (path === 'status.conditions') return [field];
    const element = elementOf(schema);
    return [field, ...(element ? fieldsOf(element, `${path}[].`) : fieldsOf(schema, `${path}.`))];
  });
}

function typeOf(schema: JsonSchema): string {
  if (schema.enum) return schema.enum.map((value) => code(String(value))).join(', ');
  if (schema['x-kubernetes-int-or-string']) return '[size](#sizes)';
  if (schema.format === 'date-time') return 'time';
  if (schema.maxItems) return `list of up to ${schema.maxItems}`;
  if (schema.maxProperties) return `map of up to ${schema.maxProperties}`;
  if (schema.maxLength) return `string of up to ${schema.maxLength}`;
  const { minimum = -1, maximum = Number.MAX_SAFE_INTEGER } = schema;
  if (maximum < Number.MAX_SAFE_INTEGER) return `integer, ${minimum} to ${maximum}`;
  return minimum >= 0 ? `integer, ${minimum} or more` : String(schema.type);
}

function defaultOf({ schema, required }: Field): string {
  if (schema.default !== undefined) return code(JSON.stringify(schema.default));
  return required ? 'required' : '';
}

function table(header: string[], rows: string[][]): string {
  return [header, header.map(() => '---'), ...rows].map((row) => `|${row.join('|')}|`).join('\n');
}

function specTable(fields: Field[]): string {
  const rows = fields.map((field) => [
    code(field.path),
    typeOf(field.schema),
    defaultOf(field),
    field.schema.description ?? '',
  ]);
  return table(['Field', 'Type', 'Default', 'Meaning'], rows);
}

function statusTable(fields: Field[]): string {
  const rows = fields.map(({ path, schema }) => [
    code(path),
    schema.type === 'string' && !schema.enum && !schema.format ? 'string' : typeOf(schema),
    schema.description ?? '',
  ]);
  return table(['Field', 'Type', 'Meaning'], rows);
}

function rulesTable(kind: Kind, fields: Field[]): string {
  const rulesOf = (path: string, schema?: JsonSchema): string[][] =>
    Rules.parse(schema?.[RULES_KEY] ?? []).map((rule) => [
      code(path + rule.fieldPath),
      rule.message,
    ]);
  const rows = fields.flatMap(({ path, schema }) => [
    ...rulesOf(path, schema),
    ...rulesOf(`${path}[]`, elementOf(schema)),
  ]);
  for (const { fieldPath = '', message } of kind.rules ?? [])
    rows.push([code(fieldPath.slice(1)), message]);
  const fieldNames = new Set(rows.map(([field]) => field));
  const grouped = [...fieldNames].flatMap((name) => rows.filter(([field]) => field === name));
  return table(['Field', 'Rule'], grouped);
}

function kindSection(kind: Kind): string[] {
  const fields = fieldsOf(objectSchema(kind));
  const under = (prefix: string): Field[] => fields.filter(({ path }) => path.startsWith(prefix));
  const example = {
    apiVersion: `${kind.group}/${kind.version}`,
    kind: kind.kind,
    metadata: { name: 'example' },
    spec: kind.minimalSpec,
  };
  return [
    `## ${kind.kind}`,
    kind.description,
    `\`\`\`yaml\n${stringify(example)}\`\`\``,
    `### ${kind.kind} spec`,
    specTable(under('spec.')),
    `### ${kind.kind} rules`,
    rulesTable(kind, under('spec')),
    `### ${kind.kind} status`,
    statusTable(under('status.')),
  ];
}

function overview(kinds: Kind[]): string {
  const rows = kinds.map((kind) => [
    `[${kind.kind}](#${kind.kind.toLowerCase()})`,
    kind.namespaced ? 'namespace' : 'cluster',
    kind.shortNames.map(code).join(', '),
    kind.selectableFields.map(code).join(', '),
  ]);
  return table(['Kind', 'Scope', 'Short name', 'Fields for `--field-selector`'], rows);
}

const INTRODUCTION = `The kinds of ${code(`${GROUP}/${VERSION}`)}. \`kubectl get sledyard -A\` lists the objects of all of
them, and \`kubectl explain instance.spec\` shows the descriptions on this page.`;

const REFUSALS = `The API server refuses an object that breaks a type, a limit or a rule below, and names the fix. What
depends on other objects, such as a missing subnet or a full fleet, shows as a condition instead.`;

const SIZES = `A size is a Kubernetes quantity with no exponent, rounded up to a MiB. \`4Gi\`, \`4096Mi\`, \`4194304Ki\`
and \`4294967296\` are equal, and \`1.5Gi\` and \`4G\` are valid. \`4GB\`, \`4gi\`, \`500m\` and \`4e9\` are
refused. So is \`4096\`, which counts bytes and is below every minimum.`;

export function apiReference(kinds: Kind[]): string {
  return [
    '# API reference',
    INTRODUCTION,
    overview(kinds),
    REFUSALS,
    ...kinds.flatMap(kindSection),
    '## Sizes',
    SIZES,
    '## Conditions',
    'Each entry of `status.conditions` has these fields.',
    statusTable(fieldsOf(toOpenApi(Condition))),
  ].join('\n\n');
}
