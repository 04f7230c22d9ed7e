import { z } from 'zod';
import type { ErrorReply } from '../../agent-api/protocol.js';
import { codeOf, messageOf } from '../../util/errors.js';
import { isObject } from '../../util/json.js';
import { cut } from '../state/reports.js';
import { TransientError } from '../transient.js';

export const STATUSES: Record<ErrorReply['code'], number> = {
  BadRequest: 400,
  Forbidden: 403,
  NotFound: 404,
  WrongSled: 409,
  WrongFleet: 409,
  Internal: 500,
};

/** Thrown in a route to answer with an `ErrorReply`. */
export class Refusal extends Error {
  constructor(
    readonly code: ErrorReply['code'],
    message: string,
  ) {
    super(message);
  }
}

/** How fastify marks a body that is malformed, too large or of another type. */
const CallersFault = z.object({ statusCode: z.int().min(400).max(499) });

export function refusalFor(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  if (CallersFault.safeParse(error).success) return new Refusal('BadRequest', messageOf(error));
  // Such a message was written for people, and names a cause such as a mount that hangs.
  if (error instanceof TransientError) return new Refusal('Internal', cut(error.message));
  return new Refusal('Internal', `the agent failed (${codeOf(error) ?? 'see its log'})`);
}

/** Parses a part of a request, or refuses the request. */
export function accept<T>(schema: z.ZodType<T>, input: unknown): T {
  const result = schema.safeParse(input);
  if (result.success) return result.data;
  const faults = result.error.issues.map(({ path, message }) =>
    path.length > 0 ? `${path.join('.')}: ${message}` : message,
  );
  throw new Refusal('BadRequest', `bad request: ${faults.join('; ')}`);
}

/** Like `accept`, but also refuses a field that the schema does not know, at any depth. */
export function acceptStrictly<T>(schema: z.ZodType<T>, input: unknown): T {
  const parsed = accept(schema, input);
  const unknown = droppedFields(input, parsed);
  if (unknown.length === 0) return parsed;
  throw new Refusal(
    'BadRequest',
    `bad request: the agent does not know the field ${unknown.join(', or ')}. Upgrade the agent`,
  );
}

/** The paths of the fields that parsing left out. Comparing spares each stored schema a strict twin. */
function droppedFields(input: unknown, parsed: unknown): string[] {
  if (!isObject(input) || !isObject(parsed)) return [];
  return Object.keys(input).flatMap((key) =>
    Object.hasOwn(parsed, key)
      ? droppedFields(input[key], parsed[key]).map((path) => `${key}.${path}`)
      : key,
  );
}
