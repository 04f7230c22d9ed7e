// Conditions, and what else every status has.
import { z } from 'zod';
import { Timestamp } from './fields.js';

export const MAX_MESSAGE_LENGTH = 32_768;

export const Condition = z.object({
  type: z.string().max(316).describe('What the condition is about.'),
  status: z.enum(['True', 'False', 'Unknown']).describe('Whether the condition holds.'),
  reason: z.string().max(1024).describe('Why, in one CamelCase word that programs can match.'),
  message: z.string().max(MAX_MESSAGE_LENGTH).describe('Why, for people, with the remedy.'),
  observedGeneration: z.int().describe('The metadata.generation that the condition is based on.'),
  lastTransitionTime: Timestamp.describe('When the condition last changed its status.'),
});
export type Condition = z.infer<typeof Condition>;

export function conditionOf<C extends { readonly type: string }>(
  object: { readonly status: { readonly conditions: readonly C[] } } | undefined,
  type: string,
): C | undefined {
  return object?.status.conditions.find((condition) => condition.type === type);
}

/** The reasons that an object of any kind can have. Each kind's own are in its reasons.ts. */
export const CommonReason = z.enum([
  'DatabaseUnavailable',
  'DatabaseBehind',
  'InvalidSpec',
  'ReconcileFailed',
]).enum;

/** No generation is this low, so tools such as Flux do not take a new object for a healthy one. */
export const UNOBSERVED = -1;

export const ObservedGeneration = z
  .int()
  .default(UNOBSERVED)
  .describe(
    `The metadata.generation that this status answers, or ${UNOBSERVED} until the operator has seen the object.`,
  );

/** The conditions of one kind, given what each type means when it is True. */
export function conditionList(
  meanings: Record<string, string>,
): z.ZodDefault<z.ZodArray<typeof Condition>> {
  const legend = Object.entries(meanings).map(([type, meaning]) => `${type}: ${meaning}.`);
  return z
    .array(Condition)
    .max(16)
    .meta({ 'x-kubernetes-list-type': 'map', 'x-kubernetes-list-map-keys': ['type'] })
    .default([])
    .describe(`What each type means when it is True. ${legend.join(' ')}`);
}
