"""Compares a video conversion job with a single ffmpeg command that makes the same outputs.

Also measures download latency while a conversion runs.
"""

import http.client
import statistics
import subprocess
import time
from functools import partial
from pathlib import Path

from gateway import Gateway, random_bytes, wait_until, write
from measure import Measurement, note, print_row, run_alternately
from rig import seedhead

ROUNDS = 3
PICTURE = "-f lavfi -i testsrc2=size=1920x1080:rate=30:duration=20,noise=alls=8:allf=t"
SOURCE = f"{PICTURE} -f lavfi -i sine=duration=20 -c:v libx264 -preset veryfast -c:a aac"
# The bit rates of the two source videos. The first is low enough for the gateway to copy the stream
# into the MP4. The second is typical of a phone's camera, and has to be re-encoded.
SOURCES = {"copied": "-b:v 6M", "encoded": "-b:v 17M"}
RUNGS = {360: ("640:360", 963), 720: ("1280:720", 3000), 1080: ("1920:1080", 5833)}
HLS = {"time": 4, "playlist_type": "vod", "segment_type": "fmp4", "flags": "single_file"}


def ffmpeg(arguments: str, folder: Path) -> None:
    subprocess.run(["ffmpeg", "-v", "error", "-y", *arguments.split()], cwd=folder, check=True)


def ffmpeg_arguments(kind: str) -> str:
    """Returns ffmpeg arguments that decode the source once and encode each resolution once."""
    graph = "[0:v]split=3" + "".join(f"[in{side}]" for side in RUNGS)
    hls = " ".join(f"-hls_{key} {value}" for key, value in HLS.items())
    tee = ":".join(f"hls_{key}={value}" for key, value in HLS.items())
    outputs = "-map 0:v -ss 2 -frames:v 1 -vf scale=1280:720 poster.jpg"
    for side, (size, kbits) in RUNGS.items():
        graph += f";[in{side}]scale={size}[out{side}]"
        outputs += f" -map [out{side}] -map 0:a -c:a copy -c:v libx264 -preset veryfast -crf 23"
        outputs += f" -maxrate {kbits}k -bufsize {2 * kbits}k -g 60 -sc_threshold 0"
        if side == 1080 and kind == "encoded":
            both = f"[movflags=+faststart]web.mp4|[f=hls:{tee}]{side}.m3u8"
            outputs += f" -flags +global_header -f tee {both}"
        else:
            outputs += f" -f hls {hls} {side}.m3u8"
    if kind == "copied":
        outputs += " -c copy -movflags +faststart web.mp4"
    return f"-i {kind}.mp4 -filter_complex {graph} {outputs}"


def pending_jobs(gateway: Gateway) -> int:
    counts = gateway.api("/api/stats")["jobs"]["transcode"]
    assert counts["failed"] == 0
    return counts["queued"] + counts["running"]


def time_ffmpeg(kind: str, folder: Path) -> Measurement:
    started = time.monotonic()
    ffmpeg(ffmpeg_arguments(kind), folder)
    return Measurement(1, time.monotonic() - started)


def time_job(gateway: Gateway, source: Path) -> Measurement:
    added = gateway.cli("add", source)
    started = time.monotonic()
    wait_until("the job is over", lambda: not pending_jobs(gateway), 600)
    took = time.monotonic() - started
    gateway.cli("rm", added["sha256"])
    return Measurement(1, took)


def latencies(gateway: Gateway, digest: str) -> str:
    connection = http.client.HTTPConnection(gateway.started["listen"]["http"])
    taken = []
    for _ in range(1000):
        started = time.monotonic()
        connection.request("GET", f"/{digest}")
        connection.getresponse().read()
        taken.append(1000 * (time.monotonic() - started))
        time.sleep(0.004)
    percentiles = statistics.quantiles(taken, n=100)
    return f"p50 {percentiles[49]:.2f} ms, p99 {percentiles[98]:.2f} ms"


def run(folder: Path) -> None:
    with seedhead(folder / "gateway", under=[]) as gateway:
        for kind, rate in SOURCES.items():
            ffmpeg(f"{SOURCE} {rate} {kind}.mp4", folder)
            ours = partial(time_job, gateway, folder / f"{kind}.mp4")
            theirs = partial(time_ffmpeg, kind, folder)
            ratios = [a.seconds / b.seconds for a, b in run_alternately(ours, theirs, ROUNDS)]
            print_row(f"Time to convert a video, MP4 {kind}", "ffmpeg", ratios, "≤ 1.1")

        small = gateway.cli("add", write(folder / "small", random_bytes(1, 64 << 10)))["sha256"]
        note(f"64 KiB GET, idle: {latencies(gateway, small)}")
        gateway.cli("add", folder / "encoded.mp4")
        note(f"64 KiB GET, while a video is converted: {latencies(gateway, small)}")
        assert pending_jobs(gateway), "the job ended before the measurement did"
