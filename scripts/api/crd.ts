// Turns a kind's zod schemas into its CustomResourceDefinition.
import { z } from 'zod';
import { rules } from '../../src/api/schema/cel.js';
import { UNOBSERVED } from '../../src/api/schema/conditions.js';
import type { Kind } from '../../src/api/kinds.js';

export type JsonSchema = z.core.JSONSchema.BaseSchema;

/** Kubernetes takes only a "structural" subset of OpenAPI. */
function makeStructural(node: JsonSchema): void {
  if (node.properties) delete node.additionalProperties;
  if (node['x-kubernetes-int-or-string']) node.anyOf = [{ type: 'integer' }, { type: 'string' }];
}

export function toOpenApi(schema: z.ZodType): JsonSchema {
  return z.toJSONSchema(schema, {
    target: 'openapi-3.0',
    io: 'input',
    override: ({ jsonSchema }) => makeStructural(jsonSchema),
  });
}

export function objectSchema(kind: Kind): JsonSchema {
  const example = Object.entries(kind.minimalSpec).map(([key, value]) => `${key}: ${value}`);
  return {
    type: 'object',
    description: kind.description,
    properties: {
      apiVersion: { type: 'string', description: 'The group and version of this schema.' },
      kind: { type: 'string', description: 'The kind of this object.' },
      metadata: { type: 'object' },
      spec: { description: `The ${kind.kind} as it should be.`, ...toOpenApi(kind.spec) },
      status: {
        description: 'What the operator last saw. Editing it changes nothing else.',
        default: { observedGeneration: UNOBSERVED },
        // It has one writer, and tracking an owner for each field slows every write.
        'x-kubernetes-map-type': 'atomic',
        ...toOpenApi(kind.status),
      },
    },
    // `required` would refuse a missing spec too, but could not say what to write.
    ...rules(
      {
        rule: 'has(self.spec)',
        fieldPath: '.spec',
        reason: 'FieldValueRequired',
        message: `add a spec, such as {${example.join(', ')}}`,
      },
      ...(kind.rules ?? []),
    ),
  };
}

export function customResourceDefinition(kind: Kind): object {
  const selectableFields = kind.selectableFields.map((field) => ({ jsonPath: `.${field}` }));
  return {
    apiVersion: 'apiextensions.k8s.io/v1',
    kind: 'CustomResourceDefinition',
    metadata: { name: `${kind.plural}.${kind.group}` },
    spec: {
      group: kind.group,
      scope: kind.namespaced ? 'Namespaced' : 'Cluster',
      names: {
        kind: kind.kind,
        listKind: `${kind.kind}List`,
        plural: kind.plural,
        singular: kind.kind.toLowerCase(),
        shortNames: kind.shortNames,
        categories: ['sledyard'],
      },
      versions: [
        {
          name: kind.version,
          served: true,
          storage: true,
          subresources: { status: {} },
          additionalPrinterColumns: kind.columns,
          ...(selectableFields.length > 0 && { selectableFields }),
          schema: { openAPIV3Schema: objectSchema(kind) },
        },
      ],
    },
  };
}
