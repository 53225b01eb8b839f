# Runs Seedhead behind Caddy, which obtains a TLS certificate automatically. See docs/how-to/deploy.md.
services:
  seedhead:
    build: ..
    restart: unless-stopped
    init: true
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 45s
    environment:
      SEEDHEAD_HTTP__PUBLIC_URL: https://${DOMAIN:?set DOMAIN to the gateway's host name}
      # Trust only Caddy's address. Do not trust the whole Docker network: connections from outside
      # can appear to come from Docker's own address on that network.
      SEEDHEAD_HTTP__TRUSTED_PROXIES: 172.30.77.10
      SEEDHEAD_UPLOADS__ALLOW: ${ALLOW:-}
      SEEDHEAD_ENCRYPTION__ENABLED: ${ENCRYPTION_KEY:+true}
      SEEDHEAD_ENCRYPTION__KEY: ${ENCRYPTION_KEY:-}
    ports: ["6881:6881", "6881:6881/udp", "6969:6969/udp", "6883:6883/udp"]
    volumes: ["data:/data", "${BACKUPS:-backup}:/backup"]

  caddy:
    image: caddy:2
    restart: unless-stopped
    environment:
      DOMAIN: ${DOMAIN}
      UPSTREAM: seedhead:9877
    ports: ["80:80", "443:443"]
    volumes: ["./Caddyfile:/etc/caddy/Caddyfile:ro", "caddy:/data"]
    networks:
      default:
        ipv4_address: 172.30.77.10

networks:
  default:
    ipam:
      config:
        - subnet: 172.30.77.0/24

volumes:
  backup:
  data:
  caddy:
