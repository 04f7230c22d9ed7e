// What the operator, the CRD generator and the chart need to know of a kind.
import { z } from 'zod';
import type { Rule } from './cel.js';

export interface Kind<T = unknown> {
  group: string;
  version: string;
  kind: string;
  plural: string;
  namespaced: boolean;
  /** The operator keeps `FINALIZER` on these objects while the database holds anything for them. */
  hasFinalizer: boolean;
  /** The most that the chart's `view` and `edit` roles allow. The rest is for administrators. */
  tenantAccess: 'none' | 'read' | 'write';
  /** Parses a whole object from the API server. */
  schema: z.ZodType<T>;
  spec: z.ZodType;
  status: z.ZodType;
  /** Rules that compare the spec with the status, and so sit on the whole object. */
  rules?: Rule[];
  description: string;
  shortNames: string[];
  /** The smallest valid spec: the advice when a spec is missing, and the reference's example. */
  minimalSpec: Record<string, string | number>;
  columns: Column[];
  selectableFields: string[];
}

/**
 * The schema of a whole object, compiled because every watch event is parsed with it. A missing or
 * malformed status reads as blank, which is safe because the operator rewrites it whole.
 */
export function objectSchema<
  Meta extends z.ZodType,
  Spec extends z.ZodType,
  Status extends z.ZodType,
>(
  metadata: Meta,
  spec: Spec,
  status: Status,
): z.ZodObject<{ metadata: Meta; spec: Spec; status: z.ZodCatch<Status> }> {
  return z.compile(z.object({ metadata, spec, status: status.catch(status.parse({})) }));
}

/** A column of `kubectl get`. */
export interface Column {
  name: string;
  type: 'string' | 'integer' | 'date';
  jsonPath: string;
  /** 1 shows it only with `-o wide`. */
  priority?: 1;
}

export const textColumn = (name: string, jsonPath: string): Column => ({
  name,
  type: 'string',
  jsonPath,
});
export const countColumn = (name: string, jsonPath: string): Column => ({
  name,
  type: 'integer',
  jsonPath,
});
const wide = (column: Column): Column => ({ ...column, priority: 1 });

const conditionPath = (type: string): string => `.status.conditions[?(@.type=="${type}")]`;
export const conditionColumn = (type: string): Column =>
  textColumn(type, `${conditionPath(type)}.status`);

/** Adds the columns that every kind has. `extra` and the long Ready message need `-o wide`. */
export function withReadiness(usual: Column[], extra: Column[]): Column[] {
  return [
    ...usual,
    conditionColumn('Ready'),
    textColumn('Reason', `${conditionPath('Ready')}.reason`),
    { name: 'Age', type: 'date', jsonPath: '.metadata.creationTimestamp' },
    ...[...extra, textColumn('Message', `${conditionPath('Ready')}.message`)].map(wide),
  ];
}
