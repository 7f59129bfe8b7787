# One release is one region. docs/kubernetes.md is the manual.

# This release's region.
region: ""
# The region whose database is the truth at first start. The same in every release.
bootstrapRegion: ""
# Every region, this one too, with the host:port at which its peer Service is reached from here.
regions: {}

# bundled:  a database in the sidecar's pod
# external: a database at database.host
# witness:  a vote, and no database
# embedded: no pod; your own StatefulSet includes the chart's named templates
mode: bundled

image:
  # Your own build of the Dockerfile.
  repository: ""
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Keys of Secrets that you make. The chart makes none, since they must agree between regions.
secrets:
  cluster: {name: rowhome, key: cluster-secret}
  databasePassword: {name: rowhome, key: database-password}
  # With a name, the token that shows key values on the status page.
  adminToken: {name: "", key: admin-token}

database:
  # postgres, mysql for MariaDB and MySQL, or redis for Redis and Valkey.
  engine: postgres
  # Redis has no use for it.
  name: app
  # The sidecar's account. If empty, postgres, root or default.
  user: ""
  # For external and embedded. If empty, 127.0.0.1 and the engine's usual port.
  host: ""
  port: null

  # The rest is for bundled.
  # If empty, postgres:17-bookworm, mariadb:10.11 or redis:7.2-bookworm.
  # Build the sidecar with the same POSTGRES_IMAGE, for its pg_dump.
  image: ""
  # More arguments for the server, such as --shared_buffers=1GB.
  args: []
  env: []
  # A Secret of .sql and .sh files that the image runs at its first start.
  initSecret: ""
  storage: {size: 20Gi, className: "", accessMode: ReadWriteOnce}
  resources:
    requests: {cpu: 250m, memory: 512Mi}
  securityContext:
    # The database's own account in those three images.
    runAsUser: 999
    runAsGroup: 999
    runAsNonRoot: true
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities: {drop: [ALL]}

# Keys of docs/configuration.md: these two, max_transaction_mb, applier_patience_ms, writes, log_retention_mb,
# max_labels, statistics_mb, placement_off, verify_interval_seconds, verify_mb_per_second, verify_ignore and databases.
settings:
  # A bundled database is given as many, and 50 more for the sidecar's own.
  max_connections: 200
  drain_seconds: 10
# text or json.
logFormat: text
# "[::]" where pods have IPv6 addresses.
listenHost: 0.0.0.0
# More variables for the sidecar, such as RUST_LOG.
env: []

# Replaces a database that is not the cluster's with a copy. Switch it off again afterwards.
overwrite: false
# Keeps the pod and its database up with the sidecar stopped, for `rowhome check` and `rowhome uninstall`.
paused: false

tls:
  # A Secret with tls.crt and tls.key, for clients.
  clientSecret: ""
  # Whether clients must use TLS. If null, they must when databaseSecret is set.
  required: null
  # A Secret with tls.crt, tls.key and ca.crt. If empty, peers' certificates come from the cluster's secret.
  peerSecret: ""
  # A Secret with the ca.crt that signs the database's certificate. Not for bundled.
  databaseSecret: ""

# The sidecar's data_dir. ReadWriteOncePod is stricter, and needs a CSI driver.
storage: {size: 10Gi, className: "", accessMode: ReadWriteOnce}
resources:
  requests: {cpu: 250m, memory: 256Mi}
securityContext:
  runAsUser: 10001
  runAsGroup: 10001
  runAsNonRoot: true
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

pod:
  labels: {}
  annotations: {}
  nodeSelector: {}
  affinity: {}
  tolerations: []
  priorityClassName: ""
  serviceAccountName: ""
  # How long a bundled database has to stop, once the sidecar has.
  shutdownSeconds: 60
  securityContext:
    fsGroup: 10001
    # Otherwise each start would walk the whole database, and open its files to the group.
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: {type: RuntimeDefault}

# Both Services also take nodePort, externalTrafficPolicy, loadBalancerClass and loadBalancerSourceRanges.
clientService:
  type: ClusterIP
  # The engine's usual port if null.
  port: null
  annotations: {}
peerService:
  # LoadBalancer or NodePort, when other regions are in other clusters.
  type: ClusterIP
  port: 7432
  annotations: {}

# Holds up a node's drain until you delete the pod, so that two regions are not evicted at once.
podDisruptionBudget:
  enabled: false

# Who may reach each port, as the `from` of a NetworkPolicy. An empty list is nobody.
networkPolicy:
  enabled: false
  clients:
    - podSelector: {}
  peers:
    - namespaceSelector: {}
    - ipBlock: {cidr: 0.0.0.0/0}
  admin:
    - podSelector: {}

serviceMonitor:
  enabled: false
  labels: {}
  interval: 15s

# The rules and the dashboard cover every region that a Prometheus sees, so one release for each is enough.
prometheusRule:
  enabled: false
  labels: {}
  # Where your people read docs/alerts.md.
  runbookUrl: docs/alerts.md
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
  annotations: {}

# The name of the release's objects. If empty, the release's name, with "-rowhome" unless it has that word.
fullnameOverride: ""
