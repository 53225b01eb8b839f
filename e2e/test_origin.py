"""Tests the origin cache (the gateway as a caching proxy) with nginx as the upstream site."""

import os
from concurrent.futures import ThreadPoolExecutor

import clients
import servers
from gateway import PIECE, file_hashes, random_bytes, sha256, wait_until, write


def test_twenty_readers_of_a_cold_file_cost_the_origin_one_download(start, tmp_path):
    content, log = random_bytes(1, 6 * PIECE + 1), tmp_path / "nginx/requests"
    file = write(tmp_path / "site/releases/v1 +é/app.iso", content)
    write(tmp_path / "nginx/users", b"me:{PLAIN}p@ss")
    rules = "limit_rate 4m; auth_basic site; auth_basic_user_file users;"
    origin = {"name": "releases", "url": f"{servers.SITE}releases", "fresh_for": "1 h"}
    origin |= {"username": "me", "password": "p@ss"}
    gateway, url = start({"origins": [origin]}), "/origin/releases/v1%20+%C3%A9/app.iso"

    def read(_):
        with gateway.request(url) as reply:
            first = reply.read(1)
            # nginx logs a request only after sending the whole response. So an empty log shows that
            # the reader got its first byte while the gateway was still downloading.
            return log.read_text(), sha256(first + reply.read())

    def logged(count):
        wait_until("nginx has logged it", lambda: len(log.read_text().splitlines()) >= count)
        return log.read_text().splitlines()

    with servers.download_site(tmp_path / "site", tmp_path / "nginx", rules):
        with ThreadPoolExecutor(20) as readers:
            assert list(readers.map(read, range(20))) == [("", sha256(content))] * 20
        link = gateway.request(url, "HEAD").headers["Link"]
        assert logged(1) == [f"200 {len(content)}"]

        torrent = write(tmp_path / "a.torrent", gateway.get(link[1:].partition(">")[0]))
        clients.libtorrent(torrent, tmp_path / "out")
        assert file_hashes(tmp_path / "out") == {"app.iso": sha256(content)}

        gateway.kill()
        gateway = start({"origins": [origin | {"fresh_for": "1 ms"}]}, gateway.folder)
        assert gateway.get(url) == content and logged(2)[1:] == ["304 0"]
        write(file, b"version 2")
        os.utime(file, (1e9, 1e9))
        assert gateway.get(url) == b"version 2"
    assert gateway.get(url) == b"version 2"
