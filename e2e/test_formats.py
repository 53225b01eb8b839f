"""Tests that third-party parsers accept the OpenAPI document, metrics, RSS feed and ZIP files."""

import subprocess

import clients
import feedparser
import openapi_spec_validator
from gateway import file_hashes, random_bytes, write
from prometheus_client.openmetrics.parser import text_string_to_metric_families


def test_the_openapi_document_is_valid(gateway):
    document = gateway.api("/api/openapi.json")
    openapi_spec_validator.validate(document)
    assert {"url", "sha256"} <= set(
        document["components"]["schemas"]["Descriptor"]["allOf"][-1]["required"]
    )


def test_prometheus_reads_the_metrics_and_they_count(gateway, tmp_path):
    def read():
        families = text_string_to_metric_families(gateway.get("/metrics").decode())
        return {
            (one.name, *one.labels.values()): one.value for it in families for one in it.samples
        }

    added = gateway.cli("add", write(tmp_path / "a.txt", b"a" * 1000))
    before = read()
    gateway.get(added["url"])
    gateway.get(added["webseed"])
    gateway.get(added["webseed"])
    after = read()
    risen = {name: after[name] - before[name] for name in after}
    assert [risen["seedhead_sent_bytes_total", way] for way in ("http", "webseed")] == [1000, 2000]
    assert [risen["seedhead_cache_hits_total",], risen["seedhead_cache_misses_total",]] == [2, 1]
    assert risen["seedhead_http_requests_total", "2xx"] >= 3
    assert after["seedhead_http_request_duration_seconds_bucket", "+Inf"] >= 3
    assert [after["seedhead_stored_bytes",], after["seedhead_files", "text"]] == [1000, 1]
    assert after["seedhead_health_score", "storage"] == 100


def test_a_torrent_client_can_fetch_what_the_feed_lists(gateway, tmp_path):
    awkward = "R&D <1> \uffff.bin"
    write(tmp_path / "in/album/a", b"a")
    write(tmp_path / "in/album/b", b"b")
    gateway.cli("add", write(tmp_path / "unlisted", b"u"))
    for path in [
        write(tmp_path / "empty", b""),
        write(tmp_path / awkward, b"r"),
        tmp_path / "in/album",
    ]:
        gateway.cli("add", "--public", path)
    feed = feedparser.parse(gateway.get("/feed.xml"))
    assert (feed.bozo, feed.version) == (False, "rss20")
    assert sorted(entry.title for entry in feed.entries) == ["R&D <1> \ufffd.bin", "album"]

    [entry] = feedparser.parse(gateway.get("/feed.xml?q=ALB")).entries
    assert entry.published_parsed and entry.enclosures[0].type == "application/x-bittorrent"
    clients.libtorrent(
        write(tmp_path / "t", gateway.get(entry.enclosures[0].href)), tmp_path / "out"
    )
    assert file_hashes(tmp_path / "out") == file_hashes(tmp_path / "in")


def test_unzip_opens_a_folders_zip_which_has_the_length_that_was_promised(gateway, tmp_path):
    for number, path in enumerate(["empty", "a b/報告.txt", "a b/c/deep.bin"]):
        write(tmp_path / "in/Été" / path, random_bytes(number, number * 3_000_000))
    url = gateway.cli("add", tmp_path / "in/Été")["page"] + "/zip"
    archive = write(tmp_path / "a.zip", gateway.get(url))
    assert gateway.request(url, "HEAD").headers["Content-Length"] == str(archive.stat().st_size)
    subprocess.run(
        ["unzip", "-q", archive, "-d", tmp_path / "out"], check=True, env={"LC_ALL": "C.UTF-8"}
    )
    assert file_hashes(tmp_path / "out") == file_hashes(tmp_path / "in")
