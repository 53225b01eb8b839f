"""Tests downloads with curl, unzip, Python and Java, and on a host with limited resources."""

import io
import json
import resource
import socket
import subprocess
import unicodedata
import zipfile

from gateway import BINARY, file_hashes, random_bytes, sha256, write


def test_curl_saves_a_file_under_its_real_name(gateway, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    names = ["Отчёт за год.bin", "Отчёт за час.bin", "a; b=c.txt"]
    for name in names:
        url = gateway.cli("add", write(tmp_path / name, name.encode()))["webseed"]
        subprocess.run(["curl", "-fsSOJ", url], cwd=out, check=True)
    assert file_hashes(out) == {name: sha256(name.encode()) for name in names}


def test_java_reads_a_zip_as_a_stream_and_no_two_names_in_it_collide(gateway, tmp_path):
    paths = ["Notes.txt", "notes.txt", "F\u00e4lder/a", "Fa\u0308lder/a", "empty"]
    for number, path in enumerate(paths):
        write(tmp_path / "album" / path, random_bytes(number, 0 if path == "empty" else 70_000))
    url = gateway.cli("add", tmp_path / "album")["page"] + "/zip"
    archive = write(tmp_path / "a.zip", gateway.get(url))
    with zipfile.ZipFile(archive) as files:
        names = {unicodedata.normalize("NFC", name).casefold() for name in files.namelist()}
    assert len(names) == len(paths)

    # When jar reads from standard input, it parses the archive as a stream with ZipInputStream.
    (tmp_path / "out").mkdir()
    with archive.open("rb") as stream:
        options = {"stdin": stream, "cwd": tmp_path / "out", "check": True}
        subprocess.run(["env", "LC_ALL=C.UTF-8", "jar", "--extract"], **options)
    assert sorted(file_hashes(tmp_path / "out").values()) == sorted(
        file_hashes(tmp_path / "album").values()
    )


def test_curl_resumes_a_zip(gateway, tmp_path):
    for number in range(3):
        write(tmp_path / f"in/album/{number}", random_bytes(number, 500_000))
    url = gateway.cli("add", tmp_path / "in/album")["page"] + "/zip"
    archive = write(tmp_path / "a.zip", gateway.get(url)[:777_777])
    subprocess.run(["curl", "-fsS", "--continue-at", "-", "-o", archive, url], check=True)
    subprocess.run(["unzip", "-q", archive, "-d", tmp_path / "out"], check=True)
    assert file_hashes(tmp_path / "out") == file_hashes(tmp_path / "in")


class HttpRangeReader(io.RawIOBase):
    """A seekable, read-only file object that reads from a URL with HTTP Range requests."""

    def __init__(self, gateway, url):
        self.gateway, self.url, self.position = gateway, url, 0
        self.size = int(gateway.request(url, "HEAD").headers["Content-Length"])

    def seekable(self):
        return True

    def seek(self, offset, whence=0):
        self.position = offset + [0, self.position, self.size][whence]
        return self.position

    def readinto(self, buffer):
        if self.position >= self.size:
            return 0
        wanted = {"Range": f"bytes={self.position}-{self.position + len(buffer) - 1}"}
        part = self.gateway.request(self.url, headers=wanted).read()
        buffer[: len(part)] = part
        self.position += len(part)
        return len(part)


def test_python_reads_a_zip_of_over_four_gigabytes(start):
    gateway, large = start({"uploads.anonymous": True}), bytes(90_000_000)
    for content in [large, b"last"]:
        gateway.request("/upload", "PUT", content).close()
    files = [{"path": f"{number:02}", "sha256": sha256(large)} for number in range(48)]
    body = {"name": "f", "files": [*files, {"path": "z", "sha256": sha256(b"last")}]}
    made = json.load(gateway.request("/api/collections", "POST", json.dumps(body).encode()))
    with zipfile.ZipFile(HttpRangeReader(gateway, made["page"] + "/zip")) as archive:
        assert archive.getinfo("f/z").header_offset > 1 << 32
        assert (archive.read("f/z"), len(archive.namelist())) == (b"last", 49)


def test_get_downloads_onto_a_file_system_that_reports_no_size(gateway, tmp_path):
    url = gateway.cli("add", write(tmp_path / "a.bin", random_bytes(1, 100_000)))["webseed"]
    memory = tmp_path / "memory"
    memory.mkdir()
    subprocess.run(["mount", "-t", "ramfs", "none", memory], check=True)
    try:
        subprocess.run([BINARY, "get", url], cwd=memory, check=True)
        assert file_hashes(memory) == {"a.bin": sha256(random_bytes(1, 100_000))}
    finally:
        subprocess.run(["umount", "--lazy", memory], check=True)


def test_idle_connections_beyond_the_limit_on_open_files_stop_nothing(start, tmp_path, capfd):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 4096), hard))
    gateway = start(under=["prlimit", "--nofile=1024:1024"])
    assert "http.max_connections is lowered to" in capfd.readouterr().err
    host, port = gateway.started["listen"]["http"].split(":")
    idle = [
        socket.create_connection((host, port), source_address=(f"127.0.2.{number % 200 + 1}", 0))
        for number in range(1030)
    ]
    added = gateway.cli("add", write(tmp_path / "a.txt", b"still served"))
    assert gateway.get(added["url"]) == b"still served"
    for connection in idle:
        connection.close()
