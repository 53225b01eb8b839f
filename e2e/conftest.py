import json
import subprocess

import clients
import pytest
from gateway import Gateway, wait_until


def pytest_sessionstart():
    interfaces = json.loads(subprocess.check_output(["ip", "-json", "link", "show", "up"]))
    if [interface["ifname"] for interface in interfaces if interface] != ["lo"]:
        pytest.exit("run these through scripts/isolated, as `make test` does", returncode=1)


@pytest.fixture
def start(tmp_path):
    """Provides a function that starts a gateway. All started gateways are killed after the test."""
    started = []

    def start(settings=None, folder=None, **options):
        started.append(Gateway(folder or tmp_path / f"gateway{len(started)}", settings, **options))
        return started[-1]

    yield start
    for gateway in started:
        gateway.kill()


@pytest.fixture
def gateway(start):
    return start()


@pytest.fixture
def dht():
    """Provides a private DHT, as a list of six libtorrent nodes that know each other."""
    nodes = [clients.dht_session() for _ in range(6)]
    for member in nodes:
        for other in nodes:
            member.add_dht_node(other.address)
    wait_until("the nodes know each other", lambda: all(clients.dht_size(n) >= 3 for n in nodes))
    yield nodes
    nodes.clear()


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=32m", "none", disk], check=True)
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)
