FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
# Package versions are not pinned: Debian keeps only the newest version of each package, so a pinned
# version would soon fail to install.
# hadolint ignore=DL3008
RUN apt-get update \
 && apt-get install --yes --no-install-recommends ca-certificates ffmpeg \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 10001 --no-log-init --no-create-home --shell /usr/sbin/nologin seedhead \
 && install -d -o seedhead -g seedhead -m 700 /data /backup
COPY --from=build /src/target/release/seedhead /usr/local/bin/seedhead

ENV SEEDHEAD_DATA_DIR=/data \
    SEEDHEAD_HTTP__LISTEN=0.0.0.0:9877
USER 10001
VOLUME /data
# The ports of HTTP (9877), the seeder (6881), the UDP tracker (6969) and the DHT node (6883).
EXPOSE 9877 6881 6881/udp 6969/udp 6883/udp
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s CMD ["seedhead", "status"]
ENTRYPOINT ["seedhead"]
CMD ["serve"]
