"""A gateway at home: a router with UPnP, and a neighbour on the same network."""

import subprocess
import sys

import pytest
from gateway import HERE, noise, tree, wait_until, write
from servers import running

HOME, ROUTER = "192.168.77.2", "192.168.77.1"
# miniupnpd refuses an outside address that is private or reserved. No packet is sent to this one.
OUTSIDE = "11.0.0.1"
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
def elsewhere():
    """A second host, joined to this one by a cable. Gives the prefix that runs a command there."""
    command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as host:
        host.stdout.readline()
        there = ["nsenter", f"--net=/proc/{host.pid}/ns/net"]
        run(f"ip link add home type veth peer name router netns {host.pid}")
        for under, link, ours, theirs in [
            (there, "router", ROUTER, HOME),
            ((), "home", HOME, ROUTER),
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


def at_home(**seeder):
    settings = {f"seeder.{key}": value for key, value in seeder.items()}
    return settings | {"seeder.listen": "[::]:6881", "tracker.udp_listen": "[::]:6969"}


def test_a_router_forwards_the_ports_until_the_gateway_stops(elsewhere, start, tmp_path):
    run(
        "ip link add wan type veth peer name modem",
        f"ip address add {OUTSIDE}/32 dev wan",
        "ip link set wan up",
        "ip link set modem up",
        "nft add table inet filter",
        *[f"nft add chain inet filter {name}" for name in ("forwards", "redirects", "masquerades")],
        under=elsewhere,
    )

    def forwarded():
        return run("nft list chain inet filter redirects", under=elsewhere)

    config = write(tmp_path / "miniupnpd.conf", UPNP.encode())
    with running(*elsewhere, "miniupnpd", "-d", "-f", config, "-P", tmp_path / "pid"):
        wait_until("it listens", lambda: ":1900" in run("ss -lun", under=elsewhere))
        gateway = start(at_home(port_mapping=True))
        wait_until("three ports are forwarded", lambda: forwarded().count(HOME) == 3, 30)
        assert f"{HOME}:6881" in forwarded() and f"{HOME}:6969" in forwarded()
        assert gateway.api("/api/health")["issues"] == []
        gateway.process.terminate()
        gateway.process.wait()
        assert HOME not in forwarded()


def test_a_missing_router_shows_in_health(elsewhere, start):
    gateway = start(at_home(port_mapping=True))
    issues = wait_until("it gives up", lambda: gateway.api("/api/health")["issues"])
    assert "no UPnP router was found" in issues[0]


def download_as_neighbour(elsewhere, magnet, folder, **settings):
    settings |= {"listen_interfaces": f"{ROUTER}:0", "outgoing_interfaces": ""}
    script = f"import clients; clients.libtorrent({magnet!r}, {str(folder)!r}, **{settings})"
    subprocess.run([*elsewhere, sys.executable, "-c", script], cwd=HERE, check=True)


def test_a_neighbour_finds_a_public_torrent_by_local_discovery(elsewhere, start, tmp_path):
    gateway = start(at_home(local_discovery=True))
    added = gateway.cli("add", "--public", write(tmp_path / "in/a.bin", noise(1, 100_000)))
    magnet = f"magnet:?xt=urn:btih:{added['infohash']}"
    download_as_neighbour(elsewhere, magnet, tmp_path / "out", enable_lsd=True)
    assert tree(tmp_path / "out") == tree(tmp_path / "in")


def test_the_tracker_gives_another_host_an_address_that_it_can_reach(elsewhere, start, tmp_path):
    gateway = start(at_home())
    added = gateway.cli("add", write(tmp_path / "in/a.bin", noise(1, 100_000)))
    magnet = f"magnet:?xt=urn:btih:{added['infohash']}&tr=udp://{HOME}:6969"
    download_as_neighbour(elsewhere, magnet, tmp_path / "out")
    assert tree(tmp_path / "out") == tree(tmp_path / "in")
