# The defaults of release 0.1.0, which `helm upgrade --reuse-values` takes in place of today's.
operator:
  image:
    repository: sledyard-operator
    tag: ''
    pullPolicy: IfNotPresent
  replicas: 2
  placementStrategy: spread
  watchInterval: 10s
  autoRestart:
    enabled: true
    cooldown: 1h
  bridgeGrants: []
  bindHost: 0.0.0.0
  logLevel: info
  podAnnotations: {}
  extraEnv: []
  resources:
    requests:
      cpu: 100m
      memory: 256Mi
  priorityClassName: ''
  nodeSelector: {}
  tolerations: []
  affinity: {}
agent:
  enabled: true
  createSleds: true
  image:
    repository: sledyard-agent
    tag: ''
    pullPolicy: IfNotPresent
  driver: qemu
  port: 7443
  stateDir: /var/lib/sledyard
  qemu:
    accelerator: auto
    cpuModel: Westmere
    reservedCpus: 1
    reservedMemory: 1Gi
    pools: []
    sharedDir: ''
    imageSources: []
    imageCacheSize: 20Gi
    vxlanPort: 4789
    cgroup: sledyard-guests
  logLevel: info
  podAnnotations: {}
  extraEnv: []
  resources:
    requests:
      cpu: 100m
      memory: 128Mi
  priorityClassName: system-node-critical
  nodeSelector: {}
  tolerations:
    - operator: Exists
  maxUnavailable: 10%
database:
  existingSecret: ''
  urlKey: url
  tlsSecret: ''
cockroachdb:
  enabled: false
  image:
    repository: cockroachdb/cockroach
    tag: v25.4.0
    pullPolicy: IfNotPresent
  storage: 5Gi
  storageClassName: ''
  resources:
    requests:
      cpu: 250m
      memory: 1Gi
tls:
  source: helm
  validityDays: 3650
  operatorSecret: sledyard-operator-tls
  agentSecret: sledyard-agent-tls
  issuerRef: {}
rbac:
  aggregate: true
  userDataSecrets:
    enabled: true
    namespaces: []
    names: []
monitoring:
  instanceMetrics: false
  serviceMonitor:
    enabled: false
    labels: {}
  alerts:
    enabled: false
    labels: {}
  dashboard:
    enabled: false
    labels:
      grafana_dashboard: '1'
crds:
  enabled: true
imagePullSecrets: []
global: {}
