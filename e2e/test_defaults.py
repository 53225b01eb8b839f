"""Tests the addresses that a gateway listens on by default.

These tests need a separate network namespace, where the default ports are certain to be free.
"""

import socket
import subprocess

from gateway import DEFAULT_PORTS


def sockets(gateway):
    lines = subprocess.check_output(["ss", "-Hantup"], text=True).splitlines()
    ours = [line.split() for line in lines if f"pid={gateway.process.pid}," in line]
    return sorted((fields[0], fields[4]) for fields in ours)


def test_by_default_every_socket_is_on_loopback(start):
    assert sockets(start(DEFAULT_PORTS)) == [
        ("tcp", "127.0.0.1:6881"),
        ("tcp", "127.0.0.1:9877"),
        ("udp", "127.0.0.1:6881"),
        ("udp", "127.0.0.1:6969"),
    ]


def test_a_public_url_opens_the_swarms_ports_and_not_the_http_port(start):
    live = {"http.public_url": "http://203.0.113.1", "dht.bootstrap": ["127.0.0.1:9"]}
    listening = start(DEFAULT_PORTS | live).started["listen"]
    opened = {"seeder": "[::]:6881", "tracker": "[::]:6969", "dht": "0.0.0.0:6883"}
    assert listening == opened | {"http": "127.0.0.1:9877"}


def test_a_torrent_client_on_the_same_computer_keeps_its_port(start):
    with socket.create_server(("127.0.0.1", 6881)):
        assert start(DEFAULT_PORTS).started["listen"]["seeder"] != "127.0.0.1:6881"
