"""Tests the configuration files in deploy/ with the real nginx, Caddy and systemd-analyze."""

import json
import os
import re
import subprocess
import urllib.parse

import libtorrent as lt
import pytest
import servers
from gateway import FIXED_PORT, HERE, random_bytes, run_node_scenario, sha256, write

ROOT, URL = HERE.parent, "https://localhost"


def nginx(folder):
    site = (ROOT / "deploy/nginx.conf").read_text().replace("files.example.org", "localhost")
    site = re.sub(
        r"/etc/\S+/fullchain.pem", "site.pem", re.sub(r"/etc/\S+/privkey.pem", "site.key", site)
    )
    return servers.nginx(site, folder, port=443)


def caddy(folder):
    site = (ROOT / "deploy/Caddyfile").read_text().replace("{\n", "{\n\ttls site.pem site.key\n", 1)
    write(folder / "Caddyfile", ("{\n\tadmin off\n\tskip_install_trust\n}\n" + site).encode())
    env = {"DOMAIN": "localhost", "HOME": str(folder), "PATH": os.environ["PATH"]}
    return servers.running("caddy", "run", port=443, cwd=folder, env=env)


@pytest.mark.parametrize("proxy", [nginx, caddy])
def test_everything_works_through_an_https_proxy(start, tmp_path, monkeypatch, proxy):
    settings = {
        "http.public_url": URL,
        "http.trusted_proxies": ["127.0.0.1"],
        "uploads.anonymous": True,
    }
    gateway = start(FIXED_PORT | settings | {"limits.requests_per_address": 60})
    servers.create_certificates(tmp_path)
    for name in ("SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", "CURL_CA_BUNDLE"):
        monkeypatch.setenv(name, str(tmp_path / "ca.pem"))

    def curl(*arguments, address="127.0.0.2"):
        command = [
            "curl",
            "--silent",
            "--ipv4",
            "--noproxy",
            "*",
            "--interface",
            address,
            *arguments,
        ]
        return subprocess.run(command, capture_output=True, check=True).stdout

    with proxy(tmp_path):
        gateway.url = URL
        content = random_bytes(1, 150_000_000)
        added = gateway.cli("add", write(tmp_path / "large film.bin", content))
        assert all(added[link].startswith(f"{URL}/") for link in ("url", "torrent", "page"))
        assert sha256(curl(added["webseed"])) == sha256(content)
        whole = json.loads(curl("--upload-file", tmp_path / "large film.bin", f"{URL}/upload"))
        assert whole["sha256"] == added["sha256"]

        trackers = [
            tier[0].decode() for tier in lt.bdecode(curl(added["torrent"]))[b"announce-list"]
        ]
        assert {f"{URL}/announce", "wss://localhost/announce"} <= set(trackers)
        seen = run_node_scenario(
            "proxied.js",
            {},
            url=URL,
            tracker="wss://localhost/announce",
            infohash=added["infohash"],
        )
        assert seen == {"isMe": True, "leechers": 1}

        infohash = urllib.parse.quote(bytes.fromhex(added["infohash"]))
        announce = f"{URL}/announce?info_hash={infohash}&port=7&left=1"
        curl(
            "-H",
            "X-Forwarded-For: 203.0.113.1",
            f"{announce}&peer_id={'a' * 20}",
            address="127.0.0.9",
        )
        peers = lt.bdecode(curl(f"{announce}&peer_id={'b' * 20}&compact=1"))[b"peers"]
        assert bytes([127, 0, 0, 9, 0, 7]) in peers and bytes([203, 0, 113, 1]) not in peers

        assert b"rate_limited" in curl(f"{URL}/api/node?[1-200]", address="127.0.0.7")
        assert b"rate_limited" not in curl(f"{URL}/api/node", address="127.0.0.8")

        jar = ["--cookie", tmp_path / "jar", "--cookie-jar", tmp_path / "jar"]
        assert b"; Secure" in curl(*jar, "--include", gateway.cli("sign-in")["url"])
        removal = [
            *jar,
            "-X",
            "DELETE",
            "-w",
            "%{http_code}",
            f"{URL}/api/users/me/files/{added['sha256']}",
        ]
        assert curl("-H", "Origin: https://other.invalid", *removal).endswith(b"403")
        assert curl("-H", f"Origin: {URL}", *removal) == b"204"


def test_systemd_accepts_the_unit(tmp_path):
    unit = (
        (ROOT / "deploy/seedhead.service")
        .read_text()
        .replace("/usr/local/bin/seedhead", "/bin/true")
    )
    path = write(tmp_path / "seedhead.service", unit.encode())
    result = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True)
    assert result.returncode == 0 and "seedhead" not in result.stderr, result.stderr
