"""Tests a restore from replicas after losing the gateway's disk and two of six replica servers."""

import shutil
import subprocess

import clients
import pytest
from gateway import BINARY, PIECE, file_hashes, files_in, random_bytes, sha256, wait_until, write

ENCRYPTED = {
    "encryption.enabled": True,
    "encryption.key": "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=",
}


@pytest.mark.parametrize("encryption", [{}, ENCRYPTED], ids=["plain", "encrypted"])
def test_every_file_is_restored_byte_for_byte(start, tmp_path, encryption):
    hosts = [start() for _ in range(6)]
    settings = {"replicas.servers": [host.url for host in hosts]} | encryption
    source = start(settings)
    sizes = [0, 1, (32 << 10) - 1, 32 << 10, 4 * PIECE, 9 * PIECE + 1]
    files = {f"file {size}": random_bytes(size, size) for size in sizes}
    for name, content in files.items():
        source.cli("add", write(tmp_path / name, content))
    for name, size in [("one", 100_000), ("sub/two", 3)]:
        write(tmp_path / "album" / name, random_bytes(7, size))
    album = source.cli("add", tmp_path / "album")

    def replicas():
        return source.api("/api/health")["parts"]["replicas"]

    wait_until("all is copied", lambda: replicas()["waiting"] == 0 and replicas()["can_lose"] == 2)
    key = shutil.copy(source.data / "gateway.key", tmp_path)
    source.kill()
    shutil.rmtree(source.data)
    hosts[0].kill()
    for blob in files_in(hosts[1].data / "blobs"):
        blob.write_bytes(blob.read_bytes()[::-1])

    command = [BINARY, "restore", "--from-replicas", "--key", key]
    subprocess.run(command, cwd=source.folder, check=True)
    restored = start(settings, source.folder)
    assert restored.started["pubkey"] == source.started["pubkey"]
    listing = restored.run("ls").stdout
    for name, content in files.items():
        assert restored.get(f"/{sha256(content)}") == content
        assert name in listing
    metainfo = write(tmp_path / "a.torrent", restored.get(f"/torrent/{album['infohash']}.torrent"))
    clients.aria2(metainfo, tmp_path / "download")
    assert file_hashes(tmp_path / "download/album") == file_hashes(tmp_path / "album")
