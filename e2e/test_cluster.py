"""Tests a cluster of two gateways behind nginx that share PostgreSQL and an S3 server."""

import json
import subprocess
import threading
import time
import urllib.error
import urllib.parse

import clients
import pytest
from backing import backing_servers
from gateway import BINARY, HERE, PIECE, random_bytes, sha256, wait_until, write
from servers import nginx

BALANCER = "http://127.0.0.1:7080"


@pytest.fixture
def servers():
    with backing_servers() as started:
        yield started


@pytest.fixture
def start_cluster_gateway(start, servers, tmp_path):
    """Provides a function that starts a gateway. All such gateways belong to the same cluster."""
    key = tmp_path / "gateway.key"
    subprocess.run([BINARY, "key", "new", "--key", key], check=True)
    shared = servers.new_store() | {
        "identity.key_file": str(key),
        "http.public_url": BALANCER,
        "http.trusted_proxies": ["127.0.0.1"],
        "storage.chunk_threshold": 2 * PIECE,
        "uploads.anonymous": True,
    }
    return lambda settings=None: start(shared | (settings or {}), variables=servers.variables)


def balancer(gateways, folder):
    """Runs nginx with deploy/cluster/nginx.conf as a load balancer for the given gateways."""
    site = (HERE.parent / "deploy/cluster/nginx.conf").read_text()
    site = site.replace("listen 80;", "listen 7080;")
    for name, gateway in zip(["one", "two"], gateways, strict=True):
        site = site.replace(f"{name}:9877", gateway.started["listen"]["http"])
    return nginx(site, folder, port=7080)


def test_killing_one_of_two_loses_nothing_acknowledged_and_all_work_ends(
    start_cluster_gateway, tmp_path
):
    video = tmp_path / "video.mkv"
    picture = ["-f", "lavfi", "-i", "testsrc2=size=640x360:duration=40"]
    subprocess.run(["ffmpeg", "-v", "error", *picture, "-c:v", "mpeg4", video], check=True)
    # Each seeder gets a different IP address, because libtorrent opens only one connection per
    # address.
    to_be_killed = start_cluster_gateway({"seeder.listen": "127.0.2.1:0"})
    large = write(tmp_path / "large", random_bytes(1, 10 * PIECE))
    torrent = to_be_killed.cli("add", large)

    # Only one gateway is running so far, so the conversion job is certain to run on that gateway.
    converting = to_be_killed.cli("add", video)["sha256"]

    def conversion(gateway):
        return gateway.api("/api/stats")["jobs"]["transcode"]

    wait_until("the video is being converted", lambda: conversion(to_be_killed)["running"])
    (ffmpeg,) = wait_until("ffmpeg is at work", lambda: ffmpeg_pids(to_be_killed.folder))
    subprocess.run(["kill", "-STOP", ffmpeg], check=True)
    survivor = start_cluster_gateway({"seeder.listen": "127.0.2.2:0"})

    # A gateway counts as alive before it has published its seeder's address, and the client
    # announces only once. So wait until both trackers name both seeders.
    def names_both_seeders(gateway):
        infohash = urllib.parse.quote(bytes.fromhex(torrent["infohash"]))
        query = f"info_hash={infohash}&peer_id={'p' * 20}&port=1&left=1&compact=1"
        reply = gateway.get(f"/announce?{query}")
        gateway.get(f"/announce?{query}&event=stopped")
        return all(bytes([127, 0, 2, host]) in reply for host in [1, 2])

    wait_until("they have met", lambda: to_be_killed.api("/api/node")["gateways"]["alive"] == 2)
    wait_until(
        "both trackers name both seeders",
        lambda: all(map(names_both_seeders, [to_be_killed, survivor])),
        pause=0.5,
    )

    acknowledged, stop = [], threading.Event()

    def keep_uploading(seed):
        while not stop.is_set():
            content = random_bytes(seed := seed + 2, [100, PIECE + 1, 2 * PIECE + 1][seed % 3])
            try:
                survivor.request(f"{BALANCER}/upload", "PUT", content).close()
                acknowledged.append(content)
            except OSError:
                pass

    with balancer([to_be_killed, survivor], tmp_path / "nginx"):
        uploaders = [threading.Thread(target=keep_uploading, args=[seed]) for seed in (100, 101)]
        resumed = write(tmp_path / "resumed", random_bytes(2, 24 * PIECE))
        command = [BINARY, "add", resumed, "--server", BALANCER, "--json"]
        client = clients.session()
        # The magnet link names no peers, so the client can learn about the two seeders only from
        # the tracker, which it reaches through the load balancer.
        magnet = f"magnet:?xt=urn:btih:{torrent['infohash']}&tr={BALANCER}/announce"
        download = clients.add(client, magnet, tmp_path / "download")
        download.set_download_limit(50_000)
        wait_until("both seed it", lambda: download.status().num_seeds == 2)
        try:
            for uploader in uploaders:
                uploader.start()
            wait_until("uploads are under way", lambda: len(acknowledged) >= 6)
            with subprocess.Popen(command, cwd=survivor.folder, stdout=subprocess.PIPE) as adding:
                wait_until("so is a resumable", lambda: survivor.cli("status")["me"]["unfinished"])
                assert not download.status().is_seeding
                to_be_killed.kill()
                subprocess.run(["kill", "-KILL", ffmpeg], check=False)
                count = len(acknowledged)
                wait_until("uploads go on", lambda: len(acknowledged) >= count + 6)
                stop.set()
                added = json.load(adding.stdout)
        finally:
            stop.set()
            for uploader in uploaders:
                uploader.join()
        download.set_download_limit(-1)
        clients.wait_for_download(download)
        del client
        assert (tmp_path / "download/large").read_bytes() == large.read_bytes()
        assert added["sha256"] == sha256(resumed.read_bytes())
        assert survivor.cli("transcode", converting)["status"] == "done"

    # A new gateway has an empty cache and data folder, so it must read everything from shared
    # storage.
    fresh = start_cluster_gateway()
    for content in [*acknowledged, resumed.read_bytes()]:
        assert fresh.get(f"/{sha256(content)}") == content
    assert fresh.run("check").returncode == 0


