"""Starts servers and load generators for the benchmarks.

By default, servers are pinned to CPU core 0 and load generators to core 1, so that they do not
compete.
"""

import contextlib
import json
import socket
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from gateway import BINARY, PIECE, Gateway, random_bytes, wait_until

SERVER_CORE = ["taskset", "--cpu-list", "0"]
LOAD_CORE = ["taskset", "--cpu-list", "1"]
LOAD_GENERATOR = BINARY.parent / "examples/load"
# Raise the rate limits instead of disabling them, so that the limiter's cost is still measured.
RAISED_RATE_LIMITS = dict.fromkeys(
    ["limits.requests_per_address", "limits.requests_per_key"], 100_000_000
)


@contextlib.contextmanager
def seedhead(
    folder: Path,
    settings: dict[str, Any] | None = None,
    under: Sequence[str] = SERVER_CORE,
    variables: dict[str, str] | None = None,
) -> Iterator[Gateway]:
    settings = RAISED_RATE_LIMITS | {"log_level": "error"} | (settings or {})
    gateway = Gateway(folder, settings, under=under, variables=variables)
    try:
        yield gateway
    finally:
        gateway.kill()


@contextlib.contextmanager
def server(command: list[Any], port: int) -> Iterator[int]:
    """Runs a server on the server core, and yields its process ID once it listens on `port`."""

    def listens() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([*SERVER_CORE, *command], stdout=subprocess.DEVNULL) as process:
        try:
            wait_until(f"{command[0]} listens", listens)
            yield process.pid
        finally:
            process.kill()


def run_load(*arguments: object, lines: Sequence[str] = ()) -> dict[str, Any]:
    command = [*LOAD_CORE, LOAD_GENERATOR, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, input="\n".join(lines), text=True))


@contextlib.contextmanager
def signer() -> Iterator[Any]:
    """Yields a function that returns the Blossom Authorization header for a verb and a SHA-256.

    All the headers are signed with the same, newly generated key.
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([LOAD_GENERATOR, "sign"], text=True, **pipes) as process:

        def sign(verb: str, sha256: str) -> dict[str, str]:
            print(verb, sha256, file=process.stdin, flush=True)
            return {"Authorization": process.stdout.readline().strip()}

        yield sign


def unique_pieces(count: int, seed: int = 0) -> Iterator[bytes]:
    """Generates `count` different pieces, so that deduplication cannot skew the results."""
    common = random_bytes(seed, PIECE - 8)
    return (index.to_bytes(8, "big") + common for index in range(count))


def large_file(path: Path, count: int, seed: int = 0) -> Path:
    with open(path, "wb") as file:
        file.writelines(unique_pieces(count, seed))
    return path


def address(gateway: Gateway) -> tuple[str, int]:
    host, port = gateway.started["listen"]["http"].split(":")
    return host, int(port)
