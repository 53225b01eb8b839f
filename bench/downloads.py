"""Compares download speed with nginx, for cached and uncached content.

Also measures how much encryption slows downloads.
"""

import json
import os
import subprocess
from pathlib import Path
from statistics import median

from gateway import Gateway, random_bytes, write
from measure import Measurement, Workload, compare, format_duration, print_row, with_server_usage
from rig import LOAD_CORE, large_file, seedhead, server

PORT = 8080
NGINX = """
daemon off; master_process off; pid nginx.pid;
events {{ worker_connections 1024; }}
http {{
    access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000;
    open_file_cache max=100;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    server {{ listen 127.0.0.1:{port}; root {root}; }}
}}
"""
# The sizes of the test files, in pieces. The default cache holds 128 pieces, so the first file fits
# in the cache and the second is eight times too large.
CACHED_PIECES, UNCACHED_PIECES = 64, 8 * 128


def wrk(pid: int, url: str, pieces: int = 0) -> Workload:
    script = Path(__file__).with_name("wrk.lua")
    options = ["--threads=1", "--connections=64", "--duration=1s", f"--script={script}"]

    def measure_once() -> Measurement:
        output = subprocess.check_output([*LOAD_CORE, "wrk", *options, url, str(pieces)])
        report = json.loads(output.splitlines()[-1])
        assert report.pop("errors") == 0, output
        return Measurement(**report)

    return with_server_usage(pid, measure_once)


def web_seed(gateway: Gateway, file: Path, pieces: int) -> Workload:
    infohash = gateway.cli("add", file)["infohash"]
    return wrk(gateway.process.pid, f"{gateway.url}/webseed/{infohash}/{file.name}", pieces)


def compare_small_gets(folder: Path, gateway: Gateway, nginx: int) -> None:
    for kib in [4, 64]:
        file, work = (
            write(folder / f"{kib}k", random_bytes(kib, kib << 10)),
            f"Cached GET, {kib} KiB",
        )
        ours = wrk(gateway.process.pid, gateway.cli("add", file)["url"])
        pairs = compare(work, "nginx", "≥ 1.0", ours, wrk(nginx, nginx_url(file)))
        p99 = " / ".join(
            format_duration(median(pair[side].p99 for pair in pairs)) for side in [0, 1]
        )
        ratios = [a.p99 / b.p99 for a, b in pairs]
        print_row(f"Its p99 latency, {p99}", "nginx", ratios, "≤ 1.0")


def nginx_url(file: Path) -> str:
    return f"http://127.0.0.1:{PORT}/{file.name}"


def run(folder: Path) -> None:
    config = write(folder / "nginx.conf", NGINX.format(port=PORT, root=folder).encode())
    with (
        server(["nginx", "-e", "stderr", "-p", folder, "-c", config], PORT) as nginx,
        seedhead(folder / "plain") as plain,
        seedhead(folder / "sealed", {"encryption.enabled": True}) as encrypting,
    ):
        compare_small_gets(folder, plain, nginx)
        for work, pieces, targets in [
            ("Cached 2 MiB web-seed ranges", CACHED_PIECES, ["≥ 1.0", "≥ 0.97"]),
            ("2 MiB ranges of 8 times the cache", UNCACHED_PIECES, ["≥ 0.6", "≥ 0.75"]),
        ]:
            file = large_file(folder / str(pieces), pieces, seed=pieces)
            ours, encrypted = web_seed(plain, file, pieces), web_seed(encrypting, file, pieces)
            os.sync()
            compare(work, "nginx", targets[0], ours, wrk(nginx, nginx_url(file), pieces))
            compare("The same, encrypted", "not encrypted", targets[1], encrypted, ours)
