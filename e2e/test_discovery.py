"""Tests Nostr announcements on a third-party relay, and channel signatures against Node's."""

import json

import clients
import servers
from gateway import file_hashes, random_bytes, run_node, wait_until, write
from servers import RELAY

MAGNET = f"magnet:?xt=urn:btih:{'ab' * 20}"
FIXED_PORTS = {"http.listen": "127.0.0.1:9877", "seeder.listen": "127.0.0.1:6881"}


def delivered_events(gateway):
    def is_done():
        idle = not any(gateway.api("/api/stats")["jobs"]["announce"].values())
        return idle and gateway.api("/api/stats")["relays"][0]["waiting"] == 0

    wait_until("the relay has everything", is_done)
    assert gateway.api("/api/health")["issues"] == []
    events = run_node("read-relay.js", RELAY, gateway.started["pubkey"])
    assert all(event["genuine"] for event in events)
    return sorted(events, key=lambda event: event["kind"])


def kinds(events):
    return [event["kind"] for event in events]


def publish(gateway, tmp_path, name="é.bin"):
    return gateway.cli(
        "add", "--public", write(tmp_path / "in" / name, random_bytes(name, 3_000_000))
    )


def test_nostr_tools_reads_the_events_and_libtorrent_gets_the_file_from_them(start, tmp_path):
    with servers.relay(tmp_path):
        gateway = start({"nostr.relays": [RELAY]})
        added = publish(gateway, tmp_path)
        events = delivered_events(gateway)
        assert kinds(events) == [0, 1063, 2003, 10002, 10063, 30078]

        tags = events[2]["tags"]
        only_nip_35 = [f"xt=urn:btih:{value}" for name, value, *_ in tags if name == "x"]
        only_nip_35 += [f"tr={value}" for name, value, *_ in tags if name == "tracker"]
        clients.libtorrent("magnet:?" + "&".join(only_nip_35), tmp_path / "out")
        assert file_hashes(tmp_path / "out") == file_hashes(tmp_path / "in")

        follower = start({"nostr.relays": [RELAY], "nostr.follow": [gateway.started["pubkey"]]})
        wait_until("it is discovered", lambda: len(follower.api("/api/discover")["items"]) == 2)
        gateway.cli("rm", added["sha256"])
        assert kinds(delivered_events(gateway)) == [0, 5, 10002, 10063, 30078]
        wait_until("it is retracted", lambda: follower.api("/api/discover")["items"] == [])


def test_events_made_while_the_relay_was_down_arrive_after_both_restart(start, tmp_path):
    settings = FIXED_PORTS | {"nostr.relays": [RELAY]}
    with servers.relay(tmp_path):
        gateway = start(settings, tmp_path)
        delivered_events(gateway)
    details = f"/api/files/{publish(gateway, tmp_path)['sha256']}"
    signed = wait_until("they are signed", lambda: gateway.api(details)["announcements"])
    wait_until("health says so", lambda: "2 events wait" in str(gateway.api("/api/health")))
    gateway.kill()

    gateway = start(settings, tmp_path)
    with servers.relay(tmp_path):
        events = delivered_events(gateway)
    assert kinds(events) == [0, 1063, 2003, 10002, 10063, 30078]
    assert {event["id"] for event in events[1:3]} == {event["id"] for event in signed}


def test_a_wss_relay_works_if_its_certificate_is_trusted(start, tmp_path, monkeypatch):
    settings = {"nostr.relays": ["wss://localhost:7443"]}
    with servers.relay(tmp_path), servers.tls_proxy(7447, tmp_path):
        untrusting = start(settings)
        wait_until(
            "it refuses", lambda: "certificate" in str(untrusting.api("/api/health")["issues"])
        )
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        gateway = start(settings)
        publish(gateway, tmp_path)
        assert kinds(delivered_events(gateway)) == [0, 1063, 2003, 10002, 10063, 30078]


def test_the_commands_work_over_https(start, tmp_path, monkeypatch):
    gateway = start(FIXED_PORTS | {"http.public_url": "https://localhost:7443"})
    gateway.url = "https://localhost:7443"
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    with servers.tls_proxy(9877, tmp_path):
        added = gateway.cli("add", write(tmp_path / "a", b"a"))
        assert gateway.cli("ls") == [added]
        magnets = write(tmp_path / "list", added["magnet"].encode())
        assert gateway.cli("channel", "publish", magnets, "--key", "channel.key")["sequence"] == 1


def test_relays_and_channels_go_through_a_socks_proxy(start, tmp_path):
    proxy, log = "socks5://me:p%40ss@127.0.0.1:1080", tmp_path / "proxy.log"
    magnets = write(tmp_path / "list", MAGNET.encode())
    with servers.relay(tmp_path):
        gateway = start(
            FIXED_PORTS | {"nostr.relays": ["ws://localhost:7447"], "nostr.proxy": proxy}
        )
        wait_until("it fails", lambda: "the proxy at" in str(gateway.api("/api/health")["issues"]))
        with servers.socks_proxy(log):
            assert kinds(delivered_events(gateway)) == [0, 10002, 10063, 30078]
            gateway.cli("channel", "publish", magnets, "--key", "channel.key", "--proxy", proxy)
    assert "localhost:7447" in log.read_text() and "127.0.0.1:9877" in log.read_text()


def test_a_manifest_signed_in_node_is_broadcast_and_an_older_one_refused(gateway):
    seen = run_node("channel.js", "sign", gateway.url.replace("http", "ws"))
    assert seen["broadcast"] == {"action": "publish", "manifest": seen["sent"]}
    reason = "sequence 6 is not above the stored 7"
    assert seen["refusal"] == {"action": "publish", "failure reason": reason}


def test_node_verifies_a_manifest_that_we_signed(gateway, tmp_path):
    magnets = write(tmp_path / "list", f'[報告 "🌱"]\n{MAGNET}&dn=é'.encode())
    manifest = gateway.cli("channel", "publish", magnets, "--key", "channel.key")
    assert run_node("channel.js", "verify", json.dumps(manifest)) is True
