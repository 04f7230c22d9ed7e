{{- /* `sledyard dev` applies this file without its template lines, so each has a line to itself. */}}
{{- $wanted := dig "enabled" true (.Values.finalizerPolicy | default dict) }}
{{- if and $wanted (.Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/MutatingAdmissionPolicy") }}
{{- $labels := dict "labels" (include "sledyard.labels" (list . "operator") | fromYaml) | toYaml }}
# Saves one API write for each Instance. Where it does not apply, the operator adds the finalizer.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata:
  name: sledyard-finalizer
  {{- $labels | nindent 2 }}
spec:
  failurePolicy: Ignore
  reinvocationPolicy: Never
  matchConstraints:
    resourceRules:
      - apiGroups: [sledyard.io]
        apiVersions: ["*"]
        resources: [instances]
        # Not on updates, or the finalizer could never be taken off.
        operations: [CREATE]
  matchConditions:
    - name: lacks-the-finalizer
      expression: >-
        !has(object.metadata.finalizers) || !("sledyard.io/release" in object.metadata.finalizers)
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          has(object.metadata.finalizers)
          ? [JSONPatch{op: "add", path: "/metadata/finalizers/-", value: "sledyard.io/release"}]
          : [JSONPatch{op: "add", path: "/metadata/finalizers", value: ["sledyard.io/release"]}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata:
  name: sledyard-finalizer
  {{- $labels | nindent 2 }}
spec:
  policyName: sledyard-finalizer
{{- end }}
