// The one source of the chart's values.yaml, values.schema.json and docs/values.md.
import { z } from 'zod';
import { MACHINE_TYPE, QEMU } from '../../src/agent/drivers/qemu/command-line.js';
import { MACHINE_FAMILY } from '../../src/agent/drivers/qemu/platform.js';
import { BRIDGE_NAME } from '../../src/api/vmm.js';
import { STRATEGIES } from '../../src/placement/model.js';
import { LOG_LEVELS } from '../../src/util/log.js';
import {
  added,
  Duration,
  Name,
  NameOrNone,
  Passed,
  Path,
  PathOrNone,
  Port,
  ProxyOrNone,
  Size,
  SizeOrNone,
  Strings,
  value,
} from './value-types.js';

function image(repository: string, tag = ''): z.ZodType {
  return z.strictObject({
    repository: value(z.string().min(1), repository, 'The image, without a tag.'),
    tag: value(z.string(), tag, tag ? 'Its tag.' : "Its tag. Empty means the chart's appVersion."),
    pullPolicy: value(z.enum(['IfNotPresent', 'Always', 'Never']), 'IfNotPresent', 'When to pull.'),
  });
}

const Seconds = z.int().min(1);
const ProbeTiming = z
  .strictObject({
    initialDelaySeconds: z.int().min(0),
    periodSeconds: Seconds,
    timeoutSeconds: Seconds,
    failureThreshold: z.int().min(1),
  })
  .partial();

/** The templates repeat these defaults, for an upgrade that reuses older values. */
function probe(periodSeconds: number, failureThreshold: number, description: string): z.ZodType {
  const timing = { periodSeconds, timeoutSeconds: 5, failureThreshold };
  return added(value(ProbeTiming, timing, description));
}

const pod = {
  logLevel: value(z.enum(LOG_LEVELS), 'info', 'How much to log.'),
  podAnnotations: value(Strings, {}, 'Annotations of the pods.'),
  extraEnv: value(z.array(Passed), [], 'More variables. Every flag has a `SLEDYARD_*` one.'),
};

const operator = z.strictObject({
  image: image('sledyard-operator'),
  replicas: value(z.int().min(0), 2, 'One works, and the others stand by.'),
  placementStrategy: value(z.enum(STRATEGIES), 'spread', 'Least or most loaded sled first.'),
  watchInterval: value(Duration, '10s', "How often each sled's full list is pulled."),
  autoRestart: z.strictObject({
    enabled: value(z.boolean(), true, 'Restart failed instances.'),
    cooldown: value(
      Duration,
      '1h',
      "The least time between two restarts after a guest's own failures.",
    ),
  }),
  drainConcurrency: added(
    value(z.int().min(1).max(9999), 2, 'How many instances migrate off one sled at a time.'),
  ),
  drainGuards: added(
    value(
      z.boolean(),
      true,
      'Make `kubectl drain` move guests, by a small pod on each Node that has any.',
    ),
  ),
  fencing: added(
    z.strictObject({
      enabled: added(
        value(z.boolean(), true, 'Power off the silent hosts of Sleds that have a BMC.'),
      ),
      after: added(value(Duration, '30s', 'How long a host must be silent before that.')),
      nodeAnnotations: added(
        value(
          z.boolean(),
          false,
          "Let a Node's annotations name its BMC. A kubelet can annotate its own Node, and so have any BMC's password sent to it.",
        ),
      ),
    }),
  ),
  bridgeGrants: value(
    z.array(
      z.strictObject({
        bridge: z.string().regex(BRIDGE_NAME),
        namespace: z.string().regex(/^([a-z0-9-]{1,63}|\*)$/),
      }),
    ),
    [],
    'Who may use which bridge, as `{bridge: br0, namespace: team-a}`. `*` is every namespace.',
  ),
  bindHost: value(z.enum(['0.0.0.0', '::']), '0.0.0.0', 'Use `::` where pods have IPv6 first.'),
  ...pod,
  probes: added(
    z.strictObject({
      startup: probe(2, 300, "The startup probe's timing. By default loading may take 10 minutes."),
      liveness: probe(10, 6, "The liveness probe's timing."),
      readiness: probe(5, 3, "The readiness probe's timing."),
    }),
  ),
  resources: value(Passed, { requests: { cpu: '100m', memory: '256Mi' } }, 'Of each replica.'),
  priorityClassName: value(NameOrNone, '', 'Of the pods.'),
  nodeSelector: value(Strings, {}, 'Of the pods.'),
  tolerations: value(z.array(Passed), [], 'Of the pods.'),
  affinity: value(Passed, {}, 'Of the pods.'),
});

