# Generated from scripts/chart/values.ts by `npm run generate`. Do not edit.

operator:
  image:
    # The image, without a tag.
    repository: sledyard-operator
    # Its tag. Empty means the chart's appVersion.
    tag: ""
    # When to pull. One of `IfNotPresent`, `Always`, `Never`.
    pullPolicy: IfNotPresent
  # One works, and the others stand by.
  replicas: 2
  # Least or most loaded sled first. One of `spread`, `pack`.
  placementStrategy: spread
  # How often each sled's full list is pulled.
  watchInterval: 10s
  autoRestart:
    # Restart failed instances.
    enabled: true
    # The least time between two restarts after a guest's own failures.
    cooldown: 1h
  # How many instances migrate off one sled at a time.
  drainConcurrency: 2
  # Make `kubectl drain` move guests, by a small pod on each Node that has any.
  drainGuards: true
  fencing:
    # Power off the silent hosts of Sleds that have a BMC.
    enabled: true
    # How long a host must be silent before that.
    after: 30s
    # Let a Node's annotations name its BMC. A kubelet can annotate its own Node, and so have
    # any BMC's password sent to it.
    nodeAnnotations: false
  # Who may use which bridge, as `{bridge: br0, namespace: team-a}`. `*` is every namespace.
  bridgeGrants: []
  # Use `::` where pods have IPv6 first. One of `0.0.0.0`, `::`.
  bindHost: 0.0.0.0
  # How much to log. One of `debug`, `info`, `warn`, `error`, `silent`.
  logLevel: info
  # Annotations of the pods.
  podAnnotations: {}
  # More variables. Every flag has a `SLEDYARD_*` one.
  extraEnv: []
  probes:
    # The startup probe's timing. By default loading may take 10 minutes.
    startup:
      periodSeconds: 2
      timeoutSeconds: 5
      failureThreshold: 300
    # The liveness probe's timing.
    liveness:
      periodSeconds: 10
      timeoutSeconds: 5
      failureThreshold: 6
    # The readiness probe's timing.
    readiness:
      periodSeconds: 5
      timeoutSeconds: 5
      failureThreshold: 3
  # Of each replica.
  resources:
    requests:
      cpu: 100m
      memory: 256Mi
  # Of the pods.
  priorityClassName: ""
  # Of the pods.
  nodeSelector: {}
  # Of the pods.
  tolerations: []
  # Of the pods.
  affinity: {}

agent:
  # Run an agent on Nodes labelled `sledyard.io/sled=true`.
  enabled: true
  # Give each of those Nodes a Sled.
  createSleds: true
  image:
    # The image, without a tag.
    repository: sledyard-agent
    # Its tag. Empty means the chart's appVersion.
    tag: ""
    # When to pull. One of `IfNotPresent`, `Always`, `Never`.
    pullPolicy: IfNotPresent
  # `sim` runs no guest, and is not privileged. One of `qemu`, `sim`.
  driver: qemu
  # The agent's port on the Node's address.
  port: 7443
  # Where it takes guests from other sleds. If that is `port`, the next one.
  migrationPort: 7444
  # The sled's identity on the host. Never change it.
  stateDir: /var/lib/sledyard
  qemu:
    # `auto` emulates where KVM fails. One of `auto`, `kvm`, `tcg`.
    accelerator: auto
    # QEMU's name or path in the agent's image.
    program: qemu-system-x86_64
    # Of guests that start.
    machineType: pc-q35-7.2
    # The CPU that guests see. `auto` gives new instances x86-64-v3 where the host has it.
    cpuModel: auto
    # CPUs kept for the host and all its pods.
    reservedCpus: 1
    # Memory kept for the host and all its pods.
    reservedMemory: 1Gi
    # Host folders for Local disks, as `{name: nvme0, path: /mnt/nvme0, size: 2Ti}`. They must
    # exist. With none, there is one in `stateDir`.
    pools: []
    # A host folder for Shared disks, the same on every sled.
    sharedDir: ""
    # The space that Shared disks may take, such as 20Ti. Empty means 90% of the file system.
    sharedSize: ""
    # Prefixes of the URLs that images may come from. With none, no image can be fetched.
    # `https://*.example.com` allows every host in a domain. A `file://` folder is mounted from
    # the host.
    imageSources: []
    # A ConfigMap whose `ca.crt` holds certificate authorities to trust for images, beside the
    # public ones.
    imageCaConfigMap: ""
    # The proxy for `https://` images. If it needs a password, set `HTTPS_PROXY` from a Secret
    # in `extraEnv` instead.
    httpsProxy: ""
    # The proxy for `http://` images.
    httpProxy: ""
    # Domains, addresses and address blocks that are reached without a proxy.
    noProxy: []
    # The most that cached images take up.
    imageCacheSize: 20Gi
    # The UDP port of private subnets. 0 keeps the port that the fleet was created with: 7445,
    # or 4789 for a fleet of release 0.1.0.
    vxlanPort: 0
    # How long guests have to power off when their Node shuts down, up to 25m. `0s` gives no
    # warning.
    shutdownGrace: 2m
    # The cgroup that guests run in, directly under the host's `/sys/fs/cgroup`.
    cgroup: sledyard-guests
  # How much to log. One of `debug`, `info`, `warn`, `error`, `silent`.
  logLevel: info
  # Annotations of the pods.
  podAnnotations: {}
  # More variables. Every flag has a `SLEDYARD_*` one.
  extraEnv: []
  probes:
    # The readiness probe's timing.
    readiness:
      periodSeconds: 5
      timeoutSeconds: 5
      failureThreshold: 3
  # Of the agent alone. Guests are outside its pod.
  resources:
    requests:
      cpu: 100m
      memory: 128Mi
  # Guests inherit its OOM score. With another class, they are among the first to be killed.
  priorityClassName: system-node-critical
  # Labels that a Node needs beside `sledyard.io/sled=true`.
  nodeSelector: {}
  # Of the pods. They always tolerate `node.kubernetes.io/out-of-service`.
  tolerations:
    - operator: Exists
  # How many agents an upgrade replaces at once.
  maxUnavailable: 10%

