// Tenants read an instance's status and Events, and must not learn where the agents listen. The
// Sled's status, the operator's log and `sledyard inspect` have the whole messages.
//
// Agents of earlier releases, and what those stored, write addresses too. So they are taken out of
// the finished status, and not left out where a message is made.
import type { InstanceStatus } from '../../api/instance/instance.js';
import type { Untimed } from '../conditions.js';

const ADDRESSES: readonly (readonly [pattern: RegExp, replacement: string])[] = [
  // How an `AgentError` begins. An image's URL is the tenant's own, and has a path.
  [/(?<!fetch )https:\/\/[^\s/]+\/?: /gi, ''],
  // The two ends of a migration.
  [/(the target) at \S+:\d+/gi, '$1'],
  [/(cannot listen on) \S+:\d+/gi, '$1 the migration port'],
];

function redact<T extends { readonly message: string }>(part: T): T {
  const message = ADDRESSES.reduce(
    (text, [pattern, replacement]) => text.replace(pattern, replacement),
    part.message,
  );
  return { ...part, message };
}

export function withoutAgentAddresses(status: Untimed<InstanceStatus>): Untimed<InstanceStatus> {
  return {
    ...status,
    lastExit: status.lastExit && redact(status.lastExit),
    conditions: status.conditions.map(redact),
  };
}
