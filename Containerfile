# podman build --format docker -t h2c .
# docs/container.md explains the image. Podman drops the health check unless it is given that format.

ARG BASE=debian:bookworm-slim

FROM ${BASE} AS runtime
# The settings are a file, so that flags after the image's name override them one at a time. Threads are not
# pinned, since every container on a host would choose the same cores.
RUN groupadd --gid 65532 h2c \
    && useradd --key UID_MAX=65532 --uid 65532 --gid h2c --no-log-init --home-dir /var/lib/h2c h2c \
    && install -d -o h2c -g h2c /var/lib/h2c /run/nfd \
    && install -d /etc/h2c \
    && printf '%s\n' \
        '[listen]' \
        'unix = "/run/nfd/nfd.sock"' \
        'udp = ["0.0.0.0:6363"]' \
        'tcp = ["0.0.0.0:6363"]' \
        '[threads]' \
        'pin = false' \
        '[ssd]' \
        'history_file = "/var/lib/h2c/ssd-history"' \
        '[[ssd.drive]]' \
        'path = "/var/lib/h2c/cache.ssd"' \
        '[metrics]' \
        'listen = "0.0.0.0:9363"' \
        >/etc/h2c/h2c.toml
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
WORKDIR /var/lib/h2c
VOLUME /var/lib/h2c
EXPOSE 6363/udp 6363/tcp 9363/tcp
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["h2c", "status"]
ENTRYPOINT ["h2c", "run", "--config=/etc/h2c/h2c.toml"]
CMD []

# --target prebuilt takes the file h2c from the directory that the build is given.
FROM runtime AS prebuilt
COPY h2c /usr/bin/h2c
# Stops the build if that needs a library that the base lacks.
RUN h2c --version

FROM ${BASE} AS builder
# Debian 12's plain cargo is too old, and so is cargo-web unless it comes from bookworm-security.
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates cargo-web gcc libc6-dev
WORKDIR /src
COPY . .
RUN cargo build --release --locked && install -s target/release/h2c /h2c

FROM runtime
COPY --from=builder /h2c /usr/bin/h2c
