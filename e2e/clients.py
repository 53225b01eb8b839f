"""Runs third-party torrent clients for the tests.

Features such as the DHT and local discovery are disabled unless a test enables them.
"""

import itertools
import json
import subprocess

import libtorrent as lt
from gateway import wait_until, write

hosts = itertools.count(2)


def session(**settings):
    """Creates a libtorrent session with a unique loopback address, so it looks like a new host."""
    host = f"127.0.0.{next(hosts)}"
    quiet = {
        "listen_interfaces": f"{host}:0",
        "outgoing_interfaces": host,
        "enable_dht": False,
        "enable_lsd": False,
        "enable_upnp": False,
        "enable_natpmp": False,
        "dht_bootstrap_nodes": "",
    }
    made = lt.session(quiet | settings)
    made.host = host
    return made


def add(client, source, folder):
    """Adds a torrent to a libtorrent session. `source` is a magnet link or a .torrent's path."""
    is_magnet = isinstance(source, str)
    params = lt.parse_magnet_uri(source) if is_magnet else lt.load_torrent_file(str(source))
    params.save_path = str(folder)
    params.flags &= ~(lt.torrent_flags.auto_managed | lt.torrent_flags.paused)
    return client.add_torrent(params)


def wait_for_download(handle):
    wait_until("libtorrent has the whole torrent", lambda: handle.status().is_seeding)
    assert handle.status().total_failed_bytes == 0


def libtorrent(source, folder, **settings):
    client = session(**settings)
    wait_for_download(add(client, source, folder))
    # Destroying the session flushes the downloaded data to disk.
    del client


def aria2(source, folder):
    off = ["--enable-dht=false", "--enable-dht6=false", "--bt-enable-lpd=false", "--seed-time=0"]
    subprocess.run(
        ["aria2c", "--no-conf", *off, f"--dir={folder}", source], check=True, timeout=120
    )


def transmission(source, folder):
    home = folder.with_name("transmission-home")
    off = {"dht-enabled": False, "lpd-enabled": False, "port-forwarding-enabled": False}
    write(home / "settings.json", json.dumps(off).encode())
    done = write(home / "done", f'#!/bin/sh\ntouch "{home}/finished"\n'.encode())
    done.chmod(0o755)
    folder.mkdir()
    command = ["transmission-cli", "-g", home, "-w", folder, "-f", done, source]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            wait_until("Transmission has the whole torrent", (home / "finished").exists)
        finally:
            process.kill()


def mktorrent(path, *options):
    made = path.with_name("mk.torrent")
    subprocess.run(["mktorrent", *options, "-o", made, path], check=True)
    return made


def web_seed_only_torrent(gateway, added, path):
    """Writes an upload's .torrent without trackers, so that the web seed is the only source."""
    metainfo = lt.bdecode(gateway.get(added["torrent"]))
    return write(path, lt.bencode({key: metainfo[key] for key in (b"info", b"url-list")}))


def dht_session():
    """Creates a libtorrent session that is also a DHT node. libtorrent's per-address restrictions
    and rate limits are relaxed, because all test nodes are on loopback.
    """
    made = session(
        enable_dht=True,
        dht_restrict_routing_ips=False,
        dht_restrict_search_ips=False,
        dht_block_ratelimit=100_000,
        dht_upload_rate_limit=10_000_000,
        alert_mask=lt.alert_category.dht,
        alert_queue_size=100_000,
    )
    made.address = (made.host, wait_until("it listens", made.listen_port))
    made.heard = set()
    return made


def dht_alerts(node):
    alerts = node.pop_alerts()
    naming = (lt.dht_announce_alert, lt.dht_get_peers_alert)
    node.heard |= {str(alert.info_hash) for alert in alerts if isinstance(alert, naming)}
    return alerts


def dht_size(node):
    node.post_dht_stats()
    node.wait_for_alert(1000)
    tables = [
        alert.routing_table for alert in dht_alerts(node) if isinstance(alert, lt.dht_stats_alert)
    ]
    return max((sum(bucket["num_nodes"] for bucket in table) for table in tables), default=0)


def dht_seen_infohashes(nodes):
    """Returns the infohashes announced to, or looked up at, the nodes since the last call."""
    heard = set()
    for node in nodes:
        dht_alerts(node)
        heard, node.heard = heard | node.heard, set()
    return heard


def bootstrap_settings(dht):
    """Returns the settings that make a gateway join the given test DHT."""
    return {"dht.bootstrap": ["{}:{}".format(*dht[0].address)]}
