"""Watches a process's system calls with strace, and kills it between two of them."""

import contextlib
import signal
import subprocess
from pathlib import Path

from gateway import wait_until

# Each call that changes what a crash leaves. The process is held for a moment after each.
DISK_SYSCALLS = "/sync|^rename|^unlink|^link|^rmdir"
DELAY_DISK_SYSCALLS = [
    "-e",
    f"trace={DISK_SYSCALLS}",
    "-e",
    f"inject={DISK_SYSCALLS}:delay_exit=40000",
]


@contextlib.contextmanager
def traced(gateway, log, *options):
    pid = str(gateway.process.pid)
    with subprocess.Popen(["strace", "-f", "-qq", "-y", "-o", log, *options, "-p", pid]) as strace:
        statuses = list(Path("/proc", pid, "task").glob("*/status"))
        wait_until(
            "strace has attached",
            lambda: all(f"TracerPid:\t{strace.pid}" in status.read_text() for status in statuses),
        )
        try:
            yield
        finally:
            strace.send_signal(signal.SIGINT)
            # It can wait for ever to detach from a process that is dying.
            with contextlib.suppress(subprocess.TimeoutExpired):
                strace.wait(5)
            strace.kill()


def kill_after(step, log, kill, is_over):
    """Calls `kill` once a trace made with SLOWLY has that many steps, or else returns False."""

    def steps():
        return log.read_text().count("(DELAYED)") if log.exists() else 0

    wait_until("the step is reached", lambda: steps() >= step or is_over(), pause=0.002)
    has_reached = steps() >= step
    kill()
    return has_reached
