"""Compares large and small uploads, synced to disk, with standard tools that do the same work."""

import hashlib
import http.client
import os
import subprocess
import tempfile
import time
from pathlib import Path

from gateway import random_bytes
from measure import Measurement, compare, format_duration, with_own_usage, with_server_usage
from rig import SERVER_CORE, address, large_file, run_load, seedhead, signer

SMALL, COUNT, CLIENTS = 64 << 10, 3200, 32
SYNCS = "fsync,fdatasync"


def large(folder: Path) -> None:
    source, copy, torrent = large_file(folder / "large", 512), folder / "copy", folder / "torrent"
    with open(source, "rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()

    def with_standard_tools() -> Measurement:
        os.sync()
        started = time.monotonic()
        for command in [
            ["dd", f"if={source}", f"of={copy}", "bs=2M", "conv=fsync", "status=none"],
            ["openssl", "dgst", "-sha256", copy],
            ["mktorrent", "-l", "21", "-o", torrent, copy],
        ]:
            subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        return Measurement(1, time.monotonic() - started)

    def theirs() -> Measurement:
        measurement = with_own_usage(with_standard_tools)()
        copy.unlink()
        torrent.unlink()
        return measurement

    with seedhead(folder / "gateway", under=[]) as gateway, signer() as sign:

        def upload() -> Measurement:
            headers = sign("upload", sha256) | {"Content-Length": source.stat().st_size}
            connection = http.client.HTTPConnection(*address(gateway))
            os.sync()
            started = time.monotonic()
            connection.request("PUT", "/upload", headers=headers)
            with open(source, "rb") as file:
                connection.sock.sendfile(file)
            assert connection.getresponse().status == 201
            return Measurement(1, time.monotonic() - started)

        def ours() -> Measurement:
            measurement = with_server_usage(gateway.process.pid, upload)()
            gateway.request(f"/{sha256}", "DELETE", headers=sign("delete", sha256))
            return measurement

        work, peer = "Time of a 1 GiB upload, on both cores", "dd, openssl, mktorrent"
        compare(work, peer, "≤ 0.85", ours, theirs, rounds=7)


def small(folder: Path, delay: float) -> None:
    """Compares many concurrent small uploads with a loop that writes and syncs files.

    `delay` seconds are added to every sync on both sides. This simulates a network disk, where
    each sync is slow but many syncs can run at the same time.
    """
    content, count = random_bytes(1, SMALL), COUNT // 4 if delay else COUNT

    def write_and_sync() -> Measurement:
        into = Path(tempfile.mkdtemp(dir=folder))
        started = time.monotonic()
        for number in range(count):
            file = os.open(f"{into}/{number}", os.O_WRONLY | os.O_CREAT)
            os.write(file, content)
            os.fsync(file)
            os.close(file)
            if delay:
                time.sleep(delay)
        return Measurement(count, time.monotonic() - started)

    strace = (
        f"strace -Df -o /dev/null --seccomp-bpf -e {SYNCS} -e inject={SYNCS}:delay_exit={delay}s"
    )
    under = SERVER_CORE + (strace.split() if delay else [])
    with seedhead(folder / f"small {delay}", under=under) as gateway:

        def upload() -> Measurement:
            report = run_load("upload", gateway.started["listen"]["http"], count, SMALL, CLIENTS)
            return Measurement(report["count"], report["seconds"])

        work = f"64 KiB signed uploads, {CLIENTS} clients"
        if delay:
            work = f"The same, with {format_duration(delay)} added to each sync"
        ours = with_server_usage(gateway.process.pid, upload)
        compare(work, "a loop of write and fsync", "≥ 1.0", ours, with_own_usage(write_and_sync), 5)


def run(folder: Path) -> None:
    large(folder)
    small(folder, delay=0)
    small(folder, delay=0.002)
