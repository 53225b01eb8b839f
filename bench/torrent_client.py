"""A command-line libtorrent client. Run it with /usr/bin/python3, which has Debian's libtorrent.

seed TORRENT FOLDER PORT    seeds until it is killed
fetch TORRENT FOLDER PORT   downloads from that port alone, and prints the seconds that it took
"""

import sys
import time
from pathlib import Path

import libtorrent as lt

role, torrent, folder, port = sys.argv[1:]
settings = lt.high_performance_seed() if role == "seed" else {}
off = ["dht", "lsd", "upnp", "natpmp", "incoming_utp", "outgoing_utp"]
settings |= {f"enable_{feature}": False for feature in off} | {
    "listen_interfaces": f"127.0.0.1:{port}" if role == "seed" else "127.0.0.2:0",
    "dht_bootstrap_nodes": "",
    "out_enc_policy": int(lt.enc_policy.disabled),
    "allow_multiple_connections_per_ip": True,
}
session = lt.session(settings)
params = lt.add_torrent_params()
# Load only the info dictionary, so that the client uses neither trackers nor web seeds.
params.ti = lt.torrent_info({b"info": lt.bdecode(Path(torrent).read_bytes())[b"info"]})
params.save_path = folder
params.flags = lt.torrent_flags.seed_mode if role == "seed" else 0
handle = session.add_torrent(params)
while role == "seed":
    time.sleep(60)

while handle.status().state != lt.torrent_status.downloading:
    time.sleep(0.01)
handle.connect_peer(("127.0.0.1", int(port)))
started = time.monotonic()
while not handle.status(0).is_seeding:
    assert time.monotonic() - started < 120, "the download has stalled"
    time.sleep(0.02)
print(time.monotonic() - started)
assert handle.status().total_failed_bytes == 0
