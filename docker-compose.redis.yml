# Three regions of Redis, in place of docker-compose.yml: docker compose -f docker-compose.redis.yml up
# The default passwords are public, so every port is published on loopback only.

# The sidecar logs in as `default`, and applications as `app`.
x-database: &database
  image: ${REDIS_IMAGE:-redis:7.2-bookworm}
  command:
    - redis-server
    - --appendonly
    - "yes"
    - --requirepass
    - ${DATABASE_PASSWORD:-for-this-machine-only}
    - --user
    - app
    - "on"
    - ">${APP_PASSWORD:-app}"
    - "~*"
    - "&*"
    - +@all
    - -@admin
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
      ROWHOME_BACKEND: redis://default@db-eu:6379
    ports: ["127.0.0.1:${EU_PORT-6432}:6432", "127.0.0.1:${EU_ADMIN_PORT-9432}:9432"]
    volumes: ["redis-log-eu:/var/lib/rowhome"]
    networks: [eu, wan]
    depends_on: [db-eu]

  us:
    <<: *sidecar
    environment:
      <<: *settings
      ROWHOME_REGION: us
      ROWHOME_BACKEND: redis://default@db-us:6379
    ports: ["127.0.0.1:${US_PORT-6433}:6432", "127.0.0.1:${US_ADMIN_PORT-9433}:9432"]
    volumes: ["redis-log-us:/var/lib/rowhome"]
    networks: [us, wan]
    depends_on: [db-us]

  ap:
    <<: *sidecar
    environment:
      <<: *settings
      ROWHOME_REGION: ap
      ROWHOME_BACKEND: redis://default@db-ap:6379
    ports: ["127.0.0.1:${AP_PORT-6434}:6432", "127.0.0.1:${AP_ADMIN_PORT-9434}:9432"]
    volumes: ["redis-log-ap:/var/lib/rowhome"]
    networks: [ap, wan]
    depends_on: [db-ap]

  db-eu:
    <<: *database
    volumes: ["redis-db-eu:/data"]
    networks: [eu]

  db-us:
    <<: *database
    volumes: ["redis-db-us:/data"]
    networks: [us]

  db-ap:
    <<: *database
    volumes: ["redis-db-ap:/data"]
    networks: [ap]

  prometheus:
    extends: {file: docker-compose.yml, service: prometheus}

  grafana:
    extends: {file: docker-compose.yml, service: grafana}

# Sidecars share only `wan`, so leaving it cuts a region off from the others, but not from its clients or Prometheus.
networks:
  eu:
  us:
  ap:
  wan:
    internal: true
  monitoring:

volumes:
  redis-db-eu:
  redis-db-us:
  redis-db-ap:
  redis-log-eu:
  redis-log-us:
  redis-log-ap:
  prometheus:
