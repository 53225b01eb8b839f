"""Compares the tracker's announce rate with opentracker's, on 500 swarms of 100 peers each."""

import json
import subprocess
from pathlib import Path

from gateway import write
from measure import Measurement, Workload, compare, with_server_usage
from rig import run_load, seedhead, server

TORRENTS, PORT = 500, 6969
# opentracker gets a UDP worker thread, because it answers faster that way than from its main loop.
OPENTRACKER = """
listen.udp.workers 1
listen.tcp_udp 127.0.0.1:{port}
access.whitelist /whitelist
tracker.rootdir {root}
"""


def run(folder: Path) -> None:
    # Route the simulated peers' addresses to loopback, inside this network namespace. The peers use
    # 198.51.100.0/24 because a tracker treats those addresses as public.
    subprocess.run(["ip", "route", "replace", "local", "198.51.100.0/24", "dev", "lo"], check=True)
    with seedhead(folder / "gateway", {"uploads.anonymous": True}) as gateway:
        added = (gateway.request("/upload", "PUT", b"%d" % number) for number in range(TORRENTS))
        infohashes = [json.load(reply)["infohash"] for reply in added]
        whitelist = write(folder / "root/whitelist", "\n".join([*infohashes, ""]).encode())
        settings = OPENTRACKER.format(port=PORT, root=whitelist.parent)
        config = write(folder / "opentracker.conf", settings.encode())

        def announces(protocol: str, pid: int, tracker: str) -> Workload:
            def measure_once() -> Measurement:
                report = run_load(protocol, tracker, 1, lines=infohashes)
                assert report.pop("peers") == 50, "the two must do the same work"
                return Measurement(**report)

            # Announce for three seconds first, so that the swarms are full when measuring starts.
            run_load(protocol, tracker, 3, lines=infohashes)
            return with_server_usage(pid, measure_once)

        with server(["opentracker", "-f", config], PORT) as peer:
            for protocol, socket in [("udp", "tracker"), ("http", "http")]:
                ours = announces(protocol, gateway.process.pid, gateway.started["listen"][socket])
                theirs = announces(protocol, peer, f"127.0.0.1:{PORT}")
                compare(f"{protocol.upper()} announces", "opentracker", "≥ 1.0", ours, theirs)