const qemu = z.strictObject({
  accelerator: value(z.enum(['auto', 'kvm', 'tcg']), 'auto', '`auto` emulates where KVM fails.'),
  program: added(value(z.string().min(1), QEMU, "QEMU's name or path in the agent's image.")),
  machineType: added(
    value(z.string().regex(MACHINE_FAMILY), MACHINE_TYPE, 'Of guests that start.'),
  ),
  cpuModel: value(
    z.string().min(1),
    'auto',
    'The CPU that guests see. `auto` gives new instances x86-64-v3 where the host has it.',
  ),
  reservedCpus: value(z.int().min(0).max(9999), 1, 'CPUs kept for the host and all its pods.'),
  reservedMemory: value(Size, '1Gi', 'Memory kept for the host and all its pods.'),
  pools: value(
    z.array(
      z.strictObject({
        name: z.string().regex(/^[\w.-]{1,63}$/),
        path: Path,
        size: Size.optional(),
      }),
    ),
    [],
    'Host folders for Local disks, as `{name: nvme0, path: /mnt/nvme0, size: 2Ti}`. They must exist. With none, there is one in `stateDir`.',
  ),
  sharedDir: value(PathOrNone, '', 'A host folder for Shared disks, the same on every sled.'),
  sharedSize: added(
    value(
      SizeOrNone,
      '',
      'The space that Shared disks may take, such as 20Ti. Empty means 90% of the file system.',
    ),
  ),
  imageSources: value(
    z.array(z.string().regex(/^(https?:[/][/]|file:[/][/][/])[^,]+$/)),
    [],
    'Prefixes of the URLs that images may come from. With none, no image can be fetched. `https://*.example.com` allows every host in a domain. A `file://` folder is mounted from the host.',
  ),
  imageCaConfigMap: added(
    value(
      z.string().regex(/^([a-z0-9][-.a-z0-9]*)?$/),
      '',
      'A ConfigMap whose `ca.crt` holds certificate authorities to trust for images, beside the public ones.',
    ),
  ),
  httpsProxy: added(
    value(
      ProxyOrNone,
      '',
      'The proxy for `https://` images. If it needs a password, set `HTTPS_PROXY` from a Secret in `extraEnv` instead.',
    ),
  ),
  httpProxy: added(value(ProxyOrNone, '', 'The proxy for `http://` images.')),
  noProxy: added(
    value(
      z.array(z.string().regex(/^[^, ]+$/)),
      [],
      'Domains, addresses and address blocks that are reached without a proxy.',
    ),
  ),
  imageCacheSize: value(Size, '20Gi', 'The most that cached images take up.'),
  vxlanPort: value(
    z.int().min(0).max(65_535),
    0,
    'The UDP port of private subnets. 0 keeps the port that the fleet was created with: 7445, or 4789 for a fleet of release 0.1.0.',
  ),
  shutdownGrace: added(
    value(
      Duration,
      '2m',
      'How long guests have to power off when their Node shuts down, up to 25m. `0s` gives no warning.',
    ),
  ),
  cgroup: value(
    z.string().regex(/^[a-z][a-z0-9-]*$/),
    'sledyard-guests',
    "The cgroup that guests run in, directly under the host's `/sys/fs/cgroup`.",
  ),
});

const agent = z.strictObject({
  enabled: value(z.boolean(), true, 'Run an agent on Nodes labelled `sledyard.io/sled=true`.'),
  createSleds: value(z.boolean(), true, 'Give each of those Nodes a Sled.'),
  image: image('sledyard-agent'),
  driver: value(z.enum(['qemu', 'sim']), 'qemu', '`sim` runs no guest, and is not privileged.'),
  port: value(Port, 7443, "The agent's port on the Node's address."),
  migrationPort: added(
    value(Port, 7444, 'Where it takes guests from other sleds. If that is `port`, the next one.'),
  ),
  stateDir: value(Path, '/var/lib/sledyard', "The sled's identity on the host. Never change it."),
  qemu,
  ...pod,
  probes: added(z.strictObject({ readiness: probe(5, 3, "The readiness probe's timing.") })),
  resources: value(
    Passed,
    { requests: { cpu: '100m', memory: '128Mi' } },
    'Of the agent alone. Guests are outside its pod.',
  ),
  priorityClassName: value(
    NameOrNone,
    'system-node-critical',
    'Guests inherit its OOM score. With another class, they are among the first to be killed.',
  ),
  nodeSelector: value(Strings, {}, 'Labels that a Node needs beside `sledyard.io/sled=true`.'),
  tolerations: value(
    z.array(Passed),
    [{ operator: 'Exists' }],
    'Of the pods. They always tolerate `node.kubernetes.io/out-of-service`.',
  ),
  maxUnavailable: value(
    z.union([z.int().min(1), z.string().regex(/^[1-9]\d{0,2}%$/)]),
    '10%',
    'How many agents an upgrade replaces at once.',
  ),
});

