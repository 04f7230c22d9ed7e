// User data goes from the spec or its Secret straight to the agent. The database never holds it.
import { z } from 'zod';
import type { CloudInit } from '../../api/instance/guest.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { MAX_USER_DATA_BYTES } from '../../api/vmm.js';
import type { KubeClient } from '../../kube/client/client.js';
import { hasStatus, isNotFound } from '../../kube/client/errors.js';
import { conditionFalse, type ConditionState } from '../../lifecycle/conditions.js';

export type UserData =
  | { readonly kind: 'read'; readonly base64: string | undefined }
  | { readonly kind: 'unavailable'; readonly condition: ConditionState };

const Secret = z.object({ data: z.record(z.string(), z.string()).default({}) });

function unavailable(message: string): UserData {
  return {
    kind: 'unavailable',
    condition: conditionFalse(InstanceReason.UserDataUnavailable, message),
  };
}

/** A Secret is read, never watched, so the operator holds none and needs no right to list them. */
export async function readUserData(
  client: KubeClient,
  namespace: string,
  cloudInit: CloudInit | undefined,
  signal: AbortSignal,
): Promise<UserData> {
  const { userData, secretRef } = cloudInit ?? {};
  if (!secretRef)
    return { kind: 'read', base64: userData && Buffer.from(userData).toString('base64') };

  const { name, key } = secretRef;
  let secret: unknown;
  try {
    secret = await client.request({
      method: 'GET',
      path: `/api/v1/namespaces/${namespace}/secrets/${encodeURIComponent(name)}`,
      signal,
    });
  } catch (error) {
    if (isNotFound(error))
      return unavailable(
        `Secret ${name} does not exist in this namespace. Create it, or change spec.cloudInit.`,
      );
    if (hasStatus(error, 403))
      return unavailable(
        `The operator may not read Secret ${name}. Ask an administrator, or use spec.cloudInit.userData.`,
      );
    throw error;
  }
  const base64 = new Map(Object.entries(Secret.parse(secret).data)).get(key);
  if (base64 === undefined)
    return unavailable(
      `Secret ${name} has no key ${key}. Add it, or change spec.cloudInit.secretRef.key.`,
    );
  const bytes = Buffer.byteLength(base64, 'base64');
  return bytes > MAX_USER_DATA_BYTES
    ? unavailable(
        `Key ${key} of Secret ${name} holds ${bytes} bytes, and user data may have ${MAX_USER_DATA_BYTES}. Shorten it.`,
      )
    : { kind: 'read', base64 };
}
