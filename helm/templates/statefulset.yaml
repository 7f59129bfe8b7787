{{- if ne .Values.mode "embedded" }}
{{- $isBundled := eq .Values.mode "bundled" }}
{{- $pod := .Values.pod }}
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "rowhome.metadata" (dict "root" .) | nindent 2 }}
spec:
  # A region is one sidecar. A StatefulSet starts no new pod until the old one is gone.
  replicas: 1
  # With the default, an upgrade waits for the pod to be ready, though it may be what would make it so.
  podManagementPolicy: Parallel
  serviceName: "{{ include "rowhome.fullname" . }}-admin"
  selector:
    matchLabels: {{- include "rowhome.podLabels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "rowhome.labels" . | fromYaml) $pod.labels | toYaml | nindent 8 }}
      {{- with $pod.annotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- /* After its drain, the sidecar takes up to 3 s to hand its leads on. */}}
      terminationGracePeriodSeconds: {{ add (int64 .Values.settings.drain_seconds) 5 (int64 $pod.shutdownSeconds) }}
      {{- range $key, $value := pick $pod "securityContext" "nodeSelector" "affinity" "tolerations" "priorityClassName" "serviceAccountName" }}
      {{- if $value }}
      {{- dict $key $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- if $isBundled }}
      initContainers:
        - {{ include "rowhome.databaseContainer" . | indent 10 | trim }}
      {{- end }}
      containers:
        - {{ include "rowhome.container" . | indent 10 | trim }}
      volumes:
        {{- include "rowhome.volumes" . | nindent 8 }}
        {{- if $isBundled }}
        {{- include "rowhome.databaseVolumes" . | nindent 8 }}
        {{- end }}
  volumeClaimTemplates:
    - {{ include "rowhome.volumeClaim" . | indent 6 | trim }}
    {{- if $isBundled }}
    - {{ include "rowhome.claim" (dict "name" "database" "storage" .Values.database.storage) | indent 6 | trim }}
    {{- end }}
{{- end }}
