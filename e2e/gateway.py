"""Helpers that run the built `seedhead` binary and use it through its CLI and HTTP routes."""

import hashlib
import itertools
import json
import os
import random
import subprocess
import time
import urllib.request
from pathlib import Path

HERE = Path(__file__).parent
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", HERE.parent / "target"))
BINARY = Path(os.environ.get("E2E_BINARY", TARGET / "debug/seedhead")).resolve()
PIECE = 2 << 20
trackers = itertools.count()
# Settings for a gateway that must listen on the same address after a restart.
FIXED_PORT = {"http.listen": "127.0.0.1:9877"}
DEFAULT_PORTS = dict.fromkeys(["http.listen", "seeder.listen", "tracker.udp_listen", "dht.listen"])
http = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def random_bytes(seed, size):
    return random.Random(seed).randbytes(size)


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def write(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def file_hashes(folder):
    """Maps the relative path of every file under a folder to the file's SHA-256."""
    return {str(path.relative_to(folder)): sha256(path.read_bytes()) for path in files_in(folder)}


def wait_until(what, condition, seconds=120, pause=0.05):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(pause)
    return result


def run_node(script, *arguments):
    """Runs a Node script from js/, and returns the JSON that the script prints."""
    command = ["node", HERE / "js" / script, *arguments]
    return json.loads(
        subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=240).stdout
    )


def run_node_scenario(script, actions, **given):
    """Runs a Node script from js/ that can call back into the test, and returns its result.

    The keyword arguments become the script's `params`. When the script calls `askTestTo(name)` (see
    js/caller.js), this function runs `actions[name]` and then lets the script continue.
    """
    command = ["timeout", "400", "node", HERE / "js" / script, json.dumps(given, default=str)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for message in map(json.loads, process.stdout):
            if "result" in message:
                return message["result"]
            actions[message["ask"]]()
            process.stdin.write(b"\n")
            process.stdin.flush()
    raise AssertionError(f"{script} failed")


def get_in_parallel(url, folders):
    """Downloads a URL into all the folders at once, with one `seedhead get --seed` per folder.

    Waits until every process has the content, and returns the JSON that each process printed.
    """
    command, processes = [BINARY, "get", "--seed", "--json", url], []
    try:
        for folder in folders:
            folder.mkdir()
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            processes.append(subprocess.Popen(command, cwd=folder, **pipes))
        lines = [process.stdout.readline() for process in processes]
        assert all(lines), processes[lines.index(b"")].stderr.read()
        return [json.loads(line) for line in lines]
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


class Gateway:
    """A running `seedhead serve` process, with its config file and data in `folder`."""

    def __init__(self, folder, settings=None, under=(), binary=BINARY, variables=None):
        self.folder, self.binary = folder, binary
        self.data, self.variables = folder / "data", variables or {}
        settings = {
            "http.listen": "127.0.0.1:0",
            "seeder.listen": "127.0.0.1:0",
            # Give each gateway's UDP tracker a different IP address. libtorrent caches one
            # connection ID per tracker address, shared by all of its sessions, and one gateway's ID
            # is not valid at another gateway.
            "tracker.udp_listen": f"127.0.1.{next(trackers) % 250 + 1}:0",
            "dht.listen": "127.0.0.1:0",
            "dht.bootstrap": [],
            "nostr.relays": [],
        } | (settings or {})
        lines = [f"{key} = {toml(value)}" for key, value in settings.items() if value is not None]
        write(folder / "config.toml", "\n".join(lines).encode())
        command = [*under, binary, "serve", "--json"]
        self.process = subprocess.Popen(
            command, cwd=folder, env=os.environ | self.variables, stdout=subprocess.PIPE
        )
        self.started = json.loads(self.process.stdout.readline())
        self.url = f"http://{self.started['listen']['http']}"

    def kill(self):
        self.process.kill()
        self.process.wait()

    def run(self, *arguments, local=False):
        server = [] if local else ["--server", self.url]
        command = [self.binary, *arguments, *server, "--json"]
        return subprocess.run(
            command,
            cwd=self.folder,
            env=os.environ | self.variables,
            capture_output=True,
            text=True,
            timeout=240,
        )

    def cli(self, *arguments):
        result = self.run(*arguments)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    def request(self, target, method="GET", data=None, headers=None):
        url = target if "://" in target else self.url + target
        return http.open(
            urllib.request.Request(url, data, headers or {}, method=method), timeout=60
        )

    def get(self, target):
        with self.request(target) as response:
            return response.read()

    def api(self, target):
        return json.loads(self.get(target))
