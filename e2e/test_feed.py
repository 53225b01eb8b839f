"""Tests the DHT feed on a private DHT of libtorrent nodes.

The feed publishes a gateway's Nostr events without a relay: a mutable DHT item (the pointer) names
an index torrent, and the index lists one torrent for each event.
"""

import hashlib
import json
import shutil
import socket
import urllib.error

import clients
import libtorrent as lt
import pytest
import servers
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from gateway import sha256, wait_until, write

ALLOW_PRIVATE = {"fetch.allow_private": True}


def publish(gateway, name):
    return gateway.cli("add", "--public", write(gateway.folder / name, name.encode()))


def dht_query(member, method, arguments):
    query = {b"a": {b"id": b"q" * 20} | arguments, b"q": method, b"ro": 1, b"t": b"aa", b"y": b"q"}
    with socket.socket(type=socket.SOCK_DGRAM) as asker:
        asker.settimeout(30)
        asker.sendto(lt.bencode(query), member.address)
        return lt.bdecode(asker.recv(2048))[b"r"]


def get_mutable_item(dht, key):
    """Sends a BEP-44 `get` for a public key to a libtorrent node, and returns the response."""
    return dht_query(dht[-1], b"get", {b"target": hashlib.sha1(bytes.fromhex(key)).digest()})


def index_of(gateway, item):
    return json.loads(gateway.get(f"/webseed/{item[b'v'][b'ih'].hex()}/index.json"))


def wait_for_pointer(gateway, dht, events):
    """Waits until the feed's index lists this many events. Returns the pointer's DHT item."""
    key = gateway.api("/api/node")["transport_key"]

    def current():
        item = get_mutable_item(dht, key)
        try:
            return b"v" in item and len(index_of(gateway, item)["items"]) == events and item
        except urllib.error.HTTPError:
            return False

    return wait_until(f"the feed has {events} events", current)


def discovered_names(gateway):
    return sorted({item["name"] for item in gateway.api("/api/discover")["items"]})


def test_a_libtorrent_node_holds_the_pointer_and_libtorrent_reads_the_feed(start, dht, tmp_path):
    gateway = start(clients.bootstrap_settings(dht))
    gateway.cli("add", write(tmp_path / "unlisted", b"unlisted"))
    added = publish(gateway, "a.txt")
    pointer = wait_for_pointer(gateway, dht, 2)[b"v"]
    assert set(pointer) == {b"ih", b"npk", b"ts", b"ws"}
    assert pointer[b"npk"].hex() == gateway.started["pubkey"]

    client = clients.dht_session()
    client.add_dht_node(dht[0].address)
    wait_until("the client has joined", lambda: clients.dht_size(client))

    def download(infohash, name):
        handle = clients.add(client, f"magnet:?xt=urn:btih:{infohash}", tmp_path / "out")
        wait_until("it is found", lambda: handle.force_dht_announce() or handle.status().is_seeding)
        return json.loads((tmp_path / "out" / name).read_text())

    index = download(pointer[b"ih"].hex(), "index.json")
    assert index["updated_at"] == pointer[b"ts"]
    for item in index["items"]:
        event = download(item["magnet"].split("btih:")[1][:40], f"{item['id']}.json")
        assert (event["id"], event["kind"], event["created_at"]) == (
            item["id"],
            item["kind"],
            item["ts"],
        )
        assert ["magnet", added["magnet"]] in event["tags"]


@pytest.mark.parametrize("given", ["feed", "transport_key"])
def test_a_gateway_with_no_relay_follows_a_transport_key(start, dht, given):
    gateway = start(clients.bootstrap_settings(dht))
    first = publish(gateway, "a.txt")
    wait_for_pointer(gateway, dht, 2)
    follower = start(
        clients.bootstrap_settings(dht)
        | ALLOW_PRIVATE
        | {"nostr.follow": [gateway.api("/api/node")[given]]}
    )
    wait_until("it lists the file", lambda: discovered_names(follower) == ["a.txt"])
    assert {item["magnet"] for item in follower.api("/api/discover")["items"]} == {first["magnet"]}
    if given == "feed":
        publish(gateway, "b.txt")
        gateway.cli("rm", first["sha256"])
        wait_until("it follows the changes", lambda: discovered_names(follower) == ["b.txt"])
    # If an event was retracted while the follower was fetching it, the follower reports a health
    # issue until it next reads the feed. So wait for the issue to clear.
    wait_until("its health is clear", lambda: follower.api("/api/health")["issues"] == [])


