{{- define "rowhome.usualPort" -}}
{{ get (dict "postgres" 5432 "mysql" 3306 "redis" 6379) .Values.database.engine }}
{{- end }}

{{- define "rowhome.databaseUser" -}}
{{ .Values.database.user | default (get (dict "postgres" "postgres" "mysql" "root" "redis" "default") .Values.database.engine) }}
{{- end }}

{{/* The sidecar's `backend`. Its password comes from a file. */}}
{{- define "rowhome.backend" -}}
{{- $database := .Values.database -}}
{{- $user := include "rowhome.databaseUser" . | urlquery | replace "+" "%20" -}}
{{- $name := $database.name | urlquery | replace "+" "%20" -}}
{{- $port := $database.port | default (include "rowhome.usualPort" .) | int -}}
{{ $database.engine }}://{{ $user }}@{{ $database.host | default "127.0.0.1" }}:{{ $port }}{{ if ne $database.engine "redis" }}/{{ $name }}{{ end }}
{{- end }}

{{/*
The bundled database. As an init container that keeps running, it is stopped only after the sidecar has drained.
It has no probe: the sidecar must start and vote without it, and a long recovery must not be cut short.
Its files are one folder down, which it can own and which has no lost+found.
*/}}
{{- define "rowhome.databaseContainer" -}}
{{- $database := .Values.database -}}
{{- $isPostgres := eq $database.engine "postgres" -}}
{{- $isRedis := eq $database.engine "redis" -}}
{{- $images := dict "postgres" "postgres:17-bookworm" "mysql" "mariadb:10.11" "redis" "redis:7.2-bookworm" -}}
{{- $connections := add (int64 .Values.settings.max_connections) 50 -}}
name: database
image: {{ $database.image | default (get $images $database.engine) | quote }}
restartPolicy: Always
{{- if $isRedis }}
{{- /* The image reads no password from a file. As a hash, it shows in no list of processes. */}}
command:
  - sh
  - -ec
  - |
    mkdir -p "$DATA"
    password=`cat "$PASSWORD_FILE"`
    hash=`printf %s "$password" | sha256sum | cut -c 1-64`
    exec redis-server --dir "$DATA" --user default on "#$hash" '~*' '&*' +@all "$@"
  - sh
{{- end }}
args:
  {{- if not $isRedis }}
  - --port={{ include "rowhome.usualPort" . }}
  {{- end }}
  {{- if $isRedis }}
  - --bind 127.0.0.1
  - --appendonly yes
  - --maxclients {{ $connections }}
  {{- else if $isPostgres }}
  - --listen_addresses=127.0.0.1
  - --unix_socket_directories=/var/run/postgresql
  - --hba_file=/etc/database/pg_hba.conf
  - --max_connections={{ $connections }}
  - --max_prepared_transactions={{ $connections }}
  {{- else }}
  - --bind-address=127.0.0.1
  - --datadir=/var/lib/database/data
  {{- /* Otherwise 127.0.0.1 is localhost, whose accounts the sidecar denies to remote clients. */}}
  - --skip-name-resolve
  - --max-connections={{ $connections }}
  - --character-set-server=utf8mb4
  {{- end }}
  {{- range $database.args }}
  - {{ quote . }}
  {{- end }}
env:
  {{- if $isRedis }}
  - {name: DATA, value: /var/lib/database/data}
  - {name: PASSWORD_FILE, value: /run/secrets/database/password}
  {{- else if $isPostgres }}
  - {name: PGDATA, value: /var/lib/database/data}
  - {name: POSTGRES_USER, value: {{ include "rowhome.databaseUser" . | include "rowhome.literal" }}}
  - {name: POSTGRES_DB, value: {{ include "rowhome.literal" $database.name }}}
  - {name: POSTGRES_PASSWORD_FILE, value: /run/secrets/database/password}
  {{- else }}
  - {name: MARIADB_DATABASE, value: {{ include "rowhome.literal" $database.name }}}
  - {name: MARIADB_ROOT_PASSWORD_FILE, value: /run/secrets/database/password}
  {{- end }}
  {{- with $database.env }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
volumeMounts:
  - {name: database, mountPath: /var/lib/database}
  - {name: database-password, mountPath: /run/secrets/database, readOnly: true}
  - {name: database-socket, mountPath: {{ ternary "/var/run/postgresql" "/run/mysqld" $isPostgres }}}
  - {name: database-tmp, mountPath: /tmp}
  {{- if $isPostgres }}
  - {name: database-hba, mountPath: /etc/database, readOnly: true}
  - {name: database-shm, mountPath: /dev/shm}
  {{- end }}
  {{- if $database.initSecret }}
  - {name: database-init, mountPath: /docker-entrypoint-initdb.d, readOnly: true}
  {{- end }}
resources: {{- toYaml ($database.resources | default dict) | nindent 2 }}
securityContext: {{- toYaml ($database.securityContext | default dict) | nindent 2 }}
{{- end }}

{{- define "rowhome.databaseVolumes" -}}
- name: database-password
  secret:
    secretName: {{ quote .Values.secrets.databasePassword.name }}
    defaultMode: 288 # 0440
    items: [{key: {{ quote .Values.secrets.databasePassword.key }}, path: password}]
- {name: database-socket, emptyDir: {}}
- {name: database-tmp, emptyDir: {}}
{{- if eq .Values.database.engine "postgres" }}
- {name: database-hba, configMap: {name: "{{ include "rowhome.fullname" . }}-hba"}}
{{- /* Parallel queries outgrow a container's usual 64 MB. */}}
- {name: database-shm, emptyDir: {medium: Memory}}
{{- end }}
{{- with .Values.database.initSecret }}
- {name: database-init, secret: {secretName: {{ quote . }}, defaultMode: 288}}
{{- end }}
{{- end }}
