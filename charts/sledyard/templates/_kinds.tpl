{{- /* Generated from src/api by `npm run generate`. Do not edit. */}}
{{- define "sledyard.kinds.all" }}[instances, subnets, sleds, affinitygroups, instancequotas]{{ end }}
{{- define "sledyard.kinds.statuses" }}[instances/status, subnets/status, sleds/status, affinitygroups/status, instancequotas/status]{{ end }}
{{- define "sledyard.kinds.withFinalizer" }}[instances, subnets, sleds]{{ end }}
{{- define "sledyard.kinds.forTenants" }}[instances, subnets, affinitygroups]{{ end }}
{{- define "sledyard.kinds.readOnly" }}[instancequotas]{{ end }}
