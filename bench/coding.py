"""Compares the speed of Reed-Solomon coding for replicas with SHA-256 over the same bytes."""

from pathlib import Path
from statistics import median

from measure import print_row
from rig import run_load


def run(_: Path) -> None:
    timings = [run_load("coding", 32) for _ in range(9)]

    def speed(work: str) -> str:
        return f"{median(timing['bytes'] / timing[work] for timing in timings) / 1e6:,.0f} MB"

    for work, name in [
        ("encode", "Coding 4 + 2"),
        ("decode", "Rebuilding without two data shards"),
    ]:
        ratios = [timing["hash"] / timing[work] for timing in timings]
        print_row(name, "SHA-256", ratios, "", [f"{speed(work)} / {speed('hash')}", "", ""])
