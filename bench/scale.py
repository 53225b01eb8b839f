"""Compares the latency of the same requests on catalogs of 1,000,000 and of 100,000 files."""

import contextlib
import os
import re
import socket
import sqlite3
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from fill import COMMON_WORD, DISJOINT_WORDS, RARE_WORD, fill
from gateway import Gateway, wait_until
from measure import Measurement, Workload, compare, memory_mb, note, with_server_usage
from rig import address, run_load, seedhead

SIZES, ROUNDS, REQUESTS = [1_000_000, 100_000], 9, 300


def settings(port: int) -> dict[str, Any]:
    """Returns settings with an unreachable Nostr relay.

    Every announcement then stays queued, so /api/stats has a large backlog to count.
    """
    return {"http.listen": f"127.0.0.1:{port}", "nostr.relays": ["ws://127.0.0.1:1"]}


def requests(gateway: Gateway, path: Callable[[], str], headers: str = "") -> Workload:
    """Returns a workload that sends GET requests one at a time.

    It uses a raw socket, because an HTTP client library would take longer per request than the
    gateway does.
    """

    def measure_once() -> Measurement:
        with (
            socket.create_connection(address(gateway)) as connection,
            connection.makefile("rb") as replies,
        ):
            count, started = 0, time.monotonic()
            while count < REQUESTS and time.monotonic() - started < 1:
                connection.sendall(
                    f"GET {path()} HTTP/1.1\r\nHost: bench\r\n{headers}\r\n".encode()
                )
                head = b"".join(iter(replies.readline, b"\r\n"))
                assert head.startswith(b"HTTP/1.1 200"), head
                replies.read(int(re.findall(rb"content-length: (\d+)", head)[0]))
                count += 1
            return Measurement(count, time.monotonic() - started)

    return with_server_usage(gateway.process.pid, measure_once)


def uploads(gateway: Gateway, paths: list[str]) -> Workload:
    def measure_once() -> Measurement:
        report = run_load("upload", gateway.started["listen"]["http"], REQUESTS, 1024, 1)
        paths.extend(f"/{sha256}" for sha256 in report["hashes"])
        return Measurement(report["count"], report["seconds"])

    return with_server_usage(gateway.process.pid, measure_once)


def compare_sizes(work: str, sides: list[Workload]) -> None:
    compare(f"At 1,000,000 files, time of {work}", "at 100,000", "≤ 1.5", *sides, ROUNDS)


@contextlib.contextmanager
def started(folder: Path, count: int, port: int) -> Iterator[Gateway]:
    before = time.monotonic()
    with seedhead(folder / str(count), settings(port)) as gateway:
        assert gateway.api("/api/stats")["stored"]["files"] >= count
        took = time.monotonic() - before
        time.sleep(5)
        idle = memory_mb(gateway.process.pid, "VmRSS")
        note(f"With {count:,} files: start-up {took:.2f} s, idle memory {idle:.0f} MB")
        yield gateway


def wait_for_index(gateway: Gateway, count: int) -> None:
    before, indexed = time.monotonic(), "SELECT last_id FROM name_index_end"
    with contextlib.closing(sqlite3.connect(gateway.data / "catalog.sqlite")) as catalog:
        wait_until("all is indexed", lambda: catalog.execute(indexed).fetchall() == [(count,)], 900)
    note(
        f"Indexing {count:,} names at once, as after an upgrade: {time.monotonic() - before:.0f} s"
    )


def run(folder: Path) -> None:
    sizes, paths = list(zip(SIZES, [9001, 9002], strict=True)), [[], []]
    for count, port in sizes:
        with seedhead(folder / str(count), settings(port)) as gateway:
            owner = bytes.fromhex(gateway.started["pubkey"])
        fill(gateway.data, count, owner)
        with seedhead(folder / str(count), settings(port)) as gateway:
            wait_for_index(gateway, count)
    os.sync()
    with started(folder, *sizes[0]) as large, started(folder, *sizes[1]) as small:
        compare_sizes("an upload", list(map(uploads, [large, small], paths)))
        # These GETs all miss the cache: uploading a file does not cache it, and each file is
        # requested only once.
        compare_sizes(
            "an uncached GET",
            [requests(it, own.pop) for it, own in zip([large, small], paths, strict=True)],
        )
        for work, path in [
            ("a page of a list", "/api/files?limit=50&cursor=1700050000-50000"),
            ("a search for a common word", f"/api/files?limit=50&q={COMMON_WORD}"),
            ("a search for a rare word", f"/api/files?limit=50&q={RARE_WORD}"),
            ("a search for a word that no name has", "/api/files?limit=50&q=harbour"),
            (
                "a search for two words that never meet",
                f"/api/files?limit=50&q={'+'.join(DISJOINT_WORDS)}",
            ),
            ("/api/stats", "/api/stats"),
        ]:
            lengths = {len(it.api(path).get("files", ())) for it in [large, small]}
            assert len(lengths) == 1, f"the two answers to {path} differ in length"
            compare_sizes(work, [requests(it, lambda path=path: path) for it in [large, small]])
    before = time.monotonic()
    with seedhead(folder / str(SIZES[0]), settings(9003)):
        note(
            f"Start-up with {SIZES[0]:,} files at a new address: {time.monotonic() - before:.1f} s"
        )
