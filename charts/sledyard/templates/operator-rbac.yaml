{{- define "sledyard.operatorBinding" -}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ index . 1 }}, name: {{ last . }}}
subjects:
  - {kind: ServiceAccount, name: sledyard-operator, namespace: {{ (first .).Release.Namespace | quote }}}
{{- end }}
{{- $labels := include "sledyard.labels" (list . "operator") }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "sledyard.metadata" (list . "sledyard-operator" "operator") | nindent 2 }}
  # For the Role sledyard-guards.
  annotations: {helm.sh/resource-policy: keep}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sledyard-operator
  labels: {{- $labels | nindent 4 }}
rules:
  - apiGroups: [sledyard.io]
    resources: {{ include "sledyard.kinds.all" $ }}
    verbs: [list, watch]
  # To add and remove finalizers, and to update the Sleds that follow Nodes.
  - apiGroups: [sledyard.io]
    resources: {{ include "sledyard.kinds.withFinalizer" $ }}
    verbs: [patch]
  - apiGroups: [sledyard.io]
    resources: {{ include "sledyard.kinds.statuses" $ }}
    verbs: [update]
  # Events go to tenants' namespaces, and those of Sleds to default.
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  # A Sled that names a Node follows its cordon and its out-of-service taint.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get, list, watch]
  {{- if and .Values.agent.enabled .Values.agent.createSleds }}
  - apiGroups: [sledyard.io]
    resources: [sleds]
    verbs: [create]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: sledyard-operator
  labels: {{- $labels | nindent 4 }}
{{ include "sledyard.operatorBinding" (list . "ClusterRole" "sledyard-operator") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "sledyard.metadata" (list . "sledyard-operator" "operator") | nindent 2 }}
# RBAC cannot limit a create to a name.
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [sledyard-operator]
    verbs: [get, update]
  # The operator makes this ConfigMap itself, so an uninstall leaves it.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [create]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [sledyard-fleet]
    verbs: [get]
  {{- if dig "drainGuards" true .Values.operator }}
  - apiGroups: [""]
    resources: [pods]
    verbs: [create]
  {{- end }}
  {{- with .Values.rbac.bmcSecrets }}
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: {{ toJson . }}
    verbs: [get]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "sledyard.metadata" (list . "sledyard-operator" "operator") | nindent 2 }}
{{ include "sledyard.operatorBinding" (list . "Role" "sledyard-operator") }}
---
# An uninstall leaves this role, since the operator needs it to release the guard pods as it stops.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "sledyard.metadata" (list . "sledyard-guards" "operator") | nindent 2 }}
  annotations: {helm.sh/resource-policy: keep}
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch, delete]
  - apiGroups: [apps]
    resources: [deployments]
    resourceNames: [sledyard-operator]
    verbs: [get]
  - apiGroups: [""]
    resources: [namespaces]
    resourceNames: [{{ .Release.Namespace | quote }}]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "sledyard.metadata" (list . "sledyard-guards" "operator") | nindent 2 }}
  annotations: {helm.sh/resource-policy: keep}
{{ include "sledyard.operatorBinding" (list . "Role" "sledyard-guards") }}
---
# A Node's Lease shows that its host lives, which rules out a power fence.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: sledyard-operator
  namespace: kube-node-lease
  labels: {{- $labels | nindent 4 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: sledyard-operator
  namespace: kube-node-lease
  labels: {{- $labels | nindent 4 }}
{{ include "sledyard.operatorBinding" (list . "Role" "sledyard-operator") }}

{{- $secrets := .Values.rbac.userDataSecrets }}
{{- if $secrets.enabled }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sledyard-user-data
  labels: {{- $labels | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    {{- with $secrets.names }}
    resourceNames: {{ toJson . }}
    {{- end }}
    verbs: [get]
{{- range uniq $secrets.namespaces | default (list "") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ empty . | ternary "ClusterRoleBinding" "RoleBinding" }}
metadata:
  name: sledyard-user-data
  {{- with . }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- $labels | nindent 4 }}
{{ include "sledyard.operatorBinding" (list $ "ClusterRole" "sledyard-user-data") }}
{{- end }}
{{- end }}
