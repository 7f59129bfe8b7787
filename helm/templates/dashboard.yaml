{{- with .Values.dashboard }}
{{- if .enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "rowhome.metadata" (dict "root" $ "suffix" "-dashboard" "labels" .labels "annotations" .annotations) | nindent 2 }}
data:
  rowhome.json: | {{- $.Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
{{- end }}
