"""Tests the Blossom routes with the two client libraries that Nostr apps use, and Chromium."""

import pytest
from gateway import files_in, run_node, write


@pytest.mark.parametrize("library", ["blossom-client-sdk", "nostr-tools", "nostr-tools-class"])
def test_a_library_uploads_lists_downloads_and_deletes(gateway, library):
    seen = run_node("blossom.js", library, gateway.url)
    assert seen["uploaded"] == seen["downloaded"] == seen["sent"]
    newest = seen["sent"][::-1]
    paged = [newest[:2], newest[2:4], newest[4:]]
    assert seen["pages"] == ([newest] if library == "nostr-tools-class" else paged)
    assert seen["renamed"] == "renamed é.txt"
    assert (seen["present"], seen["afterwards"]) == ([True] * 5, [False] * 5)
    assert files_in(gateway.data / "blobs") == []


def test_uploaded_pages_run_no_script_in_chromium(gateway, tmp_path):
    mark = "document.documentElement.setAttribute('ran', '')"
    xhtml = f'<script xmlns="http://www.w3.org/1999/xhtml">{mark}</script>'
    pages = {
        "page.html": f"<html><script>{mark}</script></html>",
        "image.svg": f'<svg xmlns="http://www.w3.org/2000/svg"><script>{mark}</script></svg>',
        "data.xml": f'<?xml version="1.0"?><data>{xhtml}</data>',
    }
    paths = [write(tmp_path / name, text.encode()) for name, text in pages.items()]
    assert run_node("scripts-run.js", *[path.as_uri() for path in paths]) == [True] * 3
    urls = [gateway.cli("add", path)["url"] for path in paths]
    assert run_node("scripts-run.js", *urls) == [False] * 3
