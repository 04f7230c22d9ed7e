// What the chart's values are made of.
import { z } from 'zod';

export const Name = z.string().regex(/^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$/);
export const NameOrNone = z.string().regex(/^([a-z0-9]([-.a-z0-9]*[a-z0-9])?)?$/);
export const Duration = z.string().regex(/^(\d+(\.\d+)?(ms|s|m|h))+$/);
export const Size = z.string().regex(/^\d{1,6}(\.\d{1,6})?[MGT]i?$/);
export const SizeOrNone = z.string().regex(/^(\d{1,6}(\.\d{1,6})?[MGT]i?)?$/);
export const Port = z.int().min(1).max(65_535);
// Commas and colons would split the agent's variables.
export const Path = z.string().regex(/^[/][^,:]+$/);
export const ProxyOrNone = z.string().regex(/^(https?:[/][/][^@ ]+)?$/);
export const PathOrNone = z.string().regex(/^([/][^,:]+)?$/);
export const Strings = z.record(z.string(), z.string());
/** A piece of a Kubernetes object, which the API server checks. */
export const Passed = z.record(z.string(), z.unknown());

export function value<T extends z.ZodType>(schema: T, initial: z.input<T>, description: string): T {
  return schema.meta({ default: initial, description });
}

/**
 * `helm upgrade --reuse-values` takes the old chart's defaults in place of the new one's. So what
 * is added after a release may be absent, and its templates must do without it.
 */
export function added(schema: z.ZodType): z.ZodType {
  return schema.optional();
}
