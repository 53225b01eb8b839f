"""Tests what the commands display when they run in a terminal."""

import contextlib
import os
import pty
import subprocess
import termios

from gateway import BINARY, random_bytes, write


def test_add_draws_progress_on_a_terminal_and_keeps_it_out_of_the_result(gateway, tmp_path):
    path = write(tmp_path / "film.bin", random_bytes(1, 30_000_000))
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 120))
    command = [BINARY, "add", path, "--server", gateway.url]
    options = {"cwd": gateway.folder, "env": {"TERM": "xterm"}, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, stderr=terminal, **options) as process:
        os.close(terminal)
        drawn = b""
        with contextlib.suppress(OSError):
            while more := os.read(screen, 4096):
                drawn += more
        printed = process.stdout.read()
    assert process.returncode == 0
    assert b"Uploading" in drawn and b"/30.00 MB" in drawn
    assert printed.startswith(b"film.bin (30.0 MB, unlisted)\n") and b"\x1b" not in printed
