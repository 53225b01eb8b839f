"""Tests bandwidth limits, the minimum free disk space, and clients that stop reading.

A bandwidth limit is checked by asserting that a download takes at least a certain time.
"""

import concurrent.futures
import contextlib
import os
import socket
import subprocess
import time
import urllib.error

import clients
import pytest
from gateway import PIECE, files_in, random_bytes, wait_until, write

SIZE = 3_000_000


def curl(url, address):
    command = ["curl", "--silent", "--fail", "--noproxy", "*", "--interface", address, url]
    return subprocess.run(command, capture_output=True, check=True).stdout


def test_the_overall_cap_covers_http_the_web_seed_and_the_seeder_together(start, tmp_path):
    gateway, content = start({"limits.bandwidth": "2 MB/s"}), random_bytes(1, SIZE)
    added = gateway.cli("add", write(tmp_path / "a", content))
    began = time.monotonic()
    with concurrent.futures.ThreadPoolExecutor() as pool:
        downloads = [pool.submit(curl, added[way], "127.0.0.2") for way in ("url", "webseed")]
        clients.libtorrent(added["magnet"].split("&ws=")[0], tmp_path / "out")
    assert time.monotonic() - began > 3 * SIZE / 2e6 - 0.3
    assert (
        [it.result() for it in downloads]
        == [(tmp_path / "out/a").read_bytes()] * 2
        == [content] * 2
    )
    assert gateway.api("/api/stats")["bytes_sent"]["peer_wire"] >= SIZE


def test_a_clients_cap_covers_all_of_its_connections_and_no_one_elses(start, tmp_path):
    gateway, content = start({"limits.bandwidth_per_client": "1 MB/s"}), random_bytes(1, SIZE)
    added = gateway.cli("add", write(tmp_path / "a", content))
    began = time.monotonic()
    with concurrent.futures.ThreadPoolExecutor() as pool:
        greedy = [pool.submit(curl, added["url"], "127.0.0.2") for _ in range(3)]
        assert curl(added["webseed"], "127.0.0.3") == content
        assert not any(download.done() for download in greedy)
    assert time.monotonic() - began > 3 * SIZE / 1e6 - 0.3

    began = time.monotonic()
    clients.libtorrent(added["magnet"].split("&ws=")[0], tmp_path / "out")
    assert time.monotonic() - began > SIZE / 1e6 - 0.3


def test_racing_uploads_of_unknown_length_leave_the_reserve_free(small_disk, start):
    gateway = start({"uploads.anonymous": True, "storage.min_free": "20 MB"}, small_disk)
    lowest = []

    def body(seed):
        for part in range(8):
            lowest.append(os.statvfs(small_disk).f_bavail * os.statvfs(small_disk).f_frsize)
            yield random_bytes(seed * 8 + part, 1 << 20)

    def upload(seed):
        try:
            return gateway.request("/upload", "PUT", body(seed)).status
        except urllib.error.HTTPError as refusal:
            assert "storage.min_free" in refusal.headers["X-Reason"]
            return refusal.code

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        statuses = sorted(pool.map(upload, range(4)))
    assert statuses[1:] == [507] * 3 and files_in(gateway.data / "staging") == []
    # Allow some overshoot: each of the four uploads may have passed the free-space check before the
    # other uploads wrote their next half megabyte.
    assert min(lowest) > 20e6 - 4 * 2**19 - 1e6
    with pytest.raises(urllib.error.HTTPError, match="507"):
        gateway.request("/upload", "PUT", bytes(15_000_000))


def test_a_stalled_client_is_given_little_to_hold_and_later_gets_every_byte(start, tmp_path):
    gateway, content = start({"storage.cache_size": "16 MiB"}), random_bytes(1, 24 * PIECE)
    added = gateway.cli("add", write(tmp_path / "a", content))
    host, port = gateway.started["listen"]["http"].split(":")

    def stall(piece):
        client = stack.enter_context(socket.socket())
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32 << 10)
        client.connect((host, int(port)))
        head = f"GET /{added['sha256']} HTTP/1.0\r\nRange: bytes={piece * PIECE}-\r\n\r\n"
        client.sendall(head.encode())
        assert client.recv(12, socket.MSG_PEEK).endswith(b"206")
        return client

    def settled_bytes_sent():
        """Returns the number of bytes sent over HTTP, or False if that number is still growing."""
        before = gateway.api("/api/stats")["bytes_sent"]["http"]
        time.sleep(0.5)
        return gateway.api("/api/stats")["bytes_sent"]["http"] == before and before

    with contextlib.ExitStack() as stack:
        # Slow clients may hold whole cached pieces of up to half the cache's size, which here is
        # four pieces. These four clients use up that allowance, so later clients get small copies
        # instead.
        for piece in range(4):
            stall(piece)
        lent = wait_until("they have stalled", settled_bytes_sent)
        late = [stall(piece) for piece in range(4, 20)]
        assert lent == 4 * PIECE
        assert wait_until("they have stalled", settled_bytes_sent) - lent < len(late) * (512 << 10)
        assert gateway.get(added["url"]) == content
        with late[-1].makefile("rb") as reply:
            assert reply.read().partition(b"\r\n\r\n")[2] == content[19 * PIECE :]
