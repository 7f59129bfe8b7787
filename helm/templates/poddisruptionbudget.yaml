{{- if .Values.podDisruptionBudget.enabled }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "rowhome.metadata" (dict "root" .) | nindent 2 }}
spec:
  minAvailable: 1
  selector:
    matchLabels: {{- include "rowhome.podLabels" . | nindent 6 }}
{{- end }}
