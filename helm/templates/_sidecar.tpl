{{/*
The sidecar's parts of a pod. With rowhome.podLabels, they are what a user's own StatefulSet includes.
All settings are variables, so that a change to one restarts the pod, whoever's it is.
*/}}

{{- define "rowhome.container" -}}
name: rowhome
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- if .Values.paused }}
{{- /* A container's first process ignores SIGTERM unless it asks for it. */}}
command: [sh, -c, 'trap "exit 0" TERM; sleep infinity & wait']
{{- else }}
args: [run{{ if .Values.overwrite }}, --overwrite{{ end }}]
{{- /* /ready fails during a copy and with no majority, and a restart would mend neither. */}}
startupProbe:
  httpGet: {path: /live, port: rowhome-admin}
  periodSeconds: 2
  timeoutSeconds: 2
  failureThreshold: 900
livenessProbe:
  httpGet: {path: /live, port: rowhome-admin}
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 6
{{- end }}
readinessProbe:
  httpGet: {path: /ready, port: rowhome-admin}
  periodSeconds: 2
  timeoutSeconds: 2
  failureThreshold: 3
ports:
  {{- if ne .Values.mode "witness" }}
  - {name: rowhome-client, containerPort: 6432}
  {{- end }}
  - {name: rowhome-peer, containerPort: 7432}
  - {name: rowhome-admin, containerPort: 9432}
env:
  {{- range $key, $value := include "rowhome.settings" . | fromYaml }}
  - {name: ROWHOME_{{ upper $key }}, value: {{ include "rowhome.literal" $value }}}
  {{- end }}
  - {name: TMPDIR, value: /tmp}
  {{- with .Values.env }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
volumeMounts:
  - {name: rowhome-data, mountPath: /var/lib/rowhome}
  - {name: rowhome-secrets, mountPath: /run/secrets/rowhome, readOnly: true}
  - {name: rowhome-tmp, mountPath: /tmp}
terminationMessagePolicy: FallbackToLogsOnError
resources: {{- toYaml (.Values.resources | default dict) | nindent 2 }}
securityContext: {{- toYaml (.Values.securityContext | default dict) | nindent 2 }}
{{- end }}

{{- define "rowhome.volumes" -}}
- name: rowhome-secrets
  projected:
    defaultMode: 288 # 0440
    sources:
      {{- range $setting, $secret := include "rowhome.secretFiles" . | fromYaml }}
      - secret: {name: {{ quote $secret.name }}, items: [{key: {{ quote $secret.key }}, path: {{ $setting }}}]}
      {{- end }}
- {name: rowhome-tmp, emptyDir: {}}
{{- end }}

{{- define "rowhome.volumeClaim" -}}
{{ include "rowhome.claim" (dict "name" "rowhome-data" "storage" .Values.storage) }}
{{- end }}

{{/* It has no labels, since a StatefulSet's claims cannot change in an upgrade. */}}
{{- define "rowhome.claim" -}}
metadata: {name: {{ .name }}}
spec:
  accessModes: [{{ .storage.accessMode }}]
  resources: {requests: {storage: {{ quote .storage.size }}}}
  {{- with .storage.className }}
  storageClassName: {{ quote . }}
  {{- end }}
{{- end }}
