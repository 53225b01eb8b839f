"""Tests encryption at rest: the format is as documented, and no plaintext is left on disk."""

import base64
import json
import subprocess

import clients
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from gateway import PIECE, files_in, random_bytes, sha256, write

KEY = bytes(range(32))
ENCRYPTED = {
    "encryption.enabled": True,
    "encryption.key": base64.b64encode(KEY).decode(),
    "storage.chunk_threshold": 2 * PIECE,
    "uploads.anonymous": True,
}
TUS = {"Tus-Resumable": "1.0.0", "Content-Type": "application/offset+octet-stream"}


def test_the_format_is_as_documented(start):
    gateway, content = start(ENCRYPTED), random_bytes(1, PIECE + 7)
    gateway.request("/upload", "PUT", content)
    wrapped = base64.b64decode((gateway.data / "KEYRING").read_text())
    data_key = AESGCM(KEY).decrypt(wrapped[:12], wrapped[12:], None)

    def derive(salt, purpose):
        return HKDF(SHA256(), 32, salt, purpose).derive(data_key)

    name = derive(bytes.fromhex(sha256(content)), b"blob name").hex()
    stored = (gateway.data / f"blobs/{name[:2]}/{name}.enc").read_bytes()
    cipher = Cipher(algorithms.AES(derive(stored[:16], b"file key")), modes.CTR(bytes(16)))
    assert cipher.decryptor().update(stored[16:]) == content


def test_a_search_of_the_data_folder_finds_no_plaintext(start, tmp_path):
    gateway, secret = start(ENCRYPTED), b"a secret sentence. "
    contents = [secret * 3, secret * 300_000]
    added = [gateway.cli("add", write(tmp_path / str(len(it)), it)) for it in contents]
    gateway.request("/upload", "PUT", iter([secret * 250_000]))
    made = gateway.request("/api/uploads", "POST", headers=TUS | {"Upload-Length": 3 * PIECE})
    gateway.request(made.headers["Location"], "PATCH", secret * 150_000, TUS | {"Upload-Offset": 0})
    for name, recipe in {"a.avi": "testsrc=duration=1", "a.png": "testsrc=duration=0.04"}.items():
        subprocess.run(["ffmpeg", "-v", "error", "-f", "lavfi", "-i", recipe, tmp_path / name])
        contents.append((tmp_path / name).read_bytes())
    status = gateway.cli("transcode", gateway.cli("add", tmp_path / "a.avi")["sha256"])
    cleaned = json.load(gateway.request("/media", "PUT", contents[-1]))
    links = [status["mp4"], status["hls"], status["poster"], cleaned["url"], cleaned["thumb"]]
    contents += map(gateway.get, links)

    clients.libtorrent(added[1]["magnet"].split("&ws=")[0], tmp_path / "out")
    assert files_in(tmp_path / "out")[0].read_bytes() == contents[1]
    assert gateway.run("backup", "copy", local=True).returncode == 0
    samples = [secret, KEY, ENCRYPTED["encryption.key"].encode()]
    samples += [content[len(content) // 2 :][:40] for content in contents]
    files = files_in(gateway.data) + files_in(gateway.folder / "copy")
    assert len(files) > 30
    for file in files:
        stored = file.read_bytes()
        assert not any(sample in stored for sample in samples), file
        assert not any(sha256(content)[:16] in str(file) for content in contents), file
