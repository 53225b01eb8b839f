"""Third-party torrent clients, each with everything off that a test does not turn on."""

import itertools
import json
import subprocess

import libtorrent as lt
from gateway import wait_until, write

hosts = itertools.count(2)


def session(**settings):
    """A libtorrent session on a loopback address of its own."""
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
    """Adds a magnet or the path of a .torrent."""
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
    # Ending the session writes everything out.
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
    """Writes the .torrent of an upload, with its web seed as the only source."""
    metainfo = lt.bdecode(gateway.get(added["torrent"]))
    return write(path, lt.bencode({key: metainfo[key] for key in (b"info", b"url-list")}))


def dht_session():
    """A session that is a DHT node too, and does not mind that all of them are on loopback."""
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
    """The infohashes that any of the nodes was asked or told about since the last call."""
    heard = set()
    for node in nodes:
        dht_alerts(node)
        heard, node.heard = heard | node.heard, set()
    return heard


def bootstrap_settings(dht):
    """The settings of a gateway that joins this DHT."""
    return {"dht.bootstrap": ["{}:{}".format(*dht[0].address)]}
