// What shows that a sled's host is on, and so rejects a fence request. A wrong rejection costs a
// second request, and a wrong fence runs guests twice. So any reply counts, however bad it is.
import { type AgentClient, AgentError, type SledTarget } from '../../agent-api/client/client.js';
import { codeOf } from '../../util/errors.js';

const UNTIMELY_CERTIFICATE = ['CERT_HAS_EXPIRED', 'CERT_NOT_YET_VALID'];

/** Whether the failed call was answered by the sled's agent, for all that is known. */
export function wasAnswered({ kind, cause }: AgentError): boolean {
  switch (kind) {
    // Only the holder of an agent's certificate can send a reply at all.
    case 'server-error':
    case 'not-found':
    case 'bad-reply':
    case 'wrong-fleet':
      return true;
    // Without a cause it is the agent's own refusal. An unknown CA may be any machine's.
    case 'tls':
      return cause === undefined || UNTIMELY_CERTIFICATE.includes(codeOf(cause) ?? '');
    case 'wrong-sled':
    case 'timeout':
    case 'connection':
      return false;
  }
}

/**
 * Resolves to the failure, if any. A report reads the host's devices and disks, and can hang on them.
 * This call touches neither.
 */
export async function ping(
  agents: AgentClient,
  target: SledTarget,
  signal: AbortSignal,
): Promise<AgentError | undefined> {
  try {
    await agents.changes(target, { cursor: 'none', waitMs: 0 }, signal);
    return undefined;
  } catch (error) {
    if (error instanceof AgentError) return error;
    throw error;
  }
}

export function answersAtAll(
  agents: AgentClient,
  target: SledTarget,
  signal: AbortSignal,
): Promise<boolean> {
  return ping(agents, target, signal).then(
    (error) => !error || wasAnswered(error),
    () => false,
  );
}