database:
  # A Secret with the URL. Give this, or `cockroachdb`.
  existingSecret: ""
  # Its key that holds `postgresql://...`.
  urlKey: url
  # A Secret whose files appear in `/etc/sledyard/database`.
  tlsSecret: ""

cockroachdb:
  # Run one node without authentication, for trying out.
  enabled: false
  image:
    # The image, without a tag.
    repository: cockroachdb/cockroach
    # Its tag.
    tag: v25.4.9
    # When to pull. One of `IfNotPresent`, `Always`, `Never`.
    pullPolicy: IfNotPresent
  # The size of its volume. It cannot be changed by an upgrade.
  storage: 5Gi
  # Empty means the cluster's default.
  storageClassName: ""
  # Of its pod.
  resources:
    requests:
      cpu: 250m
      memory: 1Gi

tls:
  # Who makes the certificates. `helm` does not suit Argo CD or `helm template`. One of
  # `helm`, `cert-manager`, `existing`.
  source: helm
  # How long new certificates last.
  validityDays: 3650
  # The Secret of the operator's certificate.
  operatorSecret: sledyard-operator-tls
  # The Secret of the agents' certificate.
  agentSecret: sledyard-agent-tls
  # A cert-manager issuer that signs for nothing else. Empty means a CA of the chart's own.
  issuerRef: {}

rbac:
  # Add tenants' rights to `view`, `edit` and `admin`.
  aggregate: true
  userDataSecrets:
    # Let the operator get Secrets, for `cloudInit.secretRef`.
    enabled: true
    # Only in these, which must exist. Empty means all.
    namespaces: []
    # Only Secrets with these names. Empty means all.
    names: []
  # The BMCs' Secrets in the release's namespace. List them if `userDataSecrets` is narrowed.
  bmcSecrets: []

monitoring:
  # Export a series for each instance.
  instanceMetrics: false
  serviceMonitor:
    # Create a ServiceMonitor.
    enabled: false
    # The labels by which it is found.
    labels: {}
  alerts:
    # Create a PrometheusRule.
    enabled: false
    # The labels by which it is found.
    labels: {}
  dashboard:
    # Create a ConfigMap with a Grafana dashboard.
    enabled: false
    # The labels by which it is found.
    labels:
      grafana_dashboard: "1"

crds:
  # Install and upgrade the CRDs. They are never removed.
  enabled: true

finalizerPolicy:
  # Set an Instance's finalizer as it is created, which saves the operator a write. It takes
  # effect where the cluster has MutatingAdmissionPolicy.
  enabled: true

# Of all pods.
imagePullSecrets: []

# Unused. Helm passes it to a chart that is part of another.
global: {}
