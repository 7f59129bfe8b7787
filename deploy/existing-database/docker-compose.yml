# One region's sidecar, in front of a database that you already run. Set the variables in the shell, or in .env here.
services:
  rowhome:
    build:
      context: ../..
      args:
        RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-slim-bookworm}
        POSTGRES_IMAGE: ${POSTGRES_IMAGE:-postgres:17-bookworm} # of your server's major version
        DEBIAN_IMAGE: ${DEBIAN_IMAGE:-debian:bookworm-slim}
    environment:
      ROWHOME_REGION: ${ROWHOME_REGION:?the name of this region}
      ROWHOME_BOOTSTRAP_REGION: ${ROWHOME_BOOTSTRAP_REGION:?the region whose database has the data}
      ROWHOME_REGIONS: ${ROWHOME_REGIONS:?every region, as eu=host:7432,us=host:7432}
      ROWHOME_BACKEND: ${ROWHOME_BACKEND:?postgres://user@host:5432/database or the same with mysql, or redis://user@host:6379}
      ROWHOME_BACKEND_PASSWORD: ${ROWHOME_BACKEND_PASSWORD:?the password of that user}
      ROWHOME_CLUSTER_SECRET: ${ROWHOME_CLUSTER_SECRET:?32 random characters or more, the same in every region}
      ROWHOME_ADMIN_TOKEN:
    ports:
      - 127.0.0.1:${CLIENT_PORT-6432}:6432
      - ${PEER_ADDRESS:-127.0.0.1}:${PEER_PORT-7432}:7432
      - 127.0.0.1:${ADMIN_PORT-9432}:9432
    extra_hosts: ["host.docker.internal:host-gateway"]
    volumes: ["log:/var/lib/rowhome"]
    restart: unless-stopped
    stop_grace_period: 20s # longer than drain_seconds
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

volumes:
  log:
