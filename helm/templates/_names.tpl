{{- define "rowhome.fullname" -}}
{{- $usual := ternary .Release.Name (printf "%s-rowhome" .Release.Name) (contains "rowhome" .Release.Name) -}}
{{- .Values.fullnameOverride | default $usual -}}
{{- end }}

{{/* What the Services select. It is not one of the usual labels, since a user's own pod has those already. */}}
{{- define "rowhome.podLabels" -}}
rowhome-sidecar: {{ include "rowhome.fullname" . | quote }}
{{- end }}

{{- define "rowhome.labels" -}}
{{ include "rowhome.podLabels" . }}
app.kubernetes.io/name: rowhome
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service | quote }}
{{- end }}

{{/* An object's metadata. Takes root, and perhaps suffix, labels and annotations. */}}
{{- define "rowhome.metadata" -}}
name: {{ print (include "rowhome.fullname" .root) (.suffix | default "") | quote }}
namespace: {{ .root.Release.Namespace | quote }}
labels: {{- merge (include "rowhome.labels" .root | fromYaml) (.labels | default dict) | toYaml | nindent 2 }}
{{- with .annotations }}
annotations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* Text for a container's variable, in which Kubernetes would otherwise expand $(NAME). */}}
{{- define "rowhome.literal" -}}
{{ replace "$" "$$" . | quote }}
{{- end }}
