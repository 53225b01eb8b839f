"""Context managers that run third-party servers for the duration of a `with` block."""

import contextlib
import http.server
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

from gateway import wait_until, write

RELAY = "ws://127.0.0.1:7447"
SITE = "http://127.0.0.1:7080/"
RELAY_CONFIG = """
storage:
  sqlalchemy.url: sqlite+aiosqlite:///relay.sqlite
  validators: [nostr_relay.validators.is_signed]
gunicorn: {bind: "127.0.0.1:7447"}
authentication: {enabled: false}
"""
NGINX = """
daemon off; master_process off; pid nginx.pid;
events {}
http {
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    SITE
}
"""
TLS_PROXY = """
server {
    listen 127.0.0.1:7443 ssl;
    ssl_certificate site.pem; ssl_certificate_key site.key;
    location / {
        proxy_pass http://127.0.0.1:PORT;
        proxy_http_version 1.1;
        proxy_set_header Upgrade $http_upgrade;
        proxy_set_header Connection $http_connection;
    }
}
"""


@contextlib.contextmanager
def running(*command, port=None, **options):
    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            if port:
                wait_until(f"{command[0]} listens", listens)
            yield
        finally:
            os.killpg(process.pid, signal.SIGKILL)


@contextlib.contextmanager
def python_http_server(handler):
    """Runs an HTTP server on a free port, with a request handler class that the test provides."""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def relay(folder):
    """Runs the Nostr relay from PyPI's nostr-relay at RELAY, with its events stored in `folder`."""
    config = write(folder / "relay.yaml", RELAY_CONFIG.encode())
    program = Path(sys.executable).with_name("nostr-relay")
    return running(program, "-c", config, "serve", "--use-uvicorn", port=7447, cwd=folder)


def tls_proxy(port, folder):
    """Runs nginx at localhost:7443 as a TLS proxy for `port`.

    Clients must trust the test certificate authority in `folder`/ca.pem.
    """
    create_certificates(folder)
    return nginx(TLS_PROXY.replace("PORT", str(port)), folder, port=7443)


def nginx(site, folder, port):
    write(folder / "nginx.conf", NGINX.replace("SITE", site).encode())
    return running("nginx", "-e", "stderr", "-p", folder, "-c", "nginx.conf", port=port)


def download_site(root, folder, rules=""):
    """Runs nginx at SITE to serve the files in `root`.

    The status and body size of each response are logged to `folder`/requests.
    """
    log = "log_format sent '$status $body_bytes_sent';"
    server = f'server {{ listen 7080; root "{root}"; access_log requests sent; {rules} }}'
    return nginx(log + server, folder, port=7080)


def create_certificates(folder):
    """Creates a test authority (ca.pem) and a certificate for localhost (site.pem, site.key)."""
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    leaf = "-addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE"
    for command in [
        f"{new} -subj /CN=authority -keyout ca.key -out ca.pem",
        f"{new} -subj /CN=localhost -keyout site.key -out site.pem -CA ca.pem -CAkey ca.key {leaf}",
    ]:
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)


def socks_proxy(log):
    """Runs a SOCKS5 proxy at 127.0.0.1:1080, with the user `me` and the password `p@ss`."""
    return running(
        "microsocks", "-i", "127.0.0.1", "-u", "me", "-P", "p@ss", port=1080, stderr=log.open("w")
    )
