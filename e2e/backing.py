"""Runs PostgreSQL and an S3 server (s3s-fs) on loopback, as storage for gateways under test.

The Rust tests run this file as a program. The program prints the ports and credentials of the two
servers as JSON, and stops the servers when its standard input is closed.
"""

import contextlib
import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from gateway import wait_until

BUCKET = "seedhead"
# PostgreSQL refuses to run as root.
AS_USER = ["unshare", "--user", "--map-user=1000", "--map-group=1000"] if os.getuid() == 0 else []


def find_program(name):
    """Returns the path of a program.

    Also searches Debian's PostgreSQL folders, ~/.cargo/bin and /usr/sbin, which may not be on the
    PATH.
    """
    places = [*sorted(Path("/usr/lib/postgresql").glob("*/bin")), Path.home() / ".cargo/bin"]
    places.append(Path("/usr/sbin"))
    found = shutil.which(name, path=os.pathsep.join([*map(str, places), os.environ["PATH"]]))
    assert found, f"{name} is missing; `scripts/install test` installs it"
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class BackingServers:
    """A PostgreSQL server and an S3 server, which a test can stop and restart separately."""

    def __init__(self, folder, options=("fsync=off",)):
        self.folder, self.processes, self.stores = folder, {}, itertools.count()
        self.ports = {"postgres": free_port(), "s3": free_port()}
        self.objects = folder / "s3" / BUCKET
        self.objects.mkdir(parents=True)
        self.server = f"postgres://seedhead@127.0.0.1:{self.ports['postgres']}"
        self.variables = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.ports['s3']}",
            "AWS_ACCESS_KEY_ID": "seedhead",
            "AWS_SECRET_ACCESS_KEY": "a secret",
        }
        data = f"--pgdata={folder / 'postgres'}"
        fresh = ["--username=seedhead", "--auth=trust", "--encoding=UTF8", "--locale=C.UTF-8"]
        initdb = [*AS_USER, find_program("initdb"), data, *fresh, "--no-sync"]
        subprocess.run(initdb, check=True, stdout=subprocess.DEVNULL)
        options = [
            f"port={self.ports['postgres']}",
            "listen_addresses=127.0.0.1",
            "unix_socket_directories=",
            "max_connections=300",
            *options,
        ]
        self.commands = {
            "postgres": [*AS_USER, find_program("postgres"), "-D", folder / "postgres"]
            + [f"--{option}" for option in options],
            "s3": [find_program("s3s-fs"), "--host=127.0.0.1", f"--port={self.ports['s3']}"]
            + ["--access-key=seedhead", "--secret-key=a secret", folder / "s3"],
        }

    def start(self, name):
        def is_ready():
            assert self.processes[name].poll() is None, (self.folder / f"{name}.log").read_text()
            if name == "postgres":
                asking = [
                    find_program("pg_isready"),
                    "--quiet",
                    "--dbname",
                    f"{self.server}/postgres",
                ]
                return subprocess.run(asking, check=False).returncode == 0
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.ports[name])) == 0

        with open(self.folder / f"{name}.log", "a") as log:
            self.processes[name] = subprocess.Popen(self.commands[name], stdout=log, stderr=log)
        wait_until(f"{name} is ready", is_ready)

    def stop(self, name):
        """Stops a server abruptly, without a clean shutdown, to simulate a crash."""
        self.processes[name].send_signal(signal.SIGQUIT if name == "postgres" else signal.SIGKILL)
        self.processes.pop(name).wait()

    def new_store(self):
        """Creates an empty database, and returns gateway settings for it and a new S3 prefix."""
        name = f"store{next(self.stores)}"
        create = [find_program("createdb"), f"--maintenance-db={self.server}/postgres", name]
        subprocess.run(create, check=True)
        return {
            "storage.database_url": f"{self.server}/{name}",
            "storage.s3_url": f"s3://{BUCKET}/{name}",
        }


@contextlib.contextmanager
def backing_servers(**options):
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        servers = BackingServers(Path(folder), **options)
        try:
            for name in servers.commands:
                servers.start(name)
            yield servers
        finally:
            for name in list(servers.processes):
                servers.stop(name)


if __name__ == "__main__":
    with backing_servers() as servers:
        places = {"objects": str(servers.objects), "psql": find_program("psql")}
        print(json.dumps(places | servers.ports | {"variables": servers.variables}), flush=True)
        sys.stdin.read()