def test_when_the_relay_fails_an_npub_is_followed_through_its_feed(start, dht, tmp_path):
    relay = clients.bootstrap_settings(dht) | {"nostr.relays": [servers.RELAY]}
    with servers.relay(tmp_path):
        gateway = start(relay)
        publish(gateway, "a.txt")
        wait_until(
            "it is delivered", lambda: gateway.api("/api/stats")["relays"][0]["waiting"] == 0
        )
        follower = start(
            relay | ALLOW_PRIVATE | {"nostr.follow": [gateway.api("/api/node")["npub"]]}
        )
        wait_until("it lists the first file", lambda: discovered_names(follower) == ["a.txt"])
        wait_until(
            "it knows the feed", lambda: follower.api("/api/stats")["following"][0]["transport_key"]
        )
    publish(gateway, "b.txt")
    wait_until("it lists the second file", lambda: discovered_names(follower) == ["a.txt", "b.txt"])


def test_peers_at_private_addresses_are_not_dialled_by_default(start, dht):
    gateway = start(clients.bootstrap_settings(dht))
    publish(gateway, "a.txt")
    wait_for_pointer(gateway, dht, 2)
    follower = start(
        clients.bootstrap_settings(dht) | {"nostr.follow": [gateway.api("/api/node")["feed"]]}
    )
    wait_until("it says why", lambda: "fetch.allow_private" in str(follower.api("/api/health")))
    assert (
        discovered_names(follower) == []
        and gateway.api("/api/stats")["bytes_sent"]["peer_wire"] == 0
    )


def test_a_burst_makes_few_indexes_and_old_ones_go_after_the_grace(start, dht, tmp_path):
    gateway = start(clients.bootstrap_settings(dht) | {"nostr.feed_grace": "8 s"})
    empty = wait_for_pointer(gateway, dht, 0)
    files = [write(tmp_path / str(n), bytes([n])) for n in range(55)]
    assert gateway.run("add", "--public", *files).returncode == 0
    full = wait_for_pointer(gateway, dht, 100)
    assert index_of(gateway, empty)["items"] == [] and full[b"seq"] > empty[b"seq"]
    times = [item["ts"] for item in index_of(gateway, full)["items"]]
    assert times == sorted(times, reverse=True)
    assert gateway.api("/api/stats")["stored"]["torrents"] <= 55 + 110 + 4
    wait_until(
        "one index is left", lambda: gateway.api("/api/stats")["stored"]["torrents"] == 55 + 100 + 1
    )


def test_a_burst_does_not_push_a_deletion_out_of_the_feed(start, dht, tmp_path):
    gateway = start(clients.bootstrap_settings(dht))
    regretted = publish(gateway, "a.txt")
    wait_for_pointer(gateway, dht, 2)
    gateway.cli("rm", regretted["sha256"])
    files = [write(tmp_path / str(n), bytes([n])) for n in range(55)]
    assert gateway.run("add", "--public", *files).returncode == 0
    assert 5 in {
        item["kind"] for item in index_of(gateway, wait_for_pointer(gateway, dht, 100))["items"]
    }


def test_an_unlisted_files_events_leave_the_feed_at_once(start, dht):
    gateway = start(clients.bootstrap_settings(dht))
    publish(gateway, "a.txt")
    item = index_of(gateway, wait_for_pointer(gateway, dht, 2))["items"][0]
    gateway.cli("add", "--unlisted", gateway.folder / "a.txt")
    assert [
        item["kind"] for item in index_of(gateway, wait_for_pointer(gateway, dht, 1))["items"]
    ] == [5]
    with pytest.raises(urllib.error.HTTPError):
        gateway.get(f"/torrent/{item['magnet'].split('btih:')[1][:40]}.torrent")
    assert gateway.get(f"/{sha256(b'a.txt')}") == b"a.txt"


