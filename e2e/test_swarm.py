"""Tests the seeder, the trackers and the DHT with real BitTorrent clients.

Most magnet links here have the web seed removed, so that the content must come from peers.
"""

import socket
import struct
import time
import urllib.parse

import clients
import libtorrent as lt
import pytest
from gateway import PIECE, file_hashes, random_bytes, run_node, sha256, wait_until, write
from mmdb_writer import MMDBWriter
from netaddr import IPSet


def magnet(added, tracker=None, peer=False):
    """Returns an upload's magnet link with only the chosen way of finding the seeder.

    `tracker` keeps the tracker with that URL scheme, and `peer` keeps the seeder's address.
    """
    first, *fields = added["magnet"].split("&")
    wanted = [f"tr={tracker}%3A"] * bool(tracker) + ["x.pe="] * peer
    return "&".join([first, *[field for field in fields if field.startswith(tuple(wanted))]])


def add_folder(gateway, tmp_path, *flags):
    """Uploads a folder with one file that is large enough to be stored as chunks.

    The folder has so many other files that its metadata takes two blocks to transfer (BEP-9).
    """
    write(tmp_path / "in/album/large.bin", random_bytes(0, 5 * PIECE + 1))
    for number in range(120):
        write(tmp_path / f"in/album/{number:0150}", random_bytes(number, number * 100 + 1))
    return gateway.cli("add", tmp_path / "in/album", *flags)


def add_file(gateway, tmp_path, *flags, size=5 * PIECE + 1):
    return gateway.cli("add", write(tmp_path / f"in/é {size}.bin", random_bytes(1, size)), *flags)


def assert_came_from_the_seeder(gateway, tmp_path, added):
    assert file_hashes(tmp_path / "out") == file_hashes(tmp_path / "in")
    sent = gateway.api("/api/stats")["bytes_sent"]
    assert sent["peer_wire"] >= added["size"] and sent["webseed"] == sent["http"] == 0


@pytest.mark.parametrize("add", [add_file, add_folder])
@pytest.mark.parametrize(
    ("client", "tracker"),
    [(clients.aria2, "http"), (clients.libtorrent, "http"), (clients.libtorrent, "udp")],
)
def test_a_client_downloads_through_a_tracker(start, tmp_path, add, client, tracker):
    gateway = start({"storage.chunk_threshold": "5 MB"})
    added = add(gateway, tmp_path)
    client(magnet(added, tracker), tmp_path / "out")
    assert_came_from_the_seeder(gateway, tmp_path, added)
    announces = gateway.api("/api/p2p/stats")["tracker"]["announces"]
    assert [protocol for protocol, count in announces.items() if count] == [tracker]


@pytest.mark.parametrize("client", [clients.aria2, clients.libtorrent])
def test_the_magnet_works_as_it_is_printed(gateway, tmp_path, client):
    client(add_folder(gateway, tmp_path)["magnet"], tmp_path / "out")
    assert file_hashes(tmp_path / "out") == file_hashes(tmp_path / "in")


@pytest.mark.parametrize("host", ["127.0.0.1", "[::1]"])
@pytest.mark.parametrize("way", [{"peer": True}, {"tracker": "udp"}])
def test_one_dual_stack_socket_serves_both_families(start, tmp_path, host, way):
    everywhere = {"seeder.listen": "[::]:0", "tracker.udp_listen": "[::]:0"}
    gateway = start(everywhere | {"seeder.public_host": host})
    added = add_file(gateway, tmp_path)
    local = {"listen_interfaces": f"{host}:0", "outgoing_interfaces": ""}
    clients.libtorrent(magnet(added, **way), tmp_path / "out", **local)
    assert_came_from_the_seeder(gateway, tmp_path, added)


@pytest.mark.parametrize("everywhere", ["[::]:0", "0.0.0.0:0"])
def test_on_a_host_with_several_addresses_udp_answers_from_the_one_asked(start, everywhere):
    port = int(
        start({"tracker.udp_listen": everywhere}).started["listen"]["tracker"].split(":")[-1]
    )
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(30)
        client.sendto(struct.pack("!QII", 0x41727101980, 0, 0), ("127.0.7.7", port))
        assert client.recvfrom(99)[1] == ("127.0.7.7", port)


def test_two_clients_meet_through_the_tracker_and_exchange_pieces(start, tmp_path):
    """The gateway does not hold this torrent, and each client has half of it."""
    gateway = start({"tracker.open": True})
    content = random_bytes(1, 4 * PIECE)
    added = start().cli("add", write(tmp_path / "shared.bin", content))
    metainfo = lt.bdecode(gateway.get(added["torrent"]))
    ours = {b"info": metainfo[b"info"], b"announce": f"{gateway.url}/announce".encode()}
    torrent = write(tmp_path / "shared.torrent", lt.bencode(ours))
    half = 2 * PIECE
    write(tmp_path / "a/shared.bin", content[:half] + bytes(half))
    write(tmp_path / "b/shared.bin", bytes(half) + content[half:])

    sessions = [clients.session(), clients.session()]
    handles = [clients.add(sessions[0], torrent, tmp_path / "a")]
    wait_until("the first has announced", lambda: gateway.api("/api/p2p/stats")["tracker"]["peers"])
    handles.append(clients.add(sessions[1], torrent, tmp_path / "b"))
    for handle in handles:
        clients.wait_for_download(handle)
    sessions.clear()
    assert (
        file_hashes(tmp_path / "a")
        == file_hashes(tmp_path / "b")
        == {"shared.bin": sha256(content)}
    )


@pytest.mark.parametrize("way", [{"tracker": "http"}, {"peer": True}], ids=["tracker", "pex"])
def test_two_clients_of_a_stored_torrent_are_introduced(gateway, tmp_path, way):
    added = add_file(gateway, tmp_path, size=50 * PIECE)
    sessions, handles = [clients.session(), clients.session()], []
    for session in sessions:
        handles.append(clients.add(session, magnet(added, **way), tmp_path / session.host))
        handles[-1].set_download_limit(500_000)
        wait_until("it has the metadata", lambda: handles[-1].status().has_metadata)

    def have_met():
        return sessions[0].host in [peer.ip[0] for peer in handles[1].get_peer_info()]

    wait_until("they are connected to each other", have_met)


def wait_for_dht_to_see(dht, *infohashes):
    """Waits until the DHT has seen these infohashes. Returns all infohashes seen meanwhile."""
    heard = set()
    wait_until(
        "the DHT has heard",
        lambda: heard.update(clients.dht_seen_infohashes(dht)) or heard >= {*infohashes},
    )
    return heard


def test_libtorrent_downloads_from_the_infohash_alone(start, dht, tmp_path):
    gateway = start(clients.bootstrap_settings(dht))
    added = add_folder(gateway, tmp_path, "--public")
    wait_for_dht_to_see(dht, added["infohash"])
    client = clients.dht_session()
    client.add_dht_node(dht[-1].address)
    wait_until("the client has joined", lambda: clients.dht_size(client))
    handle = clients.add(client, f"magnet:?xt=urn:btih:{added['infohash']}", tmp_path / "out")
    wait_until("it is found", lambda: handle.status().has_metadata or handle.force_dht_announce())
    clients.wait_for_download(handle)
    client = None
    assert_came_from_the_seeder(gateway, tmp_path, added)
    assert gateway.api("/api/health")["score"] == 100


def test_the_dht_hears_of_a_torrent_only_once_it_is_public(start, dht, tmp_path):
    gateway = start(clients.bootstrap_settings(dht))
    unlisted = add_file(gateway, tmp_path, size=1)
    clients.libtorrent(magnet(unlisted, "http"), tmp_path / "out")
    public = add_file(gateway, tmp_path, "--public", size=2)
    assert unlisted["infohash"] not in wait_for_dht_to_see(dht, public["infohash"])

    add_file(gateway, tmp_path, "--public", size=1)
    wait_for_dht_to_see(dht, unlisted["infohash"])


def test_after_a_restart_remembered_nodes_get_every_torrent_again(start, dht, tmp_path):
    gateway = start(clients.bootstrap_settings(dht), tmp_path)
    ours = {add_file(gateway, tmp_path, "--public", size=size)["infohash"] for size in (1, 2, 3)}
    wait_for_dht_to_see(dht, *ours)
    gateway.process.terminate()
    gateway.process.wait()
    clients.dht_seen_infohashes(dht)

    start({"dht.bootstrap": ["127.0.0.1:9"]}, tmp_path)
    assert wait_for_dht_to_see(dht, *ours) >= ours


