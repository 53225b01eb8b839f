"""Tests downloads from the web seed alone, and that infohashes match those of mktorrent."""

import clients
import libtorrent as lt
import pytest
from gateway import PIECE, file_hashes, random_bytes, sha256, write

UNPORTABLE_NAME = 'c:d\\e "報告" 50% #1 +&=é?.bin'
PORTABLE_NAME = "c_d_e _報告_ 50_ _1 +&=é_.bin"


def chunked_file(source):
    content = random_bytes(1, 100_000_001)
    return write(source / "large.bin", content), {"large.bin": sha256(content)}


def awkward_name(source):
    content = random_bytes(2, PIECE + 1)
    return write(source / UNPORTABLE_NAME, content), {PORTABLE_NAME: sha256(content)}


def folder(source):
    files = {
        "a.txt": ("a.txt", 1),
        "empty": ("empty", 0),
        "sub dir/two pieces.bin": ("sub dir/two pieces.bin", 2 * PIECE + 3),
        f"sub dir/ünï/{UNPORTABLE_NAME}": (f"sub dir/ünï/{PORTABLE_NAME}", 70_000),
        " odd. /aux.c": ("odd/aux_.c", 10),
        "می\u200cخواهم 👨\u200d👧.txt": ("میخواهم 👨👧.txt", 50),
        "_____padding_file_0": ("_____padding-file_0", 60),
        "what*": ("what_", 20),
        "what?": ("what_ (2)", 30),
        "x" * 251 + ".bin": ("x" * 236 + ".bin", 40),
    }
    expected = {}
    for given, (portable, size) in files.items():
        write(source / "My: album" / given, random_bytes(size, size))
        expected[f"My_ album/{portable}"] = sha256(random_bytes(size, size))
    return source / "My: album", expected


@pytest.mark.parametrize("client", [clients.libtorrent, clients.aria2, clients.transmission])
@pytest.mark.parametrize("make", [chunked_file, awkward_name, folder])
def test_a_client_gets_every_byte_from_the_web_seed(gateway, tmp_path, make, client):
    path, expected = make(tmp_path / "source")
    added = gateway.cli("add", path)
    if make is chunked_file:
        assert gateway.api(f"/api/files/{added['sha256']}")["storage"] == "chunked"
    client(
        clients.web_seed_only_torrent(gateway, added, tmp_path / "only.torrent"), tmp_path / "out"
    )
    if client is clients.transmission:
        # Transmission 3 creates a file only when it has data to write, so it omits empty files.
        expected.pop("My_ album/empty", None)
    assert file_hashes(tmp_path / "out") == expected


def mktorrent(path, piece_exponent):
    made = clients.mktorrent(path, "-l", str(piece_exponent))
    return str(lt.torrent_info(str(made)).info_hashes().v1)


@pytest.mark.parametrize("size", [1, PIECE - 1, PIECE, PIECE + 1, 100_000_000])
def test_a_files_infohash_is_mktorrents(gateway, tmp_path, size):
    path = write(tmp_path / "Ünï 報告 (1).bin", random_bytes(size, size))
    assert gateway.cli("add", path)["infohash"] == mktorrent(path, 21)


def test_a_folders_infohash_is_mktorrents(gateway, tmp_path):
    for size, name in enumerate(["b", "a/z", "a.txt", "a b/c", "B", "é", "empty"][::-1]):
        write(tmp_path / "album" / name, random_bytes(size, size * 30_000))
    assert gateway.cli("add", tmp_path / "album")["infohash"] == mktorrent(tmp_path / "album", 15)
