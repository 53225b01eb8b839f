"""Tests imports from libtorrent, nginx and other gateways, and downloads of what was imported."""

import json
import socket
import subprocess

import clients
import libtorrent as lt
import pytest
import servers
from gateway import PIECE, file_hashes, random_bytes, run_node, sha256, wait_until, write

ALLOW_PRIVATE = {"fetch.allow_private": True}


def run_import(gateway, source):
    """Imports a magnet link, a URL or a .torrent's path, and returns the import's final status."""
    body = json.dumps({"source": source}) if isinstance(source, str) else source
    started = run_node("api.js", "POST", f"{gateway.url}/api/imports", body)
    assert "id" in started, started

    def ended():
        now = run_node("api.js", "GET", f"{gateway.url}/api/imports/{started['id']}")
        return now if now["status"] == "done" or now["error"] else None

    return wait_until("the import has ended", ended)


def album(folder, odd_name="ünï 報告 & 50% #1.bin"):
    sizes = {"a.txt": 5, "empty": 0, "disc 2/large": 2 * PIECE + 3, f"disc 2/{odd_name}": 70_000}
    for path, size in sizes.items():
        write(folder / "My album" / path, random_bytes(size, size))
    return folder / "My album"


def seeding(torrent, folder, client):
    handle = clients.add(client, torrent, folder)
    clients.wait_for_download(handle)
    return handle


def address(client):
    return f"{client.host}:{wait_until('it listens', client.listen_port)}"


def test_mktorrents_folder_comes_from_libtorrent_and_aria2_gets_it_from_our_web_seed(
    start, tmp_path
):
    gateway, tracker = start(ALLOW_PRIVATE), start({"tracker.open": True})
    source = album(tmp_path / "source")
    torrent = clients.mktorrent(source, "-l", "16", "-a", f"{tracker.url}/announce")
    seed = clients.session()
    handle = seeding(torrent, source.parent, seed)
    wait_until("it has announced", lambda: tracker.api("/api/p2p/stats")["tracker"]["seeders"])

    done = run_import(gateway, lt.make_magnet_uri(handle))
    assert done["collection"]["infohash"] == str(handle.info_hash()), done
    assert {file["path"]: file["sha256"] for file in done["files"]} == file_hashes(source)
    del handle, seed
    tracker.kill()

    only = clients.web_seed_only_torrent(gateway, done["collection"], tmp_path / "only.torrent")
    clients.aria2(only, tmp_path / "out")
    assert file_hashes(tmp_path / "out/My album") == file_hashes(source)
    assert gateway.api("/api/stats")["bytes_sent"]["peer_wire"] == 0


def hybrid_torrent(source, path, web_seed=None):
    """Writes a hybrid v1/v2 torrent, in which libtorrent pads each file to a piece boundary."""
    made = lt.create_torrent(lt.list_files(str(source)), 1 << 15)
    lt.set_piece_hashes(made, str(source.parent))
    metainfo = made.generate() | ({b"url-list": [web_seed.encode()]} if web_seed else {})
    assert any(b"p" in file.get(b"attr", b"") for file in metainfo[b"info"][b"files"])
    return write(path, lt.bencode(metainfo))


def test_a_padded_torrent_comes_from_nginx_and_goes_out_by_web_seed_and_seeder(start, tmp_path):
    gateway, source = start(ALLOW_PRIVATE), album(tmp_path / "source")
    torrent = hybrid_torrent(source, tmp_path / "a.torrent", servers.SITE)
    with servers.download_site(source.parent, tmp_path / "nginx"):
        made = run_import(gateway, torrent)["collection"]
    assert made["infohash"] == str(lt.torrent_info(str(torrent)).info_hashes().v1)

    only = clients.web_seed_only_torrent(gateway, made, tmp_path / "only.torrent")
    peer = f"magnet:?xt=urn:btih:{made['infohash']}&x.pe={gateway.started['listen']['seeder']}"
    ways = [(clients.aria2, only), (clients.libtorrent, only), (clients.libtorrent, peer)]
    for number, (client, way) in enumerate(ways):
        client(way, tmp_path / f"out{number}")
        got = file_hashes(tmp_path / f"out{number}/My album")
        assert {path: it for path, it in got.items() if ".pad" not in path} == file_hashes(source)


@pytest.mark.parametrize("client", [clients.libtorrent, clients.aria2, clients.transmission])
def test_names_that_clients_clean_are_still_found_at_our_web_seed(start, tmp_path, client):
    gateway, source = start(ALLOW_PRIVATE), album(tmp_path / "source", odd_name="c:d\\e?.bin")
    torrent = clients.mktorrent(source, "-l", "15", "-w", servers.SITE)
    with servers.download_site(source.parent, tmp_path / "nginx"):
        made = run_import(gateway, torrent)["collection"]
    client(
        clients.web_seed_only_torrent(gateway, made, tmp_path / "only.torrent"), tmp_path / "out"
    )
    empty = {sha256(b"")}
    assert (
        set(file_hashes(tmp_path / "out").values()) - empty
        == set(file_hashes(source).values()) - empty
    )


