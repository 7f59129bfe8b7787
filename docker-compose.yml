# Three regions of PostgreSQL on one machine, with Prometheus and Grafana. See docs/deployment.md.
# The default passwords are public, so every port is published on loopback only.

# Each is reached from another container, where the image asks for a password. On 127.0.0.1 it would trust anyone.
x-database: &database
  image: ${POSTGRES_IMAGE:-postgres:17-bookworm}
  command: postgres -c max_connections=100 -c max_prepared_transactions=100 # SERIALIZABLE needs the second
  environment:
    POSTGRES_DB: app
    POSTGRES_PASSWORD: ${DATABASE_PASSWORD:-for-this-machine-only}
    APP_PASSWORD: ${APP_PASSWORD:-app}
    PGDATA: /data/postgres # the image's own choice differs between versions
  restart: unless-stopped

x-sidecar: &sidecar
  build:
    context: .
    args:
      RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-slim-bookworm}
      POSTGRES_IMAGE: ${POSTGRES_IMAGE:-postgres:17-bookworm}
      DEBIAN_IMAGE: ${DEBIAN_IMAGE:-debian:bookworm-slim}
  restart: unless-stopped
  stop_grace_period: 20s # longer than drain_seconds
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  dns: 127.0.0.1 # so that a stopped region's name is not looked up outside

x-settings: &settings
  ROWHOME_BOOTSTRAP_REGION: eu
  ROWHOME_REGIONS: eu=eu:7432,us=us:7432,ap=ap:7432
  ROWHOME_BACKEND_PASSWORD: ${DATABASE_PASSWORD:-for-this-machine-only}
  ROWHOME_CLUSTER_SECRET: ${CLUSTER_SECRET:-for-this-machine-only-and-known-to-all}
  ROWHOME_ADMIN_TOKEN: ${ADMIN_TOKEN:-for-this-machine-only}

services:
  eu:
    <<: *sidecar
    environment:
      <<: *settings
      ROWHOME_REGION: eu
      ROWHOME_BACKEND: postgres://postgres@db-eu:5432/app
    ports: ["127.0.0.1:${EU_PORT-6432}:6432", "127.0.0.1:${EU_ADMIN_PORT-9432}:9432"]
    volumes: ["log-eu:/var/lib/rowhome"]
    networks: [eu, wan]
    depends_on: [db-eu]

  us:
    <<: *sidecar
    environment:
      <<: *settings
      ROWHOME_REGION: us
      ROWHOME_BACKEND: postgres://postgres@db-us:5432/app
    ports: ["127.0.0.1:${US_PORT-6433}:6432", "127.0.0.1:${US_ADMIN_PORT-9433}:9432"]
    volumes: ["log-us:/var/lib/rowhome"]
    networks: [us, wan]
    depends_on: [db-us]

  ap:
    <<: *sidecar
    environment:
      <<: *settings
      ROWHOME_REGION: ap
      ROWHOME_BACKEND: postgres://postgres@db-ap:5432/app
    ports: ["127.0.0.1:${AP_PORT-6434}:6432", "127.0.0.1:${AP_ADMIN_PORT-9434}:9432"]
    volumes: ["log-ap:/var/lib/rowhome"]
    networks: [ap, wan]
    depends_on: [db-ap]

  db-eu:
    <<: *database
    volumes: ["db-eu:/data", "./deploy/postgres:/docker-entrypoint-initdb.d:ro"]
    networks: [eu]

  db-us:
    <<: *database
    volumes: ["db-us:/data", "./deploy/postgres:/docker-entrypoint-initdb.d:ro"]
    networks: [us]

  db-ap:
    <<: *database
    volumes: ["db-ap:/data", "./deploy/postgres:/docker-entrypoint-initdb.d:ro"]
    networks: [ap]

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    ports: ["127.0.0.1:${PROMETHEUS_PORT-9090}:9090"]
    volumes:
      - ./deploy/prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./helm/files/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    networks: [eu, us, ap, monitoring]
    dns: 127.0.0.1
    restart: unless-stopped

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.1.0}
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_SECURITY_ADMIN_PASSWORD: ${ADMIN_TOKEN:-for-this-machine-only}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/rowhome.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports: ["127.0.0.1:${GRAFANA_PORT-3000}:3000"]
    volumes:
      - ./deploy/grafana/datasources.yml:/etc/grafana/provisioning/datasources/rowhome.yml:ro
      - ./deploy/grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/rowhome.yml:ro
      - ./helm/files/dashboard.json:/etc/grafana/dashboards/rowhome.json:ro
    networks: [monitoring]
    restart: unless-stopped

# Sidecars share only `wan`, so leaving it cuts a region off from the others, but not from its clients or Prometheus.
networks:
  eu:
  us:
  ap:
  wan:
    internal: true
  monitoring:

volumes:
  db-eu:
  db-us:
  db-ap:
  log-eu:
  log-us:
  log-ap:
  prometheus:
