{{/* The sidecar's settings, each as text. */}}
{{- define "rowhome.settings" -}}
{{- $regions := list -}}
{{- range $name, $address := .Values.regions }}
{{- $regions = append $regions (printf "%s=%s" $name $address) }}
{{- end -}}
region: {{ quote .Values.region }}
bootstrap_region: {{ quote .Values.bootstrapRegion }}
regions: {{ join "," $regions | quote }}
data_dir: /var/lib/rowhome
log_format: {{ .Values.logFormat }}
peer_listen: "{{ .Values.listenHost }}:7432"
admin_listen: "{{ .Values.listenHost }}:9432"
{{- if eq .Values.mode "witness" }}
backend: witness
{{- else }}
backend: {{ include "rowhome.backend" . | quote }}
listen: "{{ .Values.listenHost }}:6432"
{{- if kindIs "bool" .Values.tls.required }}
tls_required: {{ quote .Values.tls.required }}
{{- end }}
{{- end }}
{{- range $setting, $_ := include "rowhome.secretFiles" . | fromYaml }}
{{ $setting }}: /run/secrets/rowhome/{{ $setting }}
{{- end }}
{{- range $key, $value := .Values.settings }}
{{- if kindIs "slice" $value }}
{{ $key }}: {{ join "," $value | quote }}
{{- else if kindIs "string" $value }}
{{ $key }}: {{ quote $value }}
{{- else }}
{{- /* Helm reads numbers as floats, and would print a million as 1e+06. */}}
{{ $key }}: {{ int64 $value | quote }}
{{- end }}
{{- end }}
{{- end }}

{{/* Each setting that names a file, with the Secret and the key that fill it. */}}
{{- define "rowhome.secretFiles" -}}
cluster_secret_file: {{ toJson .Values.secrets.cluster }}
{{- if .Values.secrets.adminToken.name }}
admin_token_file: {{ toJson .Values.secrets.adminToken }}
{{- end }}
{{- with .Values.tls.peerSecret }}
peer_tls_cert: {name: {{ quote . }}, key: tls.crt}
peer_tls_key: {name: {{ quote . }}, key: tls.key}
peer_tls_ca: {name: {{ quote . }}, key: ca.crt}
{{- end }}
{{- if ne .Values.mode "witness" }}
backend_password_file: {{ toJson .Values.secrets.databasePassword }}
{{- with .Values.tls.clientSecret }}
tls_cert: {name: {{ quote . }}, key: tls.crt}
tls_key: {name: {{ quote . }}, key: tls.key}
{{- end }}
{{- with .Values.tls.databaseSecret }}
backend_tls_ca: {name: {{ quote . }}, key: ca.crt}
{{- end }}
{{- end }}
{{- end }}
