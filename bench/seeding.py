"""Compares how fast libtorrent downloads 1 GiB from our seeder and from a libtorrent seeder."""

import os
import subprocess
import tempfile
from pathlib import Path

from gateway import write
from measure import Measurement, Workload, compare, with_server_usage
from rig import LOAD_CORE, large_file, seedhead, server

CLIENT = ["/usr/bin/python3", Path(__file__).with_name("torrent_client.py")]
PORT = 6891


def run(folder: Path) -> None:
    with seedhead(folder / "gateway") as gateway:
        added = gateway.cli("add", large_file(folder / "large", 512))
        torrent = write(folder / "large.torrent", gateway.get(added["torrent"]))

        def download(pid: int, port: int) -> Workload:
            def measure_once() -> Measurement:
                os.sync()
                with tempfile.TemporaryDirectory(dir=folder) as into:
                    command = [*LOAD_CORE, *CLIENT, "fetch", torrent, into, str(port)]
                    return Measurement(1, float(subprocess.check_output(command)))

            return with_server_usage(pid, measure_once)

        with server([*CLIENT, "seed", torrent, folder, str(PORT)], PORT) as peer:
            port = int(gateway.started["listen"]["seeder"].rpartition(":")[2])
            ours, theirs = download(gateway.process.pid, port), download(peer, PORT)
            compare("libtorrent downloads 1 GiB", "a libtorrent seeder", "≥ 1.0", ours, theirs, 5)