def ffmpeg_pids(folder):
    """Returns the IDs of the ffmpeg processes that work for the gateway in this folder."""
    found = subprocess.run(["pgrep", "-x", "ffmpeg"], capture_output=True, text=True, check=False)
    return [
        pid
        for pid in found.stdout.split()
        if folder in (HERE / f"/proc/{pid}/cwd").resolve().parents
    ]


@pytest.mark.parametrize(("server", "reason"), [("postgres", "database"), ("s3", "object store")])
def test_a_server_that_crashes_stops_uploads_but_not_the_cache(
    start_cluster_gateway, servers, server, reason
):
    gateway, cached = start_cluster_gateway(), random_bytes(1, 3 * PIECE)
    gateway.request("/upload", "PUT", cached).close()

    def is_cached():
        before = gateway.api("/api/stats")["cache"]["misses"]
        assert gateway.get(f"/{sha256(cached)}") == cached
        return gateway.api("/api/stats")["cache"]["misses"] == before

    def upload():
        try:
            return gateway.request("/upload", "PUT", b"new").status, ""
        except urllib.error.HTTPError as refusal:
            return refusal.code, refusal.headers["X-Reason"]

    # The gateway reads the change log four times a second, and evicts the content's row once more
    # when it finds its own upload there. Let that happen before the content is cached.
    time.sleep(2)
    wait_until("it is in the cache", is_cached)
    servers.stop(server)
    status, why = upload()
    assert (status, reason in why) == (503, True)
    assert gateway.get(f"/{sha256(cached)}") == cached
    servers.start(server)
    wait_until("uploads work again", lambda: upload()[0] == 201)
    assert gateway.get(f"/{sha256(b'new')}") == b"new"
