{{- /* Tenants get no access to administrators' kinds, such as Sled, and cannot write any status. */}}
{{- $read := list "get" "list" "watch" }}
{{- $write := list "create" "update" "patch" "delete" "deletecollection" }}
{{- range $role, $verbs := dict "view" $read "edit" (concat $read $write) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sledyard-{{ $role }}
  labels:
    {{- include "sledyard.labels" (list $ "tenant") | nindent 4 }}
    {{- if $.Values.rbac.aggregate }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
    {{- end }}
rules:
  - apiGroups: [sledyard.io]
    resources: {{ include "sledyard.kinds.forTenants" $ }}
    verbs: {{ toJson $verbs }}
  - apiGroups: [sledyard.io]
    resources: {{ include "sledyard.kinds.readOnly" $ }}
    verbs: {{ toJson $read }}
{{- end }}