def test_an_outage_shows_in_health_and_ends_with_a_new_announce(start, dht, tmp_path):
    gateway = start(clients.bootstrap_settings(dht))
    added = add_file(gateway, tmp_path, "--public", size=1)
    wait_for_dht_to_see(dht, added["infohash"])
    for member in dht:
        member.apply_settings({"enable_dht": False})
    wait_until("health shows it", lambda: gateway.api("/api/health")["score"] == 75)
    clients.dht_seen_infohashes(dht)
    for member in dht:
        member.apply_settings({"enable_dht": True})
    wait_until(
        "it is announced again", lambda: added["infohash"] in clients.dht_seen_infohashes(dht)
    )
    assert gateway.api("/api/health")["score"] == 100


def announce(gateway, infohash, port, forwarded=None):
    query = {"info_hash": bytes.fromhex(infohash), "peer_id": f"{port:020}", "port": port}
    query = urllib.parse.urlencode(query | {"ip": forwarded}, quote_via=urllib.parse.quote)
    peers = lt.bdecode(gateway.get(f"/announce?{query}"))[b"peers"]
    return [(socket.inet_ntoa(ip), port) for ip, port in struct.iter_unpack("!4sH", peers)]


def test_peers_on_the_dht_are_merged_into_tracker_replies(start, dht, tmp_path):
    gateway = start(clients.bootstrap_settings(dht))
    added = add_file(gateway, tmp_path, size=1)
    dht[1].dht_announce(lt.sha1_hash(bytes.fromhex(added["infohash"])), 4242, 0)
    wait_until(
        "the other peer is on the DHT",
        lambda: added["infohash"] in clients.dht_seen_infohashes(dht),
    )
    time.sleep(1)
    add_file(gateway, tmp_path, "--public", size=1)
    wait_until("it is looked up", lambda: len(announce(gateway, added["infohash"], 1)) == 2)
    seeder = ("127.0.0.1", int(gateway.started["listen"]["seeder"].split(":")[1]))
    assert announce(gateway, added["infohash"], 1) == [seeder, (dht[1].host, 4242)]


def test_a_city_database_ranks_by_distance(start, tmp_path):
    paris, sydney, london = "203.0.113.1", "203.0.113.2", "198.51.100.1"
    database = MMDBWriter()
    for ip, latitude, longitude in [
        (paris, 48.9, 2.4),
        (sydney, -33.9, 151.2),
        (london, 51.5, -0.1),
    ]:
        place = {"location": {"latitude": latitude, "longitude": longitude}}
        database.insert_network(IPSet([ip]), place)
    database.to_db_file(str(tmp_path / "cities.mmdb"))
    settings = {"tracker.open": True, "http.trusted_proxies": ["127.0.0.1"]}
    for path, expected in [(None, sydney), (str(tmp_path / "cities.mmdb"), london)]:
        gateway = start(settings | {"tracker.geoip_database": path})
        for port, ip in enumerate([sydney, london, paris], 1):
            peers = announce(gateway, "ab" * 20, port, ip)
        assert peers[0][0] == expected


def test_an_offer_and_its_answer_pass_between_two_websockets(gateway, tmp_path):
    added = add_file(gateway, tmp_path, size=1)
    seen = run_node("offer-answer.js", gateway.url.replace("http", "ws"), added["infohash"])
    assert seen == {
        "offer": "an offer",
        "offer_from": "B",
        "answer": "an answer",
        "answer_from": "A",
    }


@pytest.mark.parametrize("add", [add_file, add_folder])
def test_webtorrent_in_chromium_downloads_a_full_magnet(gateway, tmp_path, add):
    added = add(gateway, tmp_path)
    assert run_node("webtorrent.js", added["magnet"]) == file_hashes(tmp_path / "in")
    announced = gateway.api("/api/p2p/stats")["tracker"]["announces"]
    assert announced["websocket"] > 0
