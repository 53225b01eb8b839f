"""Tests that stored data survives killed processes, corrupted bytes on disk and a full disk."""

import contextlib
import http.client
import itertools
import json
import os
import random
import re
import subprocess
import threading
import time
import urllib.error
from concurrent.futures import ThreadPoolExecutor

import pytest
from gateway import PIECE, files_in, random_bytes, sha256, wait_until, write
from tracing import traced

ANONYMOUS_UPLOADS = {"uploads.anonymous": True, "storage.chunk_threshold": 2 * PIECE}


def object_count(gateway):
    return len(files_in(gateway.data / "blobs")) + len(files_in(gateway.data / "chunks"))


def remove_everything(gateway, hashes):
    for digest in hashes:
        gateway.run("rm", digest)
    wait_until("nothing unused is left", lambda: object_count(gateway) == 0)
    assert files_in(gateway.data / "staging") == []


def test_repeated_kills_lose_nothing_acknowledged_and_leave_nothing_behind(start, tmp_path):
    shared, seeds = random_bytes(0, PIECE), itertools.count(1)
    attempted, acknowledged = set(), set()

    def keep_uploading(gateway):
        with contextlib.suppress(OSError, http.client.HTTPException):
            for seed in seeds:
                size = [100, PIECE + 1, 3 * PIECE][seed % 3]
                content = shared[: size // 3] + random_bytes(seed, size - size // 3)
                attempted.add(sha256(content))
                acknowledged.add(json.load(gateway.request("/upload", "PUT", content))["sha256"])

    pauses = random.Random(1)
    for _ in range(20):
        gateway = start(ANONYMOUS_UPLOADS, tmp_path)
        before = len(acknowledged)
        threads = [threading.Thread(target=keep_uploading, args=[gateway]) for _ in range(4)]
        for thread in threads:
            thread.start()
        wait_until("an upload is acknowledged", lambda before=before: len(acknowledged) > before)
        time.sleep(pauses.random() * 0.3)
        gateway.kill()
        for thread in threads:
            thread.join()

    gateway = start(ANONYMOUS_UPLOADS, tmp_path)
    assert attempted - acknowledged, "no kill landed during an upload"
    for digest in attempted:
        try:
            assert sha256(gateway.get(f"/{digest}")) == digest
        except urllib.error.HTTPError as refusal:
            assert refusal.code == 404 and digest not in acknowledged
    remove_everything(gateway, attempted)


def steps_in(log, steps):
    calls = log.read_text().splitlines()
    return [step for call in calls for step, pattern in steps.items() if re.search(pattern, call)]


def collapse_repeats(seen):
    return [step for step, _ in itertools.groupby(seen)]


def wait_for_start_up_commits(gateway):
    """Waits until the start-up tasks have stopped committing, to keep them out of a trace."""
    log = gateway.data / "catalog.sqlite-wal"

    def is_idle():
        jobs = gateway.api("/api/stats")["jobs"].values()
        has_jobs = any(any(counts.values()) for counts in jobs)
        return not has_jobs and time.time() - log.stat().st_mtime > 2

    wait_until("the catalog is idle", is_idle, pause=0.2)


@pytest.mark.parametrize("size", [1000, 2 * PIECE + 1])
def test_an_upload_is_synced_in_the_order_that_survives_a_power_cut(start, tmp_path, size):
    gateway = start(ANONYMOUS_UPLOADS)
    wait_for_start_up_commits(gateway)
    with traced(gateway, tmp_path / "calls", "-e", "trace=/sync|rename|writev"):
        gateway.request("/upload", "PUT", random_bytes(1, size))
    steps = {
        "sync data": r"sync\(.*/staging/",
        "commit": r"sync\(.*catalog.sqlite-wal",
        "move": r"rename.*/staging/",
        "sync folder": r"sync\(.*/(blobs|chunks)/",
        "answer": r"HTTP/1.1 201",
    }
    seen = steps_in(tmp_path / "calls", steps)
    assert collapse_repeats(seen) == [
        "sync data",
        "commit",
        "move",
        "sync folder",
        "commit",
        "answer",
    ]
    assert seen.count("sync data") == seen.count("move") == object_count(gateway)


def test_concurrent_uploads_share_commits_and_a_refusal_costs_the_others_nothing(start, tmp_path):
    gateway = start(ANONYMOUS_UPLOADS | {"uploads.quota": 24_000})
    contents = [random_bytes(seed, 1000) for seed in range(32)]

    def status(content):
        try:
            return gateway.request("/upload", "PUT", content).status
        except urllib.error.HTTPError as refusal:
            return refusal.code

    slowly = ["-e", "trace=/sync", "-e", "inject=/sync:delay_exit=200000"]
    with traced(gateway, tmp_path / "calls", *slowly), ThreadPoolExecutor(32) as pool:
        statuses = list(pool.map(status, contents))
    assert len(steps_in(tmp_path / "calls", {"commit": r"sync\(.*sqlite-wal"})) < 24

    gateway.kill()
    gateway = start(ANONYMOUS_UPLOADS, gateway.folder)
    kept = [content for content, code in zip(contents, statuses, strict=True) if code == 201]
    assert len(kept) == gateway.api("/api/stats")["stored"]["files"] == 24
    assert all(gateway.get(f"/{sha256(content)}") == content for content in kept)
    wait_until("the refused bytes are gone", lambda: object_count(gateway) == 24)


def test_a_resumable_upload_is_synced_before_its_offset_is_told(start, tmp_path):
    gateway = start(ANONYMOUS_UPLOADS)
    tus = {"Tus-Resumable": "1.0.0", "Content-Type": "application/offset+octet-stream"}
    made = gateway.request("/api/uploads", "POST", headers=tus | {"Upload-Length": 3 * PIECE})
    with traced(gateway, tmp_path / "calls", "-e", "trace=/sync|writev"):
        part = random_bytes(1, PIECE + 1)
        gateway.request(made.headers["Location"], "PATCH", part, tus | {"Upload-Offset": 0})
    steps = {
        "sync data": r"sync\(.*/unfinished/\w+/\d",
        "sync folder": r"sync\(.*/unfinished(/\w+)?>",
        "commit": r"sync\(.*catalog.sqlite-wal",
        "answer": r"HTTP/1.1 204",
    }
    assert collapse_repeats(steps_in(tmp_path / "calls", steps))[-4:] == list(steps)


def test_bytes_placed_just_before_a_kill_are_swept(start, tmp_path):
    gateway = start(ANONYMOUS_UPLOADS, tmp_path)
    kill_at_second_move = ["-e", "trace=/rename", "-e", "inject=/rename:signal=KILL:when=2"]
    with traced(gateway, tmp_path / "calls", *kill_at_second_move), pytest.raises(OSError):
        gateway.request("/upload", "PUT", random_bytes(1, 3 * PIECE))
    gateway.process.wait()
    assert object_count(gateway) > 0
    remove_everything(start(ANONYMOUS_UPLOADS, tmp_path), [])


@pytest.mark.parametrize("size", [2 * PIECE - 1, 3 * PIECE])
def test_a_flipped_bit_is_never_served(start, tmp_path, size):
    content, places = random_bytes(1, size), random.Random(size)
    source = write(tmp_path / "source.bin", content)
    for _ in range(4):
        gateway = start(ANONYMOUS_UPLOADS, tmp_path)
        added = gateway.cli("add", source)
        victim = places.choice(
            sorted(files_in(gateway.data / "blobs") + files_in(gateway.data / "chunks"))
        )
        stored = bytearray(victim.read_bytes())
        stored[places.randrange(len(stored))] ^= 1 << places.randrange(8)
        victim.write_bytes(stored)

        for url in (added["url"], added["webseed"]):
            command = ["curl", "--silent", "--fail", "--noproxy", "*", url]
            result = subprocess.run(command, capture_output=True)
            assert result.returncode != 0 and content.startswith(result.stdout)
        assert "damaged" in gateway.api("/api/health")["parts"]["storage"]["issues"][0]
        gateway.cli("add", source)
        assert gateway.get(added["url"]) == content
        gateway.kill()


@pytest.mark.parametrize("threshold", [2 * PIECE, "1 GB"])
def test_an_upload_that_fills_the_disk_is_refused_and_harms_nothing(small_disk, start, threshold):
    gateway = start(ANONYMOUS_UPLOADS | {"storage.chunk_threshold": threshold}, small_disk)
    kept = json.load(gateway.request("/upload", "PUT", b"kept"))
    too_much = random_bytes(1, 40 << 20)
    for declared_or_not in (too_much, iter([too_much])):
        with pytest.raises(urllib.error.HTTPError) as refusal:
            gateway.request("/upload", "PUT", declared_or_not)
        assert refusal.value.code == 507 and "disk is full" in refusal.value.headers["X-Reason"]
        assert files_in(gateway.data / "staging") == []
    assert gateway.get(kept["url"]) == b"kept"
    assert gateway.request("/upload", "PUT", random_bytes(2, 3 * PIECE)).status == 201


def fill(path):
    with open(path, "ab", buffering=0) as file, contextlib.suppress(OSError):
        while True:
            file.write(bytes(4096))
    assert os.statvfs(path).f_bavail == 0


@pytest.mark.parametrize("restart", [False, True])
def test_on_a_disk_that_something_else_filled_files_are_served_and_removed(
    small_disk, start, restart
):
    settings = ANONYMOUS_UPLOADS | {"data_dir": str(small_disk / "data")}
    gateway = start(settings)
    content = random_bytes(1, 5 * PIECE)
    added = json.load(gateway.request("/upload", "PUT", content))
    if restart:
        gateway.process.terminate()
        gateway.process.wait()
    fill(small_disk / "filler")
    if restart:
        gateway = start(settings)
    else:
        assert "disk is full" in gateway.api("/api/health")["parts"]["storage"]["issues"][0]
    assert gateway.get(f"/{added['sha256']}") == content
    gateway.cli("rm", added["sha256"])
    assert gateway.request("/upload", "PUT", random_bytes(2, PIECE)).status == 201
