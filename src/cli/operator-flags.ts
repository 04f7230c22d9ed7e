import { InvalidArgumentError, type Option } from 'commander';
import { z } from 'zod';
import { BRIDGE_NAME } from '../api/vmm.js';
import { GuardSettings } from '../controllers/guard/settings.js';
import { STRATEGIES } from '../placement/model.js';
import { parseJson } from '../util/json.js';
import { LOG_LEVELS } from '../util/log.js';
import {
  booleanFlag,
  durationFlag,
  flag,
  listOf,
  logLevelFlag,
  parseCount,
  portParser,
} from './options.js';

/** The name of the Lease that the leader holds. */
export const OPERATOR_LEASE = 'sledyard-operator';

/** The operator's credentials. The commands that look into a fleet take them too. */
export function connectionFlags(): Option[] {
  return [
    flag(
      '--kubeconfig <file>',
      "the cluster (default: KUBECONFIG, ~/.kube/config, or the pod's own)",
    ),
    flag(
      '--namespace <name>',
      "where the Lease and the fleet id are (default: the context's or the pod's)",
    ).argParser(parseNamespace),
    flag(
      '--database-url <url>',
      'CockroachDB or PostgreSQL, as postgresql://USER@HOST:PORT/DATABASE',
    ),
    flag('--tls-ca <file>', "the authority of the agents' certificates"),
    flag('--tls-cert <file>', "the operator's client certificate"),
    flag('--tls-key <file>', 'the key of that certificate'),
  ];
}

function parseNamespace(text: string): string {
  if (/^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$/.test(text)) return text;
  throw new InvalidArgumentError('Use the name of a namespace, such as sledyard-system.');
}

/** The flags that shape the operator's behaviour. `sledyard dev` takes them too. */
export function tuningFlags(): Option[] {
  return [
    flag('--placement-strategy <strategy>', 'prefer the least loaded sled, or the most loaded')
      .choices(STRATEGIES)
      .default('spread'),
    durationFlag('--watch-interval', "how often each sled's full list is pulled", '10s', '100ms'),
    durationFlag('--agent-timeout', 'how long an agent may take to answer', '5s', '100ms'),
    durationFlag('--sweep-interval', 'how often objects and records are compared', '30s', '100ms'),
    booleanFlag('--auto-restart', 'restart failed instances', true),
    durationFlag('--auto-restart-cooldown', 'least time between two restarts of an instance', '1h'),
    flag('--auto-restart-concurrency <count>', 'most automatic restarts under way at once')
      .argParser(parseCount)
      .default(64),
    flag('--drain-concurrency <count>', 'most migrations under way at once from one draining sled')
      .argParser(parseCount)
      .default(2),
    booleanFlag(
      '--drain-guards',
      'make kubectl drain move guests, by a pod on each Node that has any',
      true,
    ),
    booleanFlag('--fencing', 'power off the silent hosts of Sleds that have a BMC', true),
    durationFlag('--fence-after', 'how long a host must be silent before that', '30s', '100ms'),
    booleanFlag('--node-bmc-annotations', "let a Node's annotations name its BMC", false),
    flag(
      '--bridge-grant <bridge=namespace>',
      'let a namespace, or * for all, use a bridge; repeat it or list with commas',
    ).argParser(listOf(parseGrant)),
    flag(
      '--vxlan-port <port>',
      'the UDP port of private subnets on every sled (default: the one that the fleet was created with)',
    ).argParser(portParser()),
    booleanFlag('--leader-elect', 'let one replica work while the others stand by', true),
    booleanFlag('--instance-metrics', 'export a state series for each instance', false),
    logLevelFlag(),
  ];
}

export function nodeAgentPortFlag(): Option {
  return flag(
    '--node-agent-port <port>',
    'give each Node labelled sledyard.io/sled=true a Sled, whose agent has this port',
  ).argParser(portParser());
}

/** The flags that only an operator in a pod has a use for. */
export function installationFlags(): Option[] {
  return [
    flag(
      '--guard-pod <json>',
      'the image, imagePullPolicy, imagePullSecrets and priorityClassName of guard pods',
    ).argParser(parseGuardPod),
    flag(
      '--deployment <name>',
      "the operator's own Deployment; if that has gone when the operator stops, guard pods are released",
    ),
  ];
}

function parseGuardPod(text: string): GuardSettings {
  const { data } = GuardSettings.safeParse(parseJson(text));
  if (data) return data;
  throw new InvalidArgumentError('Use a JSON object such as {"image": "sledyard-agent:0.2.0"}.');
}

function parseGrant(grant: string): string {
  const [bridge = '', ...namespace] = grant.split('=');
  if (BRIDGE_NAME.test(bridge) && /^([a-z0-9-]{1,63}|\*)$/.test(namespace.join('='))) return grant;
  throw new InvalidArgumentError('Use BRIDGE=NAMESPACE, such as br0=team-a, or br0=* for all.');
}

export const ConnectionFlags = z.object({
  kubeconfig: z.string().optional(),
  namespace: z.string().optional(),
  databaseUrl: z.string(),
  tlsCa: z.string(),
  tlsCert: z.string(),
  tlsKey: z.string(),
});

/** Durations are in milliseconds. */
export const OperatorFlags = ConnectionFlags.extend({
  metricsBindAddress: z.object({ host: z.string(), port: z.number() }),
  placementStrategy: z.enum(STRATEGIES),
  watchInterval: z.number(),
  agentTimeout: z.number(),
  sweepInterval: z.number(),
  autoRestart: z.boolean(),
  autoRestartCooldown: z.number(),
  autoRestartConcurrency: z.number(),
  drainConcurrency: z.number(),
  drainGuards: z.boolean(),
  guardPod: GuardSettings.optional(),
  deployment: z.string().optional(),
  fencing: z.boolean(),
  fenceAfter: z.number(),
  nodeBmcAnnotations: z.boolean(),
  bridgeGrant: z.array(z.string()).optional(),
  nodeAgentPort: z.number().optional(),
  vxlanPort: z.number().optional(),
  leaderElect: z.boolean(),
  instanceMetrics: z.boolean(),
  logLevel: z.enum(LOG_LEVELS),
});
export type OperatorFlags = z.infer<typeof OperatorFlags>;
