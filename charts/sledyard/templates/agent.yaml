{{- if .Values.agent.enabled }}
{{- $agent := .Values.agent }}
{{- $qemu := $agent.qemu }}
{{- $isQemu := eq $agent.driver "qemu" }}
{{- $imageCa := and $isQemu $qemu.imageCaConfigMap }}
{{- $migrationPort := int ($agent.migrationPort | default 7444) }}
{{- if eq $migrationPort (int $agent.port) }}{{ $migrationPort = add1 $migrationPort }}{{ end }}

{{- /*
Guests outlive their agent's pod. If this taint evicted it from a host that is in fact on, the
silence would confirm the taint, and its guests would be started a second time.
*/}}
{{- $outOfService := dict "key" "node.kubernetes.io/out-of-service" "operator" "Exists" }}

{{- /* Host folders keep their paths in the pod. Each maps to whether it is read-only. */}}
{{- $folders := dict }}
{{- $pools := list }}
{{- if $isQemu }}
  {{- range $qemu.imageSources }}
    {{- if hasPrefix "file://" . }}{{ $_ := set $folders (clean (urlParse .).path) true }}{{ end }}
  {{- end }}
  {{- range $qemu.pools }}
    {{- $_ := set $folders (clean .path) false }}
    {{- $pools = append $pools (printf "%s=%s" .name (list .path .size | compact | join ":")) }}
  {{- end }}
  {{- with $qemu.sharedDir }}{{ $_ := set $folders (clean .) false }}{{ end }}
  {{- $_ := unset $folders (clean $agent.stateDir) }}
{{- end }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "sledyard.metadata" (list . "sledyard-agent" "agent") | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "sledyard.selector" (list . "agent") | nindent 6 }}
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      # Two agents cannot share a port or a state directory.
      maxSurge: 0
      maxUnavailable: {{ $agent.maxUnavailable }}
  template:
    metadata:
      labels:
        {{- include "sledyard.labels" (list . "agent") | nindent 8 }}
      annotations:
        {{- include "sledyard.podAnnotations" (list . "agent") | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      nodeSelector: {{ merge (dict "sledyard.io/sled" "true") $agent.nodeSelector | toJson }}
      tolerations: {{ append $agent.tolerations $outOfService | uniq | toJson }}
      {{- with $agent.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      # Guests' taps, bridges and rules must outlast the pod.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- if $isQemu }}
      # The end of a pod's own process namespace would kill every process in it.
      hostPID: true
      {{- end }}
      containers:
        - name: agent
          {{- include "sledyard.image" (list . $agent.image) | nindent 10 }}
          {{- if $isQemu }}
          # Where cgroups are mounted with nsdelegate, no process can be moved out of a cgroup
          # namespace. Most runtimes give a privileged pod the host's, and this makes sure.
          command: [nsenter, --cgroup=/proc/1/ns/cgroup, --, sledyard]
          {{- end }}
          args: [agent]
          env:
            - name: HOST_IP
              valueFrom:
                fieldRef: {fieldPath: status.hostIP}
            {{- include "sledyard.tlsEnv" . | indent 12 }}
            {{- include "sledyard.env" (dict
              "DRIVER" $agent.driver
              "LISTEN" (printf "[$(HOST_IP)]:%d" (int $agent.port))
              "MIGRATION_PORT" $migrationPort
              "STATE_DIR" $agent.stateDir
              "LOG_LEVEL" $agent.logLevel) | indent 12 }}
            {{- if $isQemu }}
            {{- include "sledyard.env" (dict
              "VMM_CGROUP" (print "/host/cgroup/" $qemu.cgroup)
              "TUNNEL_ADDRESS" "$(HOST_IP)"
              "VXLAN_PORT" ($qemu.vxlanPort | default "")
              "SHUTDOWN_GRACE" ($qemu.shutdownGrace | default "2m")
              "ACCELERATOR" $qemu.accelerator
              "QEMU_PROGRAM" ($qemu.program | default "")
              "MACHINE_TYPE" ($qemu.machineType | default "")
              "CPU_MODEL" (ternary "" $qemu.cpuModel (eq $qemu.cpuModel "auto"))
              "RESERVED_CPUS" $qemu.reservedCpus
              "RESERVED_MEMORY" $qemu.reservedMemory
              "POOL" (join "," $pools)
              "SHARED_DIR" $qemu.sharedDir
              "SHARED_SIZE" ($qemu.sharedSize | default "")
              "IMAGE_SOURCE" (join "," $qemu.imageSources)
              "IMAGE_CA" (ternary "" "/etc/sledyard/image-ca/ca.crt" (empty $imageCa))
              "IMAGE_CACHE_SIZE" $qemu.imageCacheSize) | indent 12 }}
            {{- range $name, $value := dict
              "HTTPS_PROXY" $qemu.httpsProxy
              "HTTP_PROXY" $qemu.httpProxy
              "NO_PROXY" (join "," $qemu.noProxy) }}
            {{- with $value }}
            - {name: {{ $name }}, value: {{ quote . }}}
            {{- end }}
            {{- end }}
            {{- end }}
            {{- with $agent.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - name: agent
              containerPort: {{ $agent.port }}
            - name: migration
              containerPort: {{ $migrationPort }}
          # A probe has no certificate, so it can only connect.
          readinessProbe:
            tcpSocket: {port: agent}
            {{- include "sledyard.probeTiming" (list $agent "readiness" 5 3) | nindent 12 }}
          resources: {{ toJson $agent.resources }}
          securityContext:
            runAsUser: 0
            {{- if $isQemu }}
            privileged: true
            {{- else }}
            {{- include "sledyard.restrictedContainer" . | nindent 12 }}
            {{- end }}
          volumeMounts:
            - {name: tls, mountPath: /etc/sledyard/tls, readOnly: true}
            - {name: state, mountPath: {{ $agent.stateDir | quote }}}
            {{- if $isQemu }}
            - {name: cgroup, mountPath: /host/cgroup}
            {{- end }}
            {{- if $imageCa }}
            - {name: image-ca, mountPath: /etc/sledyard/image-ca, readOnly: true}
            {{- end }}
            {{- range $path, $readOnly := $folders }}
            - name: host-{{ sha256sum $path | trunc 12 }}
              mountPath: {{ quote $path }}
              readOnly: {{ $readOnly }}
              # What the host mounts there later shows in the pod.
              mountPropagation: HostToContainer
            {{- end }}
      volumes:
        - name: tls
          # QEMU shares these mounts, and its account must not read the key.
          secret: {secretName: {{ .Values.tls.agentSecret | quote }}, defaultMode: 0400}
        - name: state
          hostPath: {path: {{ $agent.stateDir | quote }}, type: DirectoryOrCreate}
        {{- if $isQemu }}
        - name: cgroup
          hostPath: {path: /sys/fs/cgroup, type: Directory}
        {{- end }}
        {{- with $imageCa }}
        - name: image-ca
          configMap: {name: {{ quote . }}}
        {{- end }}
        {{- range $path, $_ := $folders }}
        - name: host-{{ sha256sum $path | trunc 12 }}
          hostPath: {path: {{ quote $path }}, type: Directory}
        {{- end }}
{{- end }}
