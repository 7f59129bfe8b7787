{{- if and (eq .Values.mode "bundled") (eq .Values.database.engine "postgres") }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "rowhome.metadata" (dict "root" . "suffix" "-hba") | nindent 2 }}
data:
  pg_hba.conf: |
    # Only the database's own container has the socket.
    local all all trust
    # Every client arrives from the sidecar, at this address, which the image's own file would trust.
    host all all 127.0.0.1/32 scram-sha-256
{{- end }}
