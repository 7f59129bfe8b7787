{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
{{- $sources := dict "7432" $policy.peers "9432" $policy.admin }}
{{- if ne .Values.mode "witness" }}
{{- $_ := set $sources "6432" $policy.clients }}
{{- end }}
{{- $rules := list }}
{{- range $port, $from := $sources }}
{{- /* Kubernetes reads an empty `from` as everybody. */}}
{{- if $from }}
{{- $rules = append $rules (dict "from" $from "ports" (list (dict "protocol" "TCP" "port" (int $port)))) }}
{{- end }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "rowhome.metadata" (dict "root" .) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "rowhome.podLabels" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress: {{- toYaml $rules | nindent 4 }}
{{- end }}
