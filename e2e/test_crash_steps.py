"""Tests crash safety by killing the gateway, or a command, partway through an operation.

The operation is repeated, and each run is killed one disk-changing system call later than the last.
"""

import concurrent.futures
import contextlib
import http.client
import itertools
import os
import shutil
import signal
import subprocess
import urllib.error
from pathlib import Path

import pytest
from gateway import BINARY, PIECE, files_in, random_bytes, sha256, wait_until
from tracing import DELAY_DISK_SYSCALLS, kill_after, traced

ANONYMOUS_UPLOADS = {"uploads.anonymous": True, "storage.chunk_threshold": PIECE}
ENCRYPTED = ANONYMOUS_UPLOADS | {"encryption.enabled": True}
TUS = {"Tus-Resumable": "1.0.0", "Content-Type": "application/offset+octet-stream"}
# OTHER_FILE shares its first chunk with CONTENTS["chunks"]. That shared chunk must survive whatever
# happens to CONTENTS["chunks"].
OTHER_FILE = random_bytes(1, PIECE + 5)
CONTENTS = {"blob": b"small", "chunks": OTHER_FILE[:PIECE] + b"another end"}


def is_served(gateway, content):
    try:
        assert gateway.get(f"/{sha256(content)}") == content
    except urllib.error.HTTPError as refusal:
        assert refusal.code == 404
        return False
    return True


def object_count(gateway):
    return len(files_in(gateway.data / "blobs") + files_in(gateway.data / "chunks"))


def put(gateway, content):
    return lambda: gateway.request("/upload", "PUT", content)


def patch(gateway, content):
    made = gateway.request("/api/uploads", "POST", headers=TUS | {"Upload-Length": len(content)})
    gateway.upload = made.headers["Location"]
    return lambda: gateway.request(gateway.upload, "PATCH", content, TUS | {"Upload-Offset": 0})


def delete(gateway, content):
    gateway.request("/upload", "PUT", content)
    return lambda: gateway.cli("rm", sha256(content))


def resume(gateway, upload, content):
    offset = int(gateway.request(upload, "HEAD", headers=TUS).headers["Upload-Offset"])
    gateway.request(upload, "PATCH", content[offset:], TUS | {"Upload-Offset": offset})


@pytest.mark.parametrize("prepare", [put, patch, delete])
@pytest.mark.parametrize(("form", "settings"), [("blob", ANONYMOUS_UPLOADS), ("chunks", ENCRYPTED)])
def test_a_kill_at_any_step_leaves_all_or_nothing(start, tmp_path, prepare, form, settings):
    content, outcomes = CONTENTS[form], []
    gateway = start(settings, tmp_path)
    gateway.request("/upload", "PUT", OTHER_FILE)
    for step in itertools.count(1):
        act, log = prepare(gateway, content), tmp_path / f"calls{step}"
        with (
            concurrent.futures.ThreadPoolExecutor() as pool,
            traced(gateway, log, *DELAY_DISK_SYSCALLS),
        ):
            acting = pool.submit(act)
            was_cut_short = kill_after(step, log, gateway.kill, acting.done)
        failure = acting.exception()
        assert isinstance(failure, OSError | http.client.HTTPException | AssertionError | None)

        killed, gateway = gateway, start(settings, tmp_path)
        outcomes.append(is_served(gateway, content))
        assert failure or outcomes[-1] == (prepare is not delete), "it was acknowledged"
        if prepare is patch:
            resume(gateway, killed.upload, content)
            assert is_served(gateway, content)
        gateway.run("rm", sha256(content))
        wait_until("only the bystander is left", lambda gateway=gateway: object_count(gateway) == 2)
        assert is_served(gateway, OTHER_FILE) and files_in(gateway.data / "staging") == []
        assert gateway.api("/api/stats")["stored"]["bytes"] == len(OTHER_FILE)
        if not was_cut_short:
            break
    assert len(outcomes) >= 5 and outcomes[-1] == (prepare is not delete)
    assert prepare is delete or not outcomes[0]


def run_and_kill_at(step, command, folder):
    """Runs a `seedhead` command, and kills it after `step` disk system calls.

    Returns False if the command finished before reaching that step.
    """
    log = folder / "calls"
    log.unlink(missing_ok=True)
    strace = ["strace", "-f", "-qq", "-o", log, *DELAY_DISK_SYSCALLS, BINARY, *command]
    with subprocess.Popen(strace, cwd=folder, stdout=subprocess.DEVNULL) as process:

        def kill():
            with contextlib.suppress(OSError):
                children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text()
                for child in children.split():
                    os.kill(int(child), signal.SIGKILL)

        return kill_after(step, log, kill, lambda: process.poll() is not None)


@pytest.mark.parametrize("command", ["encrypt", "decrypt", "rotate-key"])
def test_a_change_of_encryption_survives_a_kill_at_any_step(start, tmp_path, command):
    before, after = {
        "encrypt": (ANONYMOUS_UPLOADS, ENCRYPTED),
        "decrypt": (ENCRYPTED, ANONYMOUS_UPLOADS),
    }.get(command, [ENCRYPTED] * 2)
    original = start(before)
    for content in CONTENTS.values():
        original.request("/upload", "PUT", content)
    original.process.terminate()
    original.process.wait()
    (original.data / "reserve").unlink()
    for step in itertools.count(1):
        folder = shutil.copytree(original.folder, tmp_path / str(step))
        enabled = str(after is ENCRYPTED).lower()
        (folder / "config.toml").write_text(f"encryption.enabled = {enabled}")
        was_cut_short = run_and_kill_at(step, ["store", command], folder)

        gateway = start(after, folder)
        assert all(is_served(gateway, content) for content in CONTENTS.values())
        gateway.kill()
        assert gateway.run("store", command, local=True).returncode == 0
        stored = files_in(gateway.data / "blobs") + files_in(gateway.data / "chunks")
        assert [file.suffix == ".enc" for file in stored] == [after is ENCRYPTED] * 3
        assert gateway.run("check", local=True).returncode == 0
        shutil.rmtree(folder)
        if not was_cut_short:
            break
    assert step > 6
