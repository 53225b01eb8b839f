"""Cached GETs beside nginx: each server on one core and wrk on another, taking turns."""

import re
import statistics
import subprocess
from pathlib import Path

from gateway import Gateway, noise, write

SIZES = {"4 KiB": 4 << 10, "64 KiB": 64 << 10, "2 MiB": 2 << 20}
ROUNDS = 5
# The limiter still counts every request.
RAISED = {"limits.requests_per_address": 100_000_000}
ON_SERVER_CORE = ["taskset", "--cpu-list", "0"]
NGINX = """
daemon off; master_process off; pid nginx.pid;
events {{ worker_connections 1024; }}
http {{
    access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000;
    open_file_cache max=100;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    server {{ listen 127.0.0.1:8080; root {root}; }}
}}
"""


def rate(url: str) -> float:
    wrk = ["taskset", "--cpu-list", "1", "wrk", "--threads=1", "--connections=64", "-d3s", url]
    report = subprocess.check_output(wrk, text=True)
    assert "Non-2xx" not in report and "Socket errors" not in report, report
    return float(re.findall(r"Requests/sec:\s*(\S+)", report)[0])


def run(folder: Path) -> None:
    config = write(folder / "nginx.conf", NGINX.format(root=folder).encode())
    nginx = subprocess.Popen([*ON_SERVER_CORE, "nginx", "-e", "stderr", "-p", folder, "-c", config])
    gateway = Gateway(folder / "gateway", RAISED, under=ON_SERVER_CORE)
    try:
        for label, size in SIZES.items():
            ours = gateway.cli("add", write(folder / str(size), noise(size, size)))["url"]
            pairs = [(rate(ours), rate(f"http://127.0.0.1:8080/{size}")) for _ in range(ROUNDS)]
            ratios = sorted(seedhead / peer for seedhead, peer in pairs)
            spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
            print(f"Cached GET, {label}: {statistics.median(ratios):.2f} x nginx ({spread})")
    finally:
        gateway.kill()
        nginx.terminate()