def test_the_sequence_rises_even_after_a_restore_from_an_old_backup(start, dht, tmp_path):
    gateway = start(clients.bootstrap_settings(dht), tmp_path / "live")
    wait_for_pointer(gateway, dht, 0)
    gateway.kill()
    shutil.copytree(tmp_path / "live", tmp_path / "backup")
    gateway = start(clients.bootstrap_settings(dht), tmp_path / "live")
    publish(gateway, "a.txt")
    latest = wait_for_pointer(gateway, dht, 2)
    gateway.kill()
    restored = start(clients.bootstrap_settings(dht), tmp_path / "backup")
    assert wait_for_pointer(restored, dht, 0)[b"seq"] > latest[b"seq"]


class FakeFeedPublisher:
    """Publishes a handwritten, possibly invalid DHT feed. The gateway `host` seeds its files."""

    def __init__(self, host, dht):
        self.host, self.dht, self.seq = host, dht, 0
        self.key = Ed25519PrivateKey.generate()
        self.public = self.key.public_key().public_bytes_raw()

    def seed(self, name, content):
        return self.host.cli("add", "--public", write(self.host.folder / name, content))

    def put_pointer(self, value):
        self.seq += 1
        signature = self.key.sign(b"3:seqi%de1:v" % self.seq + lt.bencode(value))
        fields = {b"k": self.public, b"seq": self.seq, b"sig": signature, b"v": value}
        for member in self.dht:
            token = get_mutable_item([member], self.public.hex())[b"token"]
            dht_query(member, b"put", fields | {b"token": token})

    def publish_index(self, index):
        added = self.seed("index.json", index)
        wait_until(
            "it is announced", lambda: added["infohash"] in clients.dht_seen_infohashes(self.dht)
        )
        author = bytes.fromhex(self.host.started["pubkey"])
        self.put_pointer({b"ih": bytes.fromhex(added["infohash"]), b"ts": 1, b"npk": author})


def forged_index(publisher):
    event = {"id": "ab" * 32, "pubkey": publisher.host.started["pubkey"], "sig": "ab" * 64}
    event |= {"kind": 2003, "created_at": 1, "content": "", "tags": [["x", "ab" * 20]]}
    added = publisher.seed(f"{event['id']}.json", json.dumps(event).encode())
    item = {"id": event["id"], "magnet": added["magnet"], "ts": 1, "kind": 2003}
    return json.dumps({"updated_at": 1, "items": [item]}).encode()


@pytest.mark.parametrize(
    ("write_feed", "reason"),
    [
        (
            lambda feed: feed.put_pointer({b"ih": b"short"}),
            "a pointer from a DHT feed: it is not a dict",
        ),
        (lambda feed: feed.publish_index(b"[1, 2"), "an index from a DHT feed: it is not JSON"),
        (
            lambda feed: feed.publish_index(bytes(1_000_001)),
            "an index from a DHT feed: it is over 1.0 MB",
        ),
        (lambda feed: feed.publish_index(forged_index(feed)), "its id or signature is wrong"),
    ],
    ids=["pointer", "malformed index", "oversized index", "forged event"],
)
def test_a_bad_feed_is_refused_with_its_reason(start, dht, write_feed, reason):
    publisher = FakeFeedPublisher(start(clients.bootstrap_settings(dht)), dht)
    write_feed(publisher)
    follow = {"nostr.follow": [f"magnet:?xs=urn:btpk:{publisher.public.hex()}"]}
    follower = start(clients.bootstrap_settings(dht) | ALLOW_PRIVATE | follow)
    wait_until("it says why", lambda: reason in str(follower.api("/api/health")["issues"]))
    assert discovered_names(follower) == []
