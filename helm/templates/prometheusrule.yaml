{{- if .Values.prometheusRule.enabled }}
{{- $rules := .Files.Get "files/alerts.yml" | fromYaml }}
{{- range $rules.groups }}
{{- range .rules }}
{{- $url := replace "docs/alerts.md" $.Values.prometheusRule.runbookUrl .annotations.runbook_url }}
{{- $_ := set .annotations "runbook_url" $url }}
{{- end }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "rowhome.metadata" (dict "root" . "labels" .Values.prometheusRule.labels) | nindent 2 }}
spec: {{- toYaml $rules | nindent 2 }}
{{- end }}
