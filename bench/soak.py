"""Runs a mix of uploads, deletes, range requests and announces for ten minutes.

Verifies every downloaded byte, and fails if the gateway's memory or number of open files keeps
growing.
"""

import collections
import itertools
import json
import os
import random
import socket
import struct
import time
import urllib.parse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from gateway import PIECE, Gateway, files_in, random_bytes, sha256, wait_until
from measure import memory_mb, note
from rig import seedhead, signer

SECONDS = int(os.environ.get("SOAK_SECONDS", 600))
USERS, FILES_PER_USER = 8, 12
SIZES = [1, 4 << 10, 64 << 10, PIECE - 1, PIECE + 1, 5 * PIECE]
# With these settings, some files are stored whole and some as chunks, and the files do not all fit
# in the cache.
SETTINGS = {"storage.chunk_threshold": 2 * PIECE, "storage.cache_size": "64 MiB"}


def announce(gateway: Gateway, infohash: bytes, port: int) -> None:
    query = {"info_hash": infohash, "peer_id": b"%20d" % port, "port": port, "left": 1}
    encoded = urllib.parse.urlencode(query, quote_via=urllib.parse.quote)
    assert b"5:peers" in gateway.get(f"/announce?{encoded}")
    host, _, tracker = gateway.started["listen"]["tracker"].partition(":")
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.settimeout(10)
        udp.connect((host, int(tracker)))
        udp.send(struct.pack(">QII", 0x41727101980, 0, 0))
        fields = [udp.recv(16)[8:], 1, infohash, query["peer_id"], 50, port]
        udp.send(struct.pack(">8sI4x20s20s36xIH", *fields))
        assert udp.recv(2048)[:4] == b"\0\0\0\1"


def simulate_user(gateway: Gateway, seed: int, end: float) -> collections.Counter[str]:
    rng, done, held = random.Random(seed), collections.Counter(), collections.deque()
    # All users' large files start with the same bytes, so they share chunks. One user's delete must
    # not remove a chunk that another user's file still needs.
    common = random_bytes(0, max(SIZES))
    with signer() as sign:

        def delete() -> None:
            digest = held.popleft()[0]["sha256"]
            gateway.request(f"/{digest}", "DELETE", headers=sign("delete", digest))
            done["deletes"] += 1

        for number in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count()):
            content = common[: rng.choice(SIZES) - 1] + b"%d %d" % (seed, number)
            target = f"/upload?name={number}&visibility={rng.choice(['public', 'unlisted'])}"
            reply = gateway.request(target, "PUT", content, sign("upload", sha256(content)))
            held.append((json.load(reply), content))
            for file, content in rng.choices(held, k=5):
                first, last = sorted(rng.randrange(len(content)) for _ in range(2))
                web_seed = f"/webseed/{file['infohash']}/{file['name']}"
                wanted = {"Range": f"bytes={first}-{last}"}
                reply = gateway.request(rng.choice([file["url"], web_seed]), headers=wanted)
                assert reply.read() == content[first : last + 1]
                announce(gateway, bytes.fromhex(file["infohash"]), rng.randint(1, 65535))
            done.update({"uploads": 1, "ranges": 5, "announces": 10})
            if len(held) > FILES_PER_USER:
                delete()
        while held:
            delete()
    return done


def run(folder: Path) -> None:
    with seedhead(folder, SETTINGS, under=[]) as gateway, ThreadPoolExecutor(USERS) as pool:
        pid, end, samples = gateway.process.pid, time.monotonic() + SECONDS, []
        users = [pool.submit(simulate_user, gateway, seed, end) for seed in range(USERS)]
        while time.monotonic() < end:
            samples.append((memory_mb(pid, "VmRSS"), len(os.listdir(f"/proc/{pid}/fd"))))
            time.sleep(1)
        done = sum((user.result() for user in users), collections.Counter())
        kinds = ["blobs", "chunks", "staging"]
        wait_until("no file is left", lambda: not any(files_in(gateway.data / it) for it in kinds))

    note(f"Mixed load, {SECONDS} s: " + ", ".join(f"{n:,} {what}" for what, n in done.items()))
    tenth = len(samples) // 10
    for index, what in enumerate(["memory in MB", "descriptors"]):
        medians = [median(it[index] for it in samples[n * tenth :][:tenth]) for n in range(10)]
        note(f"  Its {what}, by tenths: " + " ".join(f"{value:.0f}" for value in medians))
        assert medians[-1] <= 1.05 * max(medians[1:5]), f"its {what} grew"
