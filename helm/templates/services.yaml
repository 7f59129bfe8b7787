{{- /* Takes root, service, name and the usual port. */}}
{{- define "rowhome.serviceSpec" -}}
{{ pick .service "type" "externalTrafficPolicy" "loadBalancerClass" "loadBalancerSourceRanges" | toYaml }}
selector: {{- include "rowhome.podLabels" .root | nindent 2 }}
ports:
  - name: {{ .name }}
    port: {{ .service.port | default .port | int }}
    targetPort: rowhome-{{ .name }}
    {{- with .service.nodePort }}
    nodePort: {{ int . }}
    {{- end }}
{{- end }}

{{- if ne .Values.mode "witness" }}
{{- $service := .Values.clientService }}
apiVersion: v1
kind: Service
metadata: {{- include "rowhome.metadata" (dict "root" . "annotations" $service.annotations) | nindent 2 }}
spec:
  {{- include "rowhome.serviceSpec" (dict "root" . "service" $service "name" "client" "port" (include "rowhome.usualPort" .)) | nindent 2 }}
---
{{- end }}
{{- $service := .Values.peerService }}
apiVersion: v1
kind: Service
metadata: {{- include "rowhome.metadata" (dict "root" . "suffix" "-peer" "annotations" $service.annotations) | nindent 2 }}
spec:
  # No region is ready until it has reached the others.
  publishNotReadyAddresses: true
  {{- include "rowhome.serviceSpec" (dict "root" . "service" $service "name" "peer" "port" 7432) | nindent 2 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "rowhome.metadata" (dict "root" . "suffix" "-admin" "labels" (dict "app.kubernetes.io/component" "admin")) | nindent 2 }}
spec:
  clusterIP: None
  # The status page and the metrics matter most when the region is not ready.
  publishNotReadyAddresses: true
  selector: {{- include "rowhome.podLabels" . | nindent 4 }}
  ports:
    - {name: admin, port: 9432, targetPort: rowhome-admin}
