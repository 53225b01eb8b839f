"""Tests that third-party players play the converted copies of a video that browsers cannot play."""

import subprocess

import pytest
from gateway import run_node

# Generates a video with six seconds of red and then six of blue, in a format that no browser plays.
FFMPEG_ARGUMENTS = """
    -f lavfi -i color=red:size=1280x720:rate=15:duration=6
    -f lavfi -i color=blue:size=1280x720:rate=15:duration=6
    -f lavfi -i sine=duration=12
    -filter_complex [0][1]concat,scale=out_color_matrix=bt709 -c:v mpeg4 -c:a ac3
"""


@pytest.fixture
def links(gateway, tmp_path):
    subprocess.run(
        ["ffmpeg", "-v", "error", *FFMPEG_ARGUMENTS.split(), tmp_path / "a.avi"], check=True
    )
    added = gateway.cli("add", tmp_path / "a.avi")
    return added | gateway.cli("transcode", added["sha256"])


@pytest.mark.parametrize("link", ["stream", "hls"])
def test_chromium_plays_and_seeks(links, link):
    seen = run_node("play.js", links[link])
    assert seen["early"] == pytest.approx([255, 0, 0], abs=10)
    assert seen["late"] == pytest.approx([0, 0, 255], abs=20)
    assert seen["duration"] == pytest.approx(12, abs=0.3)
    assert seen.get("rungs") == ([360, 720] if link == "hls" else None)


def test_ffmpeg_decodes_every_frame_of_every_rung(links):
    for rung in (0, 1):
        command = ["ffmpeg", "-v", "error", "-i", links["hls"], "-map", f"0:v:{rung}"]
        command += ["-s", "2x2", "-pix_fmt", "gray", "-vsync", "0", "-f", "rawvideo", "-"]
        result = subprocess.run(command, capture_output=True, check=True)
        assert (len(result.stdout) / 4, result.stderr) == (12 * 15, b"")