def test_a_bare_magnet_is_found_on_the_dht_and_a_private_torrent_never_goes_there(
    start, dht, tmp_path
):
    gateway = start(
        ALLOW_PRIVATE | clients.bootstrap_settings(dht) | {"uploads.default_visibility": "public"}
    )
    secret = write(tmp_path / "site/secret", b"private")
    private = clients.mktorrent(secret, "-p", "-w", servers.SITE)
    wait_until("it has joined", lambda: gateway.api("/api/p2p/stats")["dht"]["nodes"])
    with servers.download_site(secret.parent, tmp_path / "nginx"):
        (hidden,) = run_import(gateway, private)["files"]

    source = write(tmp_path / "source/a.bin", random_bytes(1, 300_000))
    handle = seeding(clients.mktorrent(source, "-l", "15"), source.parent, dht[1])
    handle.force_dht_announce()
    (file,) = run_import(gateway, f"magnet:?xt=urn:btih:{handle.info_hash()}")["files"]
    assert (file["sha256"], file["infohash"]) == (
        sha256(source.read_bytes()),
        str(handle.info_hash()),
    )
    wait_until("it announces", lambda: gateway.api("/api/p2p/stats")["dht"]["announces"])
    heard = clients.dht_seen_infohashes(dht)
    assert file["infohash"] in heard and hidden["infohash"] not in heard
    assert [it["name"] for it in gateway.api("/api/files")["files"]] == ["a.bin"]


def test_a_peer_that_sends_wrong_pieces_is_dropped_for_an_honest_one(start, tmp_path):
    gateway, content = start(ALLOW_PRIVATE), random_bytes(1, 4 * PIECE)
    torrent = clients.mktorrent(write(tmp_path / "honest/a", content), "-l", "18")
    honest, liar = clients.session(), clients.session()
    lying = seeding(torrent, write(tmp_path / "liar/a", content).parent, liar)
    write(tmp_path / "liar/a", random_bytes(2, len(content)))
    magnet = f"{lt.make_magnet_uri(lying)}&x.pe={address(liar)}"
    assert "not right" in run_import(gateway, magnet)["error"]
    seeding(torrent, tmp_path / "honest", honest)
    done = run_import(gateway, f"{magnet}&x.pe={address(honest)}")
    assert gateway.get(done["files"][0]["url"]) == content


def test_the_sdk_mirrors_between_gateways_and_to_one_that_has_the_blob(start):
    first, second, third = start(), start(ALLOW_PRIVATE), start()
    run_node("multi-server.js", "a,b\n", third.url)
    seen = run_node("multi-server.js", "a,b\n", first.url, second.url, third.url)
    assert seen["puts"] == [
        [f"{first.url}/upload", 201],
        [f"{second.url}/mirror", 201],
        [f"{third.url}/mirror", 200],
    ]
    for gateway, blob in zip([first, second, third], seen["blobs"], strict=True):
        assert blob["url"].startswith(gateway.url) and blob["type"] == "text/csv"
        assert gateway.get(blob["url"]) == b"a,b\n" * 500_000
    # When the first server already has the blob, the SDK asks that server to mirror its own URL.
    assert run_node("multi-server.js", "a,b\n", third.url)["puts"] == [[f"{third.url}/mirror", 200]]


@pytest.fixture
def public_address():
    """Provides an IP address that the gateway's private-address check treats as public.

    The address is assigned to the loopback interface of the tests' network namespace.
    """
    subprocess.run(["ip", "address", "add", "203.0.113.7/32", "dev", "lo"], check=True)
    yield "203.0.113.7"
    subprocess.run(["ip", "address", "del", "203.0.113.7/32", "dev", "lo"], check=True)


def test_a_public_host_cannot_send_the_gateway_on_to_a_private_one(start, public_address, tmp_path):
    gateway, site = start({"fetch.idle_timeout": "3 s"}), f"http://{public_address}:7080"
    with socket.create_server(("127.0.0.1", 0)) as inside:
        port = inside.getsockname()[1]
        peers = socket.inet_aton("127.0.0.1") + port.to_bytes(2, "big")
        write(tmp_path / "site/announce", lt.bencode({"interval": 60, "peers": peers}))
        write(tmp_path / "site/a", b"public")
        redirect = f"location /in {{ return 302 http://localhost:{port}/; }}"
        with servers.download_site(tmp_path / "site", tmp_path / "nginx", redirect):
            assert run_import(gateway, f"{site}/a")["files"][0]["sha256"] == sha256(b"public")
            magnet = f"magnet:?xt=urn:btih:{'ab' * 20}"
            for source in [f"{site}/in", f"{magnet}&tr={site}/announce", f"{magnet}&tr={site}/in"]:
                assert "fetch.allow_private" in run_import(gateway, source)["error"]
        inside.setblocking(False)
        with pytest.raises(BlockingIOError):
            inside.accept()
