{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "rowhome.metadata" (dict "root" . "labels" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "rowhome.podLabels" . | nindent 6 }}
      app.kubernetes.io/component: admin
  endpoints:
    - port: admin
      path: /metrics
      interval: {{ quote .Values.serviceMonitor.interval }}
      relabelings:
        # A pod's address changes with each restart, and alerts need a region's past.
        - action: replace
          targetLabel: instance
          replacement: {{ printf "%s/%s/%s" .Release.Namespace (include "rowhome.fullname" .) .Values.region | quote }}
{{- end }}
