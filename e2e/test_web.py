"""Tests the web app in Chromium.

Each test runs a scenario from js/web/, which plays one user's session and makes assertions of its
own.
"""

import contextlib
import http.server
import os
import shutil
import subprocess
import threading
import urllib.parse
import zipfile

import clients
import pytest
import servers
from gateway import (
    FIXED_PORT,
    PIECE,
    file_hashes,
    files_in,
    random_bytes,
    run_node_scenario,
    sha256,
    wait_until,
    write,
)


def ffmpeg(recipe, path):
    subprocess.run(["ffmpeg", "-v", "error", *recipe.split(), path], check=True)
    return path


def scan_qr_code(picture):
    return subprocess.check_output(
        ["zbarimg", "--quiet", "--raw", "--nodbus", picture], text=True
    ).strip()


@pytest.fixture
def ffprobe_pause_file(tmp_path, monkeypatch):
    """Provides a path that pauses video conversion.

    While a file exists at this path, the gateway's ffprobe waits before it reads a video.
    """
    ffprobe_pause_file = tmp_path / "gate"
    wait = f'[ "$1" = -version ] || while [ -e {ffprobe_pause_file} ]; do sleep 0.1; done'
    script = f'#!/bin/sh\n{wait}\nexec {shutil.which("ffprobe")} "$@"\n'
    write(tmp_path / "bin/ffprobe", script.encode()).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    return ffprobe_pause_file


def album(folder, large):
    for path, size in {
        "a.txt": 5,
        "empty": 0,
        "disc 2/é & b.bin": 70_000,
        "disc 2/large": large,
    }.items():
        write(folder / "album" / path, random_bytes(size, size))
    return folder / "album"


def zip_file_hashes(archive):
    with zipfile.ZipFile(archive) as files:
        return {name.removeprefix("album/"): sha256(files.read(name)) for name in files.namelist()}


def test_the_operator_signs_in_by_link_and_shares_a_video_and_a_folder(
    ffprobe_pause_file, start, tmp_path
):
    gateway = start()
    recipe = "-f lavfi -i testsrc=size=1280x720:rate=10:duration=10 -c:v mpeg4"
    recipe += " -metadata location=+48.85+002.29/"
    video, folder = ffmpeg(recipe, tmp_path / "clip.mov"), album(tmp_path, PIECE + 1)
    ffprobe_pause_file.touch()
    seen = run_node_scenario(
        "web/operator.js",
        {"let ffmpeg run": ffprobe_pause_file.unlink},
        url=gateway.url,
        link=gateway.started["sign_in"],
        video=video,
        folder=folder,
        qr=tmp_path / "qr.png",
        zip=tmp_path / "album.zip",
    )
    assert scan_qr_code(tmp_path / "qr.png") == seen["video"][0]
    assert zip_file_hashes(tmp_path / "album.zip") == file_hashes(folder)
    [left] = gateway.cli("ls")
    assert [left["page"], left["magnet"], left["torrent"]] == seen["folder"]
    assert gateway.cli("add", folder)["infohash"] == left["infohash"]
    assert len(files_in(gateway.data / "blobs")) == 4


def test_someone_signs_in_with_an_extension_and_looks_after_their_files(
    ffprobe_pause_file, start, tmp_path
):
    gateway = start({"uploads.quota": "1 MB"})
    video = ffmpeg("-f lavfi -i testsrc=duration=1", tmp_path / "whole.avi")
    run_node_scenario(
        "web/extension.js",
        {"hold ffmpeg up": ffprobe_pause_file.touch, "let ffmpeg run": ffprobe_pause_file.unlink},
        url=gateway.url,
        tooLarge=write(tmp_path / "large.bin", bytes(1_000_001)),
        broken=write(tmp_path / "broken.avi", video.read_bytes()[:3000]),
        empty=write(tmp_path / "empty", b""),
    )
    assert gateway.api("/api/stats")["stored"]["files"] == 3


def test_an_upload_goes_on_after_a_pause_a_restart_and_a_reload(start, tmp_path):
    settings = FIXED_PORT | {"uploads.anonymous": True, "storage.chunk_threshold": "50 MB"}
    gateways = [start(settings, tmp_path)]
    content, folder = random_bytes(1, 60_000_000), album(tmp_path, 20_000_000)

    def wait_for(name, count):
        wait_until(f"{name} has {count}", lambda: len(files_in(tmp_path / "data" / name)) == count)

    seen = run_node_scenario(
        "web/resume.js",
        {
            "kill": gateways[0].kill,
            "start": lambda: gateways.append(start(settings, tmp_path)),
            "add a file to the folder": lambda: write(folder / ".DS_Store", b"new"),
            "wait until nothing is unfinished": lambda: wait_for("unfinished", 0),
            "wait until the small files are stored": lambda: wait_for("blobs", 3),
        },
        url="http://nas.test:9877",
        file=write(tmp_path / "film.bin", content),
        folder=folder,
    )
    [listed] = gateways[1].api("/api/files")["files"]
    assert listed["page"] == seen["file"][0] and gateways[1].get(listed["url"]) == content
    archive = write(tmp_path / "album.zip", gateways[1].get(seen["folder"][0] + "/zip"))
    assert zip_file_hashes(archive) == file_hashes(folder)


