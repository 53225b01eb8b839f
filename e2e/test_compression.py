"""Tests with curl that pages, assets and JSON are compressed, and that stored content is not."""

import re
import subprocess

import pytest
from gateway import write


def curl(url, tmp_path, *headers):
    """Returns the Content-Encoding of the reply, and the body as curl has decoded it."""
    options = [option for header in headers for option in ["--header", header]]
    body = tmp_path / "body"
    command = ["curl", "--silent", "--compressed", "--output", body, *options, url]
    command += ["--write-out", "%header{content-encoding}"]
    encoding = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return encoding, body.read_bytes()


@pytest.mark.parametrize("encoding", ["gzip", "br", "zstd"])
def test_pages_assets_and_json_are_compressed(gateway, tmp_path, encoding):
    for number in range(5):
        gateway.cli("add", "--public", write(tmp_path / f"{number}.txt", b"%d" % number))
    page = gateway.get("/").decode()
    assets = [re.search(r'/assets/[^"]+\.css', page)[0]]
    assets.append(re.search(r'/assets/[^"]+\.js', gateway.get("/status").decode())[0])
    for path in ["/", "/feed.xml", "/api/files", "/api/openapi.json", *assets]:
        plain = gateway.get(path)
        assert curl(gateway.url + path, tmp_path, f"Accept-Encoding: {encoding}") == (
            encoding,
            plain,
        ), path
        assert gateway.request(path).headers["Vary"].lower() == "accept-encoding"


@pytest.mark.parametrize("name", ["a.html", "a.json", "a.css", "a.svg"])
def test_stored_content_is_never_compressed(gateway, tmp_path, name):
    content = b"<p>the same words, over and over</p>" * 1000
    added = gateway.cli("add", write(tmp_path / name, content))
    for url in [added["url"], added["webseed"]]:
        assert curl(url, tmp_path) == ("", content)
    for url in [added["torrent"], added["page"] + "/zip"]:
        assert curl(url, tmp_path) == ("", gateway.get(url))


def test_a_browser_that_accepts_compression_can_read_an_error_page(gateway, tmp_path):
    accept = "Accept: text/html,application/xhtml+xml"
    encoding, page = curl(f"{gateway.url}/f/{'a' * 40}", tmp_path, accept)
    assert encoding == ""
    assert b"<h1>Nothing here</h1>" in page
