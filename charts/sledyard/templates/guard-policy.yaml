{{- /*
RBAC cannot limit the operator to guard pods, and its namespace admits privileged ones for the agents.
So without this, its right to write pods would be root on every Node.
*/}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: sledyard-guards
  labels: {{- include "sledyard.labels" (list . "operator") | nindent 4 }}
spec:
  matchConstraints:
    namespaceSelector:
      matchLabels: {kubernetes.io/metadata.name: {{ .Release.Namespace | quote }}}
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE, UPDATE, DELETE]}
  matchConditions:
    - name: by-the-operator
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:sledyard-operator'
  variables:
    - name: pod
      expression: "request.operation == 'CREATE' ? object : oldObject"
    - name: spec
      expression: variables.pod.spec
  validations:
    - expression: "variables.pod.metadata.?labels[?'sledyard.io/guard'].orValue('') == 'true'"
      message: The operator may write only guard pods.
    - expression: >-
        request.operation != 'CREATE' || (
          variables.spec.?serviceAccountName.orValue('default') == 'default' &&
          !variables.spec.?hostNetwork.orValue(false) &&
          !variables.spec.?hostPID.orValue(false) &&
          !variables.spec.?hostIPC.orValue(false) &&
          variables.spec.?volumes.orValue([]).all(v, has(v.emptyDir) || has(v.downwardAPI) || has(v.configMap)) &&
          (variables.spec.containers + variables.spec.?initContainers.orValue([])).all(c,
            !c.?securityContext.?privileged.orValue(false) &&
            c.?securityContext.?capabilities.?add.orValue([]) == [] &&
            !has(c.envFrom) &&
            c.?env.orValue([]).all(e, !e.?valueFrom.?secretKeyRef.hasValue())))
      message: A guard pod may have no privileges, no part of its host and no Secret.
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: sledyard-guards
  labels: {{- include "sledyard.labels" (list . "operator") | nindent 4 }}
spec:
  policyName: sledyard-guards
  validationActions: [Deny]
