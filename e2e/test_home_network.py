"""Tests a gateway on a home network: UPnP port mapping, and downloads by another host there."""

import subprocess
import sys

import pytest
from gateway import HERE, file_hashes, random_bytes, wait_until, write
from servers import running

GATEWAY_IP, ROUTER_IP = "192.168.77.2", "192.168.77.1"
# The router's external address. It must look public, because miniupnpd refuses a private or
# reserved address. No packet is ever sent to this address.
EXTERNAL_IP = "11.0.0.1"
UPNP = """
ext_ifname=wan
listening_ip=router
enable_upnp=yes
secure_mode=yes
uuid=5eed4ead-0000-4000-8000-000000000000
upnp_table_name=filter
upnp_nat_table_name=filter
upnp_forward_chain=forwards
upnp_nat_chain=redirects
upnp_nat_postrouting_chain=masquerades
allow 1024-65535 192.168.77.0/24 1024-65535
"""


def run(*commands, under=()):
    return subprocess.check_output([*under, "sh", "-ec", "\n".join(commands)], text=True)


@pytest.fixture
def other_host():
    """Simulates a second host, as a network namespace connected to this one by a veth pair.

    Provides the command prefix that runs a command on the second host.
    """
    command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as host:
        host.stdout.readline()
        there = ["nsenter", f"--net=/proc/{host.pid}/ns/net"]
        run(f"ip link add home type veth peer name router netns {host.pid}")
        for under, link, ours, theirs in [
            (there, "router", ROUTER_IP, GATEWAY_IP),
            ((), "home", GATEWAY_IP, ROUTER_IP),
        ]:
            run(
                f"ip address add {ours}/24 dev {link}",
                f"ip link set {link} up",
                f"ip route add default via {theirs}",
                "ip link set lo up",
                under=under,
            )
        yield there
        run("ip link delete home")


def lan_settings(**seeder):
    settings = {f"seeder.{key}": value for key, value in seeder.items()}
    return settings | {"seeder.listen": "[::]:6881", "tracker.udp_listen": "[::]:6969"}


def test_a_router_forwards_the_ports_until_the_gateway_stops(other_host, start, tmp_path):
    run(
        "ip link add wan type veth peer name modem",
        f"ip address add {EXTERNAL_IP}/32 dev wan",
        "ip link set wan up",
        "ip link set modem up",
        "nft add table inet filter",
        *[f"nft add chain inet filter {name}" for name in ("forwards", "redirects", "masquerades")],
        under=other_host,
    )

    def forwarded():
        return run("nft list chain inet filter redirects", under=other_host)

    config = write(tmp_path / "miniupnpd.conf", UPNP.encode())
    with running(*other_host, "miniupnpd", "-d", "-f", config, "-P", tmp_path / "pid"):
        wait_until("it listens", lambda: ":1900" in run("ss -lun", under=other_host))
        gateway = start(lan_settings(port_mapping=True))
        wait_until("three ports are forwarded", lambda: forwarded().count(GATEWAY_IP) == 3, 30)
        assert f"{GATEWAY_IP}:6881" in forwarded() and f"{GATEWAY_IP}:6969" in forwarded()
        assert gateway.api("/api/health")["issues"] == []
        gateway.process.terminate()
        gateway.process.wait()
        assert GATEWAY_IP not in forwarded()


def test_a_missing_router_shows_in_health(other_host, start):
    gateway = start(lan_settings(port_mapping=True))
    issues = wait_until("it gives up", lambda: gateway.api("/api/health")["issues"])
    assert "no UPnP router was found" in issues[0]


def download_as_neighbour(other_host, magnet, folder, **settings):
    settings |= {"listen_interfaces": f"{ROUTER_IP}:0", "outgoing_interfaces": ""}
    script = f"import clients; clients.libtorrent({magnet!r}, {str(folder)!r}, **{settings})"
    subprocess.run([*other_host, sys.executable, "-c", script], cwd=HERE, check=True)


def test_a_neighbour_finds_a_public_torrent_by_local_discovery(other_host, start, tmp_path):
    gateway = start(lan_settings(local_discovery=True))
    added = gateway.cli("add", "--public", write(tmp_path / "in/a.bin", random_bytes(1, 100_000)))
    magnet = f"magnet:?xt=urn:btih:{added['infohash']}"
    download_as_neighbour(other_host, magnet, tmp_path / "out", enable_lsd=True)
    assert file_hashes(tmp_path / "out") == file_hashes(tmp_path / "in")


def test_the_tracker_gives_another_host_an_address_that_it_can_reach(other_host, start, tmp_path):
    gateway = start(lan_settings())
    added = gateway.cli("add", write(tmp_path / "in/a.bin", random_bytes(1, 100_000)))
    magnet = f"magnet:?xt=urn:btih:{added['infohash']}&tr=udp://{GATEWAY_IP}:6969"
    download_as_neighbour(other_host, magnet, tmp_path / "out")
    assert file_hashes(tmp_path / "out") == file_hashes(tmp_path / "in")
