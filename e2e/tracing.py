"""Traces a process's system calls with strace, so that a test can kill it between two calls."""

import contextlib
import signal
import subprocess
from pathlib import Path

from gateway import wait_until

# The system calls that change what is on disk after a crash. With DELAY_DISK_SYSCALLS, strace
# pauses the process for 40 ms after each of these calls, which gives a test time to kill it at that
# point.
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
            # strace can hang while detaching from a dying process, so kill strace after five
            # seconds.
            with contextlib.suppress(subprocess.TimeoutExpired):
                strace.wait(5)
            strace.kill()


def kill_after(step, log, kill, is_over):
    """Calls `kill` once the traced process has made `step` disk system calls, or has finished.

    `log` is the output of strace run with DELAY_DISK_SYSCALLS. Returns whether the process reached
    that step before `is_over` became true.
    """

    def steps():
        return log.read_text().count("(DELAYED)") if log.exists() else 0

    wait_until("the step is reached", lambda: steps() >= step or is_over(), pause=0.002)
    has_reached = steps() >= step
    kill()
    return has_reached
