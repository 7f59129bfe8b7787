{{- /* What values.schema.json cannot say, or cannot say clearly. All faults are reported at once. */ -}}
{{- $faults := list }}
{{- $name := include "rowhome.fullname" . }}
{{- with .Values }}

{{- if not .image.repository }}
{{- $faults = append $faults "image.repository: no image is published, so build the Dockerfile and name yours" }}
{{- end }}
{{- if not (regexMatch "^[a-z]([-a-z0-9]{0,50}[a-z0-9])?$" $name) }}
{{- $faults = append $faults (printf "fullnameOverride: %q cannot name a StatefulSet and its Services; give up to 52 of a-z, 0-9 and -, with a letter first" $name) }}
{{- end }}

{{- if not .regions }}
{{- $faults = append $faults "regions: list every region with its peer address, as in regions.eu=db.eu.example.com:7432" }}
{{- else }}
{{- $regions := .regions }}
{{- range $key, $region := pick . "region" "bootstrapRegion" }}
{{- if not (hasKey $regions $region) }}
{{- $faults = append $faults (printf "%s: %q is not one of regions: %s" $key $region (keys $regions | sortAlpha | join ", ")) }}
{{- end }}
{{- end }}
{{- if ne (values $regions | uniq | len) (len $regions) }}
{{- $faults = append $faults "regions: two have the same address" }}
{{- end }}
{{- end }}

{{- if eq .mode "witness" }}
{{- if eq .region .bootstrapRegion }}
{{- $faults = append $faults "bootstrapRegion: it must have a database, and this region is a witness" }}
{{- end }}
{{- else }}
{{- if and .tls.required (not .tls.clientSecret) }}
{{- $faults = append $faults "tls.clientSecret: needed, since tls.required is set" }}
{{- end }}
{{- if and .tls.databaseSecret (not .tls.clientSecret) (not (kindIs "bool" .tls.required)) }}
{{- $faults = append $faults "tls.clientSecret: with tls.databaseSecret, clients must use TLS too; name it, or set tls.required=false" }}
{{- end }}
{{- end }}

{{- if and (eq .mode "external") (not .database.host) }}
{{- $faults = append $faults "database.host: needed, since mode is external" }}
{{- end }}
{{- if eq .mode "bundled" }}
{{- if or .database.host .database.port .tls.databaseSecret }}
{{- $faults = append $faults "mode: database.host, database.port and tls.databaseSecret are for a database of your own; set mode=external" }}
{{- end }}
{{- if and (eq .database.engine "mysql") (ne (include "rowhome.databaseUser" $) "root") }}
{{- $faults = append $faults "database.user: a bundled MariaDB gives the sidecar root; leave it empty" }}
{{- end }}
{{- if and (eq .database.engine "redis") (ne (include "rowhome.databaseUser" $) "default") }}
{{- $faults = append $faults "database.user: a bundled Redis gives the sidecar its default user; leave it empty" }}
{{- end }}
{{- if and (eq .database.engine "redis") .database.initSecret }}
{{- $faults = append $faults "database.initSecret: Redis runs no files at its first start; make accounts with database.args" }}
{{- end }}
{{- end }}

{{- range $key, $service := pick . "clientService" "peerService" }}
{{- if and (eq $service.type "ClusterIP") (or $service.nodePort $service.externalTrafficPolicy) }}
{{- $faults = append $faults (printf "%s.type: nodePort and externalTrafficPolicy need NodePort or LoadBalancer" $key) }}
{{- end }}
{{- if and (ne $service.type "LoadBalancer") (or $service.loadBalancerClass $service.loadBalancerSourceRanges) }}
{{- $faults = append $faults (printf "%s.type: loadBalancerClass and loadBalancerSourceRanges need LoadBalancer" $key) }}
{{- end }}
{{- end }}

{{- end }}
{{- if $faults }}
{{- fail (printf "these values need mending:\n  %s" (join "\n  " $faults)) }}
{{- end }}
