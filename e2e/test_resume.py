"""Tests resumable uploads with tus-js-client and with `seedhead add`."""

import contextlib
import json
import signal
import socket
import subprocess
import threading

import pytest
from gateway import (
    BINARY,
    FIXED_PORT,
    file_hashes,
    files_in,
    random_bytes,
    run_node_scenario,
    sha256,
    wait_until,
    write,
)


@pytest.mark.parametrize("chunk_size", [None, 7_000_000])
def test_tus_js_client_resumes_across_a_kill(start, tmp_path, chunk_size):
    content = random_bytes(1, 130_000_000)
    gateways = [start(FIXED_PORT, tmp_path)]

    def restart():
        gateways[0].kill()
        gateways.append(start(FIXED_PORT, tmp_path))

    file = write(tmp_path / "film", content)
    seen = run_node_scenario(
        "tus.js", {"restart": restart}, url=gateways[0].url, file=file, chunkSize=chunk_size
    )
    methods = [method for method, _ in seen["requests"]]
    resumed_at = seen["requests"][methods.index("PATCH", methods.index("HEAD"))][1]
    assert methods.count("POST") == 1 and resumed_at > 0
    assert seen["sha256"] == sha256(content) == sha256(gateways[1].get(f"/{seen['sha256']}"))
    details = gateways[1].api(f"/api/files/{seen['sha256']}")
    assert (details["storage"], details["type"]) == ("chunked", "application/x-test")
    assert files_in(gateways[1].data / "unfinished") == []


class StallingProxy:
    """A TCP proxy that counts the bytes that clients send, and stalls after `allowed` bytes."""

    def __init__(self, allowed):
        self.allowed, self.sent = allowed, 0
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        self.sockets = []
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        while True:
            client = self.listener.accept()[0]
            try:
                server = socket.create_connection(("127.0.0.1", 9877))
            except OSError:
                client.close()
                continue
            self.sockets += [client, server]
            for ends in [(client, server, 1), (server, client, 0)]:
                threading.Thread(target=self.forward, args=ends, daemon=True).start()

    def forward(self, source, target, counted):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if counted and self.is_stalled():
                    return
                self.sent += counted * len(data)
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def is_stalled(self):
        return self.sent >= self.allowed

    def disconnect_and_lift_limit(self):
        for end in self.sockets:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()
        self.allowed = float("inf")


@pytest.mark.parametrize("signed", [True, False])
@pytest.mark.parametrize("mishap", ["lost connection", "restart", "ctrl-c"])
@pytest.mark.parametrize("kind", ["file", "folder"])
def test_add_goes_on_where_it_stopped(start, tmp_path, kind, mishap, signed):
    settings = FIXED_PORT | {"uploads.anonymous": not signed}
    gateway, proxy = start(settings, tmp_path / "gateway"), StallingProxy(24_000_000)
    source = write(tmp_path / "album/large", random_bytes(1, 30_000_000))
    if kind == "folder":
        source = write(tmp_path / "album/small", random_bytes(2, 3_000_000)).parent
    key = ["--key", gateway.data / "gateway.key"] if signed else []
    command = [BINARY, "add", source, "--server", proxy.url, "--json", *key]
    options = {"cwd": tmp_path, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    adding = subprocess.Popen(command, **options)
    wait_until("the line is stuck", proxy.is_stalled)
    if mishap == "ctrl-c":
        adding.send_signal(signal.SIGINT)
        assert "run the same command again" in adding.communicate()[1] and adding.returncode == 1
    elif mishap == "restart":
        gateway.process.terminate()
    proxy.disconnect_and_lift_limit()
    if mishap == "ctrl-c":
        (tmp_path / "album/large").touch()
        adding = subprocess.Popen(command, **options)
    elif mishap == "restart":
        gateway.process.wait()
        gateway = start(settings, tmp_path / "gateway")
    printed, errors = adding.communicate(timeout=120)
    assert adding.returncode == 0, errors

    added = json.loads(printed)
    stored = {
        file.get("path", "large"): sha256(gateway.get(file["url"]))
        for file in added.get("files", [added])
    }
    assert stored == file_hashes(tmp_path / "album")
    # Allow 12 MB extra, because data that was in socket buffers at the disconnect is sent again.
    assert proxy.sent < added["size"] + 12_000_000
    assert files_in(gateway.data / "unfinished") == []
