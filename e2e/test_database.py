"""Tests a gateway on PostgreSQL behind PgBouncer, and through a short database outage."""

import time

import pytest
import servers
from backing import AS_USER, backing_servers, find_program
from gateway import PIECE, random_bytes, run_node_scenario, sha256, write

PGBOUNCER = """
[databases]
* = host=127.0.0.1 port={port} user=seedhead
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = 7432
unix_socket_dir =
auth_type = any
pool_mode = session
"""


@pytest.fixture
def database():
    with backing_servers() as started:
        yield started


def test_a_gateway_works_behind_pgbouncer(start, database, tmp_path):
    port = database.ports["postgres"]
    config = write(tmp_path / "pgbouncer.ini", PGBOUNCER.format(port=port).encode())
    url = database.new_store()["storage.database_url"].replace(f":{port}/", ":7432/")
    with servers.running(*AS_USER, find_program("pgbouncer"), "--quiet", config, port=7432):
        gateway = start({"storage.database_url": url})
        added = gateway.cli("add", "--public", write(tmp_path / "a.txt", b"a"))
        assert gateway.api("/api/files?q=a.txt")["files"][0]["sha256"] == added["sha256"]
        assert gateway.run("backup", "copy", local=True).returncode == 0
        gateway.cli("rm", added["sha256"])
        assert gateway.api("/api/health")["issues"] == []


def test_tus_js_client_goes_on_where_it_was_when_the_database_is_back(start, database, tmp_path):
    gateway = start({"storage.database_url": database.new_store()["storage.database_url"]})
    content = random_bytes(1, 20 * PIECE)

    def interrupt():
        database.stop("postgres")
        time.sleep(2)
        database.start("postgres")

    file = write(tmp_path / "film.bin", content)
    seen = run_node_scenario(
        "tus.js", {"restart": interrupt}, url=gateway.url, file=file, chunkSize=PIECE
    )
    methods = [method for method, _ in seen["requests"]]
    assert (seen["sha256"], methods.count("POST")) == (sha256(content), 1)
    assert "HEAD" in methods
