"""Measures peak memory during large uploads and many stalled downloads, at default settings."""

import contextlib
import hashlib
import itertools
import json
import random
import resource
import socket
import time
from pathlib import Path

from gateway import PIECE, Gateway, wait_until
from measure import memory_mb, note
from rig import address, seedhead, signer, unique_pieces

STALLED_CLIENTS, CACHE_MB = 2000, 268


def upload(gateway: Gateway, count: int) -> str:
    """Uploads `count` pieces, and returns the file's URL. The data is generated while it is sent,
    so only the gateway needs disk space for it.
    """
    digest = hashlib.sha256()
    for piece in unique_pieces(count):
        digest.update(piece)
    with signer() as sign:
        headers = sign("upload", digest.hexdigest()) | {"Content-Length": count * PIECE}
    return json.load(gateway.request("/upload", "PUT", unique_pieces(count), headers))["url"]


def stall(gateway: Gateway, url: str, index: int) -> socket.socket:
    """Opens a download that stalls: requests the file from piece `index` on, and reads nothing."""
    client = socket.socket()
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    client.bind((f"127.0.2.{index % 250 + 1}", 0))
    client.connect(address(gateway))
    path = url.removeprefix(gateway.url)
    client.sendall(
        f"GET {path} HTTP/1.1\r\nHost: a\r\nRange: bytes={index * PIECE}-\r\n\r\n".encode()
    )
    return client


def read_for(seconds: int, gateway: Gateway, url: str) -> float:
    """Downloads and verifies random pieces for `seconds`, and returns the speed in MB/s."""
    started, tail = time.monotonic(), next(unique_pieces(1))[8:]
    for count in itertools.count(1):
        index = random.randrange(2 * STALLED_CLIENTS)
        wanted = {"Range": f"bytes={index * PIECE}-{(index + 1) * PIECE - 1}"}
        assert gateway.request(url, headers=wanted).read() == index.to_bytes(8, "big") + tail
        if (took := time.monotonic() - started) > seconds:
            return count * PIECE / 1e6 / took


def stalled_downloads(gateway: Gateway, url: str) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (2 * STALLED_CLIENTS, 2 * STALLED_CLIENTS))
    alone = read_for(5, gateway, url)
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(stall(gateway, url, 4 * n)) for n in range(STALLED_CLIENTS)]
        assert all(client.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 206" for client in clients)

        def is_quiet() -> bool:
            before = gateway.api("/api/stats")["bytes_sent"]
            time.sleep(1)
            return gateway.api("/api/stats")["bytes_sent"] == before

        wait_until("all have stalled", is_quiet, 45)
        beside = read_for(5, gateway, url)
        assert len(list(Path(f"/proc/{gateway.process.pid}/fd").iterdir())) > STALLED_CLIENTS
    note(
        f"{STALLED_CLIENTS:,} stalled downloads: peak {memory_mb(gateway.process.pid):.0f} MB, of"
        f" {CACHE_MB + 512} allowed; a reader got {beside:.0f} MB/s beside them, {alone:.0f} alone"
    )
    assert memory_mb(gateway.process.pid) < CACHE_MB + 512


def run(folder: Path) -> None:
    for gigabytes in [2, 20]:
        with seedhead(folder / str(gigabytes), {"uploads.quota": "100 GB"}, under=[]) as gateway:
            url = upload(gateway, gigabytes * 10**9 // PIECE)
            note(f"A {gigabytes} GB upload: peak {memory_mb(gateway.process.pid):.1f} MB")
            if gigabytes == 20:
                stalled_downloads(gateway, url)
