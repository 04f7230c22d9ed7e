// The chart's generated files.
import { stringify } from 'yaml';
import { z } from 'zod';
import type { Kind } from '../../src/api/kinds.js';
import { Values } from './values.js';

/** The parts of a JSON schema that are shown. A setting has a default, and a group has none. */
const Node = z.object({
  default: z.unknown().optional(),
  description: z.string().default(''),
  enum: z.array(z.string()).optional(),
  properties: z.record(z.string(), z.unknown()).default({}),
});
type Node = z.infer<typeof Node>;

const COMMENT_LINES = /\S.{0,89}(?=\s|$)/g;

export function valuesSchema(): object {
  return z.toJSONSchema(Values, { target: 'draft-7' });
}

function childrenOf(schema: unknown): [name: string, node: Node][] {
  const { properties } = Node.parse(schema);
  return Object.entries(properties).map(([name, child]) => [name, Node.parse(child)]);
}

function meaningOf({ description, enum: choices }: Node): string {
  const quoted = choices?.map((choice) => `\`${choice}\``);
  return quoted ? `${description} One of ${quoted.join(', ')}.` : description;
}

function yamlLines([name, node]: [string, Node]): string[] {
  if (node.default === undefined) {
    const inner = childrenOf(node).flatMap(yamlLines);
    return [`${name}:`, ...inner.map((line) => `  ${line}`)];
  }
  const comment = meaningOf(node).match(COMMENT_LINES) ?? [];
  const setting = stringify({ [name]: node.default }, { version: '1.1' });
  return [...comment.map((line) => `# ${line}`), ...setting.trimEnd().split('\n')];
}

export function valuesYaml(): string {
  const sections = childrenOf(valuesSchema()).map((child) => yamlLines(child).join('\n'));
  return `${sections.join('\n\n')}\n`;
}

function rowsOf(path: string, node: Node): string[] {
  return node.default === undefined
    ? childrenOf(node).flatMap(([name, child]) => rowsOf(`${path}.${name}`, child))
    : [`| \`${path}\` | \`${JSON.stringify(node.default)}\` | ${meaningOf(node)} |`];
}

export function valuesReference(): string {
  const sections = childrenOf(valuesSchema()).map(([name, node]) =>
    [`## ${name}\n`, '| Value | Default | Meaning |', '|-|-|-|', ...rowsOf(name, node)].join('\n'),
  );
  const lead =
    'Helm refuses a value that is not listed here. [Installing](install.md) shows them in use.';
  return ['# Chart values', lead, ...sections].join('\n\n');
}

/** Helm never upgrades what is in a chart's crds/, so the CRDs are templates that it keeps. */
export function crdTemplate(crd: unknown, toYaml: (object: unknown) => string): string {
  const { metadata, ...rest } = z.looseObject({ metadata: z.looseObject({}) }).parse(crd);
  const { spec, ...head } = rest;
  const annotations = { 'helm.sh/resource-policy': 'keep' };
  const yaml = toYaml({ ...head, metadata: { ...metadata, annotations }, spec });
  // A CEL rule or a description may hold what a template takes for an action.
  return `{{- if .Values.crds.enabled }}\n${yaml.replaceAll('{{', '{{ "{{" }}')}{{- end }}\n`;
}

/** Named templates that list the kinds' resources, for the chart's roles to include. */
export function kindLists(kinds: readonly Kind[]): string {
  const lists = {
    all: kinds.map(({ plural }) => plural),
    statuses: kinds.map(({ plural }) => `${plural}/status`),
    withFinalizer: kinds.filter((kind) => kind.hasFinalizer).map(({ plural }) => plural),
    forTenants: kinds.filter((kind) => kind.tenantAccess === 'write').map(({ plural }) => plural),
    readOnly: kinds.filter((kind) => kind.tenantAccess === 'read').map(({ plural }) => plural),
  };
  return Object.entries(lists)
    .map(([name, list]) => `{{- define "sledyard.kinds.${name}" }}[${list.join(', ')}]{{ end }}\n`)
    .join('');
}
