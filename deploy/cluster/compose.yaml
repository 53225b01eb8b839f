# Runs two gateways and a background worker behind nginx. They share a PostgreSQL database, which
# this file also runs, and an S3 bucket, which you provide. See docs/how-to/cluster.md.
x-settings: &settings
  SEEDHEAD_HTTP__PUBLIC_URL: ${PUBLIC_URL:?set PUBLIC_URL to the address that users reach nginx at}
  SEEDHEAD_HTTP__TRUSTED_PROXIES: 172.30.78.10
  SEEDHEAD_IDENTITY__KEY: ${IDENTITY_KEY:?set IDENTITY_KEY to an nsec from `seedhead key new`}
  SEEDHEAD_STORAGE__DATABASE_URL: postgres://seedhead:${DATABASE_PASSWORD:?set DATABASE_PASSWORD}@postgres/seedhead
  SEEDHEAD_STORAGE__S3_URL: ${S3_URL:?set S3_URL, as in s3://bucket/prefix}
  SEEDHEAD_UPLOADS__ALLOW: ${ALLOW:-}
  SEEDHEAD_ENCRYPTION__ENABLED: ${ENCRYPTION_KEY:+true}
  SEEDHEAD_ENCRYPTION__KEY: ${ENCRYPTION_KEY:-}
  AWS_ENDPOINT_URL: ${AWS_ENDPOINT_URL:-}
  AWS_REGION: ${AWS_REGION:-}
  AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:-}
  AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:-}

x-gateway: &gateway
  build: ../..
  restart: unless-stopped
  init: true
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 45s
  # This volume is scratch space for uploads in progress. Stored content is in the S3 bucket.
  volumes: [/data]
  depends_on:
    postgres:
      condition: service_healthy

services:
  one:
    <<: *gateway
    environment: *settings
    ports: ["6881:6881", "6881:6881/udp", "6969:6969/udp", "6883:6883/udp"]

  # Both gateways run on one machine, so the second gateway needs different ports for its seeder,
  # UDP tracker and DHT node.
  two:
    <<: *gateway
    environment:
      <<: *settings
      SEEDHEAD_SEEDER__LISTEN: 0.0.0.0:6891
      SEEDHEAD_TRACKER__UDP_LISTEN: 0.0.0.0:6979
      SEEDHEAD_DHT__LISTEN: 0.0.0.0:6893
    ports: ["6891:6891", "6891:6891/udp", "6979:6979/udp", "6893:6893/udp"]

  worker:
    <<: *gateway
    environment:
      <<: *settings
      SEEDHEAD_CLUSTER__ROLE: worker
    healthcheck:
      disable: true

  nginx:
    image: nginx:stable
    restart: unless-stopped
    depends_on: [one, two]
    ports: ["80:80"]
    volumes: ["./nginx.conf:/etc/nginx/conf.d/default.conf:ro"]
    networks:
      default:
        ipv4_address: 172.30.78.10

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: seedhead
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD}
    volumes: ["catalog:/var/lib/postgresql/data"]
    healthcheck:
      test: pg_isready --host 127.0.0.1 --username seedhead
      interval: 2s

networks:
  default:
    ipam:
      config:
        - subnet: 172.30.78.0/24

volumes:
  catalog:
