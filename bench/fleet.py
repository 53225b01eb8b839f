"""Measures how many bytes a gateway sends when eight clients download the same URL at once.

The clients run `seedhead get --seed` and can share pieces. The gateway's bandwidth is limited.
"""

import filecmp
import tempfile
import time
from pathlib import Path

from gateway import get_in_parallel
from measure import note, print_row
from rig import large_file, seedhead

CLIENTS, CAP = 8, "20 MB/s"


def run(folder: Path) -> None:
    with seedhead(folder / "gateway", {"limits.bandwidth": CAP}, under=[]) as gateway:

        def sent() -> int:
            return sum(gateway.api("/api/stats")["bytes_sent"].values())

        for pieces in [16, 128]:
            copies, times = [], []
            for seed in range(3):
                file = large_file(folder / "file", pieces, seed=pieces + seed)
                url, before, started = gateway.cli("add", file)["url"], sent(), time.monotonic()
                with tempfile.TemporaryDirectory(dir=folder) as into:
                    folders = [Path(into, str(number)) for number in range(CLIENTS)]
                    results = get_in_parallel(url, folders)
                    times.append(time.monotonic() - started)
                    for place, result in zip(folders, results, strict=True):
                        assert filecmp.cmp(file, place / result["path"], shallow=False)
                copies.append((sent() - before) / file.stat().st_size)
            work = f"Bytes sent to {CLIENTS} `seedhead get` of {2 * pieces} MiB"
            print_row(work, "one copy", copies, "≤ 3")
            note(f"{work}: all had it after {min(times):.0f} to {max(times):.0f} s, at {CAP}")
