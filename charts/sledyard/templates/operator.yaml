{{- $operator := .Values.operator }}
{{- $database := .Values.database }}
{{- if eq (empty $database.existingSecret) (not .Values.cockroachdb.enabled) }}
{{- fail "Choose one database: set database.existingSecret to a Secret that holds its URL, or cockroachdb.enabled=true for trying out." }}
{{- end }}
{{- $grants := list }}
{{- range $operator.bridgeGrants }}
{{- $grants = append $grants (printf "%s=%s" .bridge .namespace) }}
{{- end }}
{{- /* A guard only sleeps, in the image that its Node has already. */}}
{{- $guard := include "sledyard.image" (list . (.Values.agent.enabled | ternary .Values.agent.image $operator.image)) | fromYaml }}
{{- with .Values.imagePullSecrets }}{{ $_ := set $guard "imagePullSecrets" . }}{{ end }}
{{- with .Values.agent.priorityClassName }}{{ $_ := set $guard "priorityClassName" . }}{{ end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "sledyard.metadata" (list . "sledyard-operator" "operator") | nindent 2 }}
spec:
  replicas: {{ $operator.replicas }}
  selector:
    matchLabels:
      {{- include "sledyard.selector" (list . "operator") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "sledyard.labels" (list . "operator") | nindent 8 }}
      annotations:
        {{- include "sledyard.podAnnotations" (list . "operator") | nindent 8 }}
    spec:
      serviceAccountName: sledyard-operator
      # A Service's variables would begin with SLEDYARD_, like the flags'.
      enableServiceLinks: false
      securityContext:
        {{- include "sledyard.restrictedPod" 65532 | nindent 8 }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      {{- range $key, $value := pick $operator "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- if $value }}
      {{ $key }}: {{ toJson $value }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "sledyard.selector" (list . "operator") | nindent 14 }}
      containers:
        - name: operator
          {{- include "sledyard.image" (list . $operator.image) | nindent 10 }}
          args: [operator]
          # Variables and not flags, so that `kubectl exec ... -- sledyard doctor` has them too.
          env:
            - name: SLEDYARD_DATABASE_URL
              {{- if .Values.cockroachdb.enabled }}
              value: postgresql://root@sledyard-cockroachdb.{{ .Release.Namespace }}.svc:26257/defaultdb?sslmode=disable
              {{- else }}
              valueFrom:
                secretKeyRef:
                  name: {{ $database.existingSecret | quote }}
                  key: {{ $database.urlKey | quote }}
              {{- end }}
            {{- include "sledyard.tlsEnv" . | indent 12 }}
            {{- include "sledyard.env" (dict
              "NAMESPACE" .Release.Namespace
              "METRICS_BIND_ADDRESS" (eq $operator.bindHost "::" | ternary "[::]:8080" ":8080")
              "NODE_AGENT_PORT" (and .Values.agent.enabled .Values.agent.createSleds | ternary .Values.agent.port "")
              "PLACEMENT_STRATEGY" $operator.placementStrategy
              "WATCH_INTERVAL" $operator.watchInterval
              "AUTO_RESTART" $operator.autoRestart.enabled
              "AUTO_RESTART_COOLDOWN" $operator.autoRestart.cooldown
              "DRAIN_CONCURRENCY" ($operator.drainConcurrency | default "")
              "DRAIN_GUARDS" (dig "drainGuards" true $operator)
              "GUARD_POD" (toJson $guard)
              "DEPLOYMENT" "sledyard-operator"
              "FENCING" (dig "fencing" "enabled" true $operator)
              "FENCE_AFTER" (dig "fencing" "after" "30s" $operator)
              "NODE_BMC_ANNOTATIONS" (dig "fencing" "nodeAnnotations" false $operator)
              "VXLAN_PORT" (.Values.agent.qemu.vxlanPort | default "")
              "BRIDGE_GRANT" (join "," $grants)
              "INSTANCE_METRICS" .Values.monitoring.instanceMetrics
              "LOG_LEVEL" $operator.logLevel) | indent 12 }}
            {{- with $operator.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - name: metrics
              containerPort: 8080
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            {{- include "sledyard.probeTiming" (list $operator "startup" 2 300) | nindent 12 }}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            {{- include "sledyard.probeTiming" (list $operator "liveness" 10 6) | nindent 12 }}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            {{- include "sledyard.probeTiming" (list $operator "readiness" 5 3) | nindent 12 }}
          resources: {{ toJson $operator.resources }}
          securityContext:
            {{- include "sledyard.restrictedContainer" . | nindent 12 }}
          volumeMounts:
            - {name: tls, mountPath: /etc/sledyard/tls, readOnly: true}
            {{- if $database.tlsSecret }}
            - {name: database, mountPath: /etc/sledyard/database, readOnly: true}
            {{- end }}
      volumes:
        - name: tls
          secret: {secretName: {{ .Values.tls.operatorSecret | quote }}, defaultMode: 0440}
        {{- with $database.tlsSecret }}
        - name: database
          secret: {secretName: {{ quote . }}, defaultMode: 0440}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "sledyard.metadata" (list . "sledyard-operator" "operator") | nindent 2 }}
spec:
  selector:
    {{- include "sledyard.selector" (list . "operator") | nindent 4 }}
  ports:
    - {name: metrics, port: 8080, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "sledyard.metadata" (list . "sledyard-operator" "operator") | nindent 2 }}
spec:
  maxUnavailable: 1
  # A replica that cannot reach its database must not hold up a Node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "sledyard.selector" (list . "operator") | nindent 6 }}