const database = z.strictObject({
  existingSecret: value(NameOrNone, '', 'A Secret with the URL. Give this, or `cockroachdb`.'),
  urlKey: value(z.string().min(1), 'url', 'Its key that holds `postgresql://...`.'),
  tlsSecret: value(NameOrNone, '', 'A Secret whose files appear in `/etc/sledyard/database`.'),
});

const cockroachdb = z.strictObject({
  enabled: value(z.boolean(), false, 'Run one node without authentication, for trying out.'),
  image: image('cockroachdb/cockroach', 'v25.4.9'),
  storage: value(Size, '5Gi', 'The size of its volume. It cannot be changed by an upgrade.'),
  storageClassName: value(NameOrNone, '', "Empty means the cluster's default."),
  resources: value(Passed, { requests: { cpu: '250m', memory: '1Gi' } }, 'Of its pod.'),
});

const tls = z.strictObject({
  source: value(
    z.enum(['helm', 'cert-manager', 'existing']),
    'helm',
    'Who makes the certificates. `helm` does not suit Argo CD or `helm template`.',
  ),
  validityDays: value(z.int().min(1).max(36_500), 3650, 'How long new certificates last.'),
  operatorSecret: value(Name, 'sledyard-operator-tls', "The Secret of the operator's certificate."),
  agentSecret: value(Name, 'sledyard-agent-tls', "The Secret of the agents' certificate."),
  issuerRef: value(
    z.strictObject({ name: Name, kind: z.string(), group: z.string() }).partial(),
    {},
    "A cert-manager issuer that signs for nothing else. Empty means a CA of the chart's own.",
  ),
});

const rbac = z.strictObject({
  aggregate: value(z.boolean(), true, "Add tenants' rights to `view`, `edit` and `admin`."),
  userDataSecrets: z.strictObject({
    enabled: value(z.boolean(), true, 'Let the operator get Secrets, for `cloudInit.secretRef`.'),
    namespaces: value(z.array(Name), [], 'Only in these, which must exist. Empty means all.'),
    names: value(z.array(Name), [], 'Only Secrets with these names. Empty means all.'),
  }),
  bmcSecrets: added(
    value(
      z.array(Name),
      [],
      "The BMCs' Secrets in the release's namespace. List them if `userDataSecrets` is narrowed.",
    ),
  ),
});

function optionalObject(what: string, labels: Record<string, string> = {}): z.ZodType {
  return z.strictObject({
    enabled: value(z.boolean(), false, `Create ${what}.`),
    labels: value(Strings, labels, 'The labels by which it is found.'),
  });
}

const monitoring = z.strictObject({
  instanceMetrics: value(z.boolean(), false, 'Export a series for each instance.'),
  serviceMonitor: optionalObject('a ServiceMonitor'),
  alerts: optionalObject('a PrometheusRule'),
  dashboard: optionalObject('a ConfigMap with a Grafana dashboard', { grafana_dashboard: '1' }),
});

export const Values = z.strictObject({
  operator,
  agent,
  database,
  cockroachdb,
  tls,
  rbac,
  monitoring,
  crds: z.strictObject({
    enabled: value(z.boolean(), true, 'Install and upgrade the CRDs. They are never removed.'),
  }),
  finalizerPolicy: added(
    z.strictObject({
      enabled: value(
        z.boolean(),
        true,
        "Set an Instance's finalizer as it is created, which saves the operator a write. It takes effect where the cluster has MutatingAdmissionPolicy.",
      ),
    }),
  ),
  imagePullSecrets: value(z.array(z.strictObject({ name: Name })), [], 'Of all pods.'),
  global: value(Passed, {}, 'Unused. Helm passes it to a chart that is part of another.'),
});
