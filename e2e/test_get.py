"""Tests `seedhead get`: many instances at once, together with libtorrent, and behind a proxy."""

import json
import re
import subprocess

import clients
import libtorrent as lt
import pytest
import servers
from gateway import (
    BINARY,
    PIECE,
    file_hashes,
    get_in_parallel,
    random_bytes,
    sha256,
    wait_until,
    write,
)


def get(folder, *arguments, under=()):
    folder.mkdir(exist_ok=True)
    command = [*under, BINARY, "get", "--json", *arguments]
    return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, timeout=120)


@pytest.mark.parametrize("is_cold_origin", [False, True])
def test_eight_that_fetch_one_url_take_at_most_three_copies(start, tmp_path, is_cold_origin):
    origins = [{"name": "site", "url": servers.SITE}]
    gateway = start({"limits.bandwidth": "2 MB/s", "origins": origins})
    file = write(tmp_path / "site/a.bin", random_bytes(1, 10 * PIECE))
    url = f"{gateway.url}/origin/site/a.bin" if is_cold_origin else gateway.cli("add", file)["url"]
    with servers.download_site(file.parent, tmp_path / "nginx"):
        results = get_in_parallel(url, [tmp_path / f"get{number}" for number in range(8)])
    for number, result in enumerate(results):
        assert file_hashes(tmp_path / f"get{number}") == {result["path"]: sha256(file.read_bytes())}
    sent = sum(gateway.api("/api/stats")["bytes_sent"].values())
    assert file.stat().st_size <= sent <= 3 * file.stat().st_size


def test_it_draws_on_libtorrent_and_a_web_seed_together(tmp_path):
    source = write(tmp_path / "site/a.bin", random_bytes(1, 4 * PIECE))
    torrent, seed = clients.mktorrent(source, "-l", "18"), clients.session()
    handle = clients.add(seed, torrent, source.parent)
    clients.wait_for_download(handle)
    handle.set_upload_limit(300_000)
    magnet = f"{lt.make_magnet_uri(handle)}&x.pe={seed.host}:{seed.listen_port()}"
    with servers.download_site(source.parent, tmp_path / "nginx", "limit_rate 1m;"):
        got = json.loads(get(tmp_path / "out", f"{magnet}&ws={servers.SITE}").stdout)
    assert file_hashes(tmp_path / "out") == {"a.bin": sha256(source.read_bytes())}
    assert got["from_web"] >= PIECE and got["from_peers"] >= 1 << 18


@pytest.mark.parametrize("client", [clients.libtorrent, clients.aria2])
def test_it_seeds_a_magnet_to_other_clients_and_leaves_when_stopped(start, tmp_path, client):
    gateway, tracker = start(), start({"tracker.open": True})
    for name, size in {"a": 3 * PIECE + 1, "b/c": 70_000}.items():
        write(tmp_path / "album" / name, random_bytes(size, size))
    added = gateway.cli("add", tmp_path / "album")
    announce = f"&tr={tracker.url}/announce"
    command = [BINARY, "get", "--seed", "-o", tmp_path / "seed", added["magnet"] + announce]

    def seeders():
        return tracker.api("/api/p2p/stats")["tracker"]["seeders"]

    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as seed:
        try:
            assert seed.stdout.readline().strip() == bytes(tmp_path / "seed")
            gateway.kill()
            wait_until("it has told the tracker", seeders)
            client(f"magnet:?xt=urn:btih:{added['infohash']}{announce}", tmp_path / "out")
        finally:
            seed.terminate()
    assert seed.returncode == 0 and file_hashes(tmp_path / "out/album") == file_hashes(
        tmp_path / "album"
    )


def test_a_bare_magnet_is_found_on_the_dht_that_the_settings_name(dht, tmp_path):
    source = write(tmp_path / "source/a.bin", random_bytes(1, 300_000))
    handle = clients.add(dht[1], clients.mktorrent(source, "-l", "15"), source.parent)
    clients.wait_for_download(handle)
    handle.force_dht_announce()
    bootstrap = "SEEDHEAD_DHT__BOOTSTRAP={}:{}".format(*dht[0].address)
    assert get(tmp_path / "out", str(handle.info_hash()), under=["env", bootstrap]).returncode == 0
    assert file_hashes(tmp_path / "out") == {"a.bin": sha256(source.read_bytes())}


def test_under_a_proxy_nothing_goes_around_it(start, dht, tmp_path):
    gateway = start({"http.listen": "127.0.0.9:0", "seeder.listen": "127.0.0.9:0"})
    content, trace = random_bytes(1, PIECE + 1), tmp_path / "trace"
    added = gateway.cli("add", write(tmp_path / "site/a.bin", content))
    by_peers = re.sub(r"&(ws|xs)=[^&]*", "", added["magnet"]) + "&x.pe=peer.invalid:7"
    by_name = servers.SITE.replace("127.0.0.1", "localhost") + "a.bin"
    bootstrap = "SEEDHEAD_DHT__BOOTSTRAP={}:{}".format(*dht[0].address)
    traced = ["env", bootstrap, "strace", "-f", "-e", "connect,sendto,sendmsg,bind", "-o", trace]
    proxy = ["--proxy", "socks5://me:p%40ss@127.0.0.1:1080"]
    with (
        servers.socks_proxy(tmp_path / "proxy.log"),
        servers.download_site(tmp_path / "site", tmp_path / "nginx"),
    ):
        for number, source in enumerate([added["url"], added["magnet"], by_peers, by_name]):
            assert get(tmp_path / f"out{number}", source, *proxy, under=traced).returncode == 0
            assert list(file_hashes(tmp_path / f"out{number}").values()) == [sha256(content)]
            calls = re.findall(
                r"(?:connect|send\w+)\(.*sin6?_port=htons\((\d+)\)", trace.read_text()
            )
            # Besides the proxy's port, `seedhead get` may connect to only one port: its own
            # loopback port, where the embedded librqbit client accepts the peer connections relayed
            # to it.
            others = set(map(int, calls)) - {1080}
            listens = [
                int(it.rpartition(":")[2]) for it in gateway.started["listen"].values() if it
            ]
            assert len(others) <= 1 and not others & {53, 7080, dht[0].address[1], *listens}
    assert "localhost:7080" in (tmp_path / "proxy.log").read_text()
    assert get(tmp_path / "off", added["url"], *proxy).returncode == 1