def test_an_admin_acts_on_a_report(start, tmp_path):
    gateway = start()
    gateway.run("key", "new", "--key", "user.key")
    added = [
        gateway.cli("add", write(tmp_path / name, name.encode()), "--key", "user.key")
        for name in ("<i>bad.txt", "fine.txt")
    ]
    hashes = [file["sha256"] for file in added]
    run_node_scenario(
        "web/admin.js", {}, url=gateway.url, link=gateway.started["sign_in"], hashes=hashes
    )
    assert gateway.api("/api/stats")["stored"]["files"] == 0
    assert "banned" in gateway.run("add", tmp_path / "fine.txt", "--key", "user.key").stderr


def test_a_batch_is_kept_in_order_through_a_reload_and_a_second_tab(gateway, tmp_path):
    files = [
        write(tmp_path / f"{number}.bin", random_bytes(number, 2_000_000)) for number in range(7)
    ]
    namesake = write(tmp_path / "other/0.bin", random_bytes(9, 2_000_000))
    os.utime(namesake, (1, 1))
    link = gateway.started["sign_in"]
    run_node_scenario(
        "web/batch.js", {}, url=gateway.url, link=link, files=files, namesake=namesake
    )
    stored = {file["sha256"]: file["visibility"] for file in gateway.cli("ls")}
    assert stored.pop(sha256(namesake.read_bytes())) == "unlisted"
    assert stored == {sha256(file.read_bytes()): "public" for file in files}


def test_someone_signs_in_with_a_remote_signer(start, tmp_path):
    with servers.relay(tmp_path / "relay"):
        gateway = start({"nostr.relays": [servers.RELAY]})
        qr = tmp_path / "qr.png"
        invitation = run_node_scenario(
            "web/remote-signer.js", {}, url=gateway.url, relay=servers.RELAY, qr=qr
        )
    assert scan_qr_code(qr) == invitation


def test_a_visitor_sees_previews_what_is_followed_and_live_figures(start, tmp_path):
    with contextlib.ExitStack() as relay:
        relay.enter_context(servers.relay(tmp_path / "relay"))
        other = start({"nostr.relays": [servers.RELAY]})
        other.cli("add", "--public", write(tmp_path / "<b>theirs.txt", b"theirs"))
        gateway = start(
            {"nostr.relays": [servers.RELAY], "nostr.follow": [other.started["pubkey"]]}
        )
        files = {
            "audio": ffmpeg("-f lavfi -i sine=duration=2", tmp_path / "tone.mp3"),
            "image": ffmpeg("-f lavfi -i testsrc -frames 1", tmp_path / "card.png"),
            "other": write(tmp_path / "other.bin", random_bytes(1, 100_000)),
        }
        added = {kind: gateway.cli("add", "--public", path) for kind, path in files.items()}
        wait_until("it has read the relay", lambda: gateway.api("/api/discover")["items"])
        infohash = urllib.parse.quote(bytes.fromhex(added["other"]["infohash"]))
        announce = f"/announce?info_hash={infohash}&peer_id={'x' * 20}&port=1&left=5"
        run_node_scenario(
            "web/visitor.js",
            {
                "announce a leecher": lambda: gateway.get(announce),
                "stop the relay": relay.close,
                "kill": gateway.kill,
            },
            url=gateway.url,
            pages={kind: file["page"] for kind, file in added.items()},
            webseed=added["other"]["webseed"],
        )


def test_the_gateway_fetches_a_link_and_picked_files_of_a_torrent(start, tmp_path):
    gateway, folder = start({"fetch.allow_private": True}), album(tmp_path / "site", PIECE)
    write(tmp_path / "site/slow", random_bytes(1, PIECE))
    given = {"url": gateway.url, "link": gateway.started["sign_in"], "site": servers.SITE}
    given["torrent"] = clients.mktorrent(folder, "-w", servers.SITE)
    with servers.download_site(folder.parent, tmp_path, "location /slow { limit_rate 1k; }"):
        page = run_node_scenario("web/importer.js", {}, **given)
    (folder / "disc 2/large").unlink()
    assert zip_file_hashes(write(tmp_path / "a.zip", gateway.get(f"{page}/zip"))) == file_hashes(
        folder
    )
    assert sorted(item["name"] for item in gateway.cli("ls")) == ["a.txt", "album"]
    wait_until("no spool is left", lambda: not files_in(gateway.data / "imports"))


def test_second_thoughts_and_copies_change_nothing_unasked(start, tmp_path):
    gateway, may_answer = start({"fetch.allow_private": True}), threading.Semaphore(0)

    class DelayedSiteHandler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            may_answer.acquire()
            self.send_response(200)
            self.end_headers()
            self.wfile.write(self.path.encode())

    with servers.python_http_server(DelayedSiteHandler) as site:
        run_node_scenario(
            "web/second-thoughts.js",
            {"let the site answer": may_answer.release},
            url=gateway.url,
            link=gateway.started["sign_in"],
            site=f"http://127.0.0.1:{site.server_port}",
            photo=write(tmp_path / "photo.jpg", b"a photo"),
            copy=write(tmp_path / "copy.jpg", b"a photo"),
            cancelled=write(tmp_path / "cancelled.txt", b"cancelled"),
            folder=album(tmp_path, 1000),
        )
    assert gateway.api("/api/files")["files"] == []
