# All three must be of one Debian release, since programs of the first two run on the third.
ARG RUST_IMAGE=rust:1.95-slim-bookworm
ARG POSTGRES_IMAGE=postgres:17-bookworm
ARG DEBIAN_IMAGE=debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
# PostgreSQL's own parser is built from C, and its bindings need libclang.
RUN apt-get update \
 && apt-get install -y --no-install-recommends gcc libc6-dev libclang-dev \
 && rm -rf /var/lib/apt/lists/*
COPY . /source
RUN cd /source \
 && CARGO_PROFILE_DIST_STRIP=symbols cargo install --locked --profile dist --path proxy --root /out \
 && rm -rf target

# A region is copied with pg_dump and pg_restore of the server's major version.
FROM ${POSTGRES_IMAGE} AS postgres
RUN mkdir -p /out/usr/local/lib \
 && cp --parents /usr/lib/postgresql/*/bin/pg_dump /usr/lib/postgresql/*/bin/pg_restore /out \
 && ldd /usr/lib/postgresql/*/bin/pg_dump /usr/lib/postgresql/*/bin/pg_restore \
  | awk '$2 == "=>" { print $3 }' | sort -u | xargs cp -L -t /out/usr/local/lib

# Of their libraries, only those that the last stage lacks.
FROM ${DEBIAN_IMAGE} AS tools
COPY --from=postgres /out /out
RUN cd /out/usr/local/lib && ldconfig -p | awk '/=>/ { print $1 }' | xargs rm -f

FROM ${DEBIAN_IMAGE}
COPY --from=tools /out /
COPY --from=build /out/bin/rowhome /usr/local/bin/
# Images that do not fit together fail here, and not in the middle of a copy.
RUN ldconfig \
 && rowhome --version \
 && /usr/lib/postgresql/*/bin/pg_dump --version \
 && /usr/lib/postgresql/*/bin/pg_restore --version \
 && groupadd --gid 10001 rowhome \
 && useradd --uid 10001 --gid 10001 --no-log-init --home-dir /var/lib/rowhome --shell /usr/sbin/nologin rowhome \
 && install -d -o 10001 -g 10001 -m 0700 /var/lib/rowhome
# These override a configuration file, whose loopback addresses could not be reached from outside a container.
ENV ROWHOME_DATA_DIR=/var/lib/rowhome \
    ROWHOME_LISTEN=0.0.0.0:6432 \
    ROWHOME_PEER_LISTEN=0.0.0.0:7432 \
    ROWHOME_ADMIN_LISTEN=0.0.0.0:9432
USER 10001:10001
VOLUME /var/lib/rowhome
EXPOSE 6432 7432 9432
HEALTHCHECK --interval=5s --timeout=5s --start-period=2m CMD ["rowhome", "health"]
ENTRYPOINT ["rowhome"]
CMD ["run"]
