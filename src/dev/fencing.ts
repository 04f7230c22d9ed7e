// Power fencing on a local fleet: the objects that tie its Sleds to the simulated BMC.
import type { Sled } from '../api/sled/sled.js';
import { applyObjects, type Kubectl } from './kubectl.js';

export const BMC_SECRET = 'sim-bmc';

export function simFencing(bmcOrigin: string, sled: string): Partial<Sled['spec']['fencing']> {
  return {
    redfish: { url: `${bmcOrigin}/redfish/v1/Systems/${sled}`, secretRef: { name: BMC_SECRET } },
  };
}

export async function addBmc(kubectl: Kubectl, bmcOrigin: string, sled: string): Promise<void> {
  const patch = JSON.stringify({ spec: { fencing: simFencing(bmcOrigin, sled) } });
  await kubectl(['patch', `sled/${sled}`, '--type=merge', '--patch', patch]);
}

export async function storeBmcSecret(
  kubectl: Kubectl,
  namespace: string,
  values: Record<string, string>,
): Promise<void> {
  const data = Object.fromEntries(Object.entries(values).map(([key, text]) => [key, btoa(text)]));
  const secret = {
    apiVersion: 'v1',
    kind: 'Secret',
    metadata: { name: BMC_SECRET, namespace },
    data,
  };
  await applyObjects(kubectl, [secret], '--server-side', '--force-conflicts');
}
