// The chart's tenant roles, so that binding `view`, `edit` or `admin` in a namespace works as on a cluster.
import { z } from 'zod';
import { type Kind, KINDS } from '../api/kinds.js';
import { GROUP } from '../api/schema/meta.js';
import { applyObjects, type Kubectl } from './kubectl.js';

const READ = ['get', 'list', 'watch'];
const WRITE = ['create', 'update', 'patch', 'delete', 'deletecollection'];

const Roles = z.object({ items: z.array(z.object({ rules: z.array(z.unknown()).nullish() })) });

const aggregateTo = (role: string): string => `rbac.authorization.k8s.io/aggregate-to-${role}`;

function rule(access: Kind['tenantAccess'], verbs: readonly string[]): object {
  const kinds = Object.values<Kind>(KINDS).filter(({ tenantAccess }) => tenantAccess === access);
  return { apiGroups: [GROUP], resources: kinds.map(({ plural }) => plural), verbs };
}

export async function installTenantRoles(kubectl: Kubectl): Promise<void> {
  const items = Object.entries({ view: READ, edit: [...READ, ...WRITE] }).map(([role, verbs]) => ({
    apiVersion: 'rbac.authorization.k8s.io/v1',
    kind: 'ClusterRole',
    metadata: { name: `sledyard-${role}`, labels: { [aggregateTo(role)]: 'true' } },
    rules: [rule('write', verbs), rule('read', READ)],
  }));
  await applyObjects(kubectl, items, '--server-side', '--force-conflicts');

  // A fleet may lack kube-controller-manager, which aggregates roles. Each of these includes the one before.
  for (const role of ['view', 'edit', 'admin']) {
    const parts = await kubectl([
      'get',
      'clusterroles',
      '-l',
      `${aggregateTo(role)}=true`,
      '-o=json',
    ]);
    const rules = Roles.parse(JSON.parse(parts)).items.flatMap((part) => part.rules ?? []);
    await kubectl([
      'patch',
      'clusterrole',
      role,
      '--type=merge',
      '--patch',
      JSON.stringify({ rules }),
    ]);
  }
}
