"""Reed-Solomon coding for replicas, beside a plain SHA-256 pass over the same bytes."""

from pathlib import Path
from statistics import median

from measure import row
from rig import load


def run(_: Path) -> None:
    turns = [load("coding", 32) for _ in range(9)]

    def speed(work: str) -> str:
        return f"{median(turn['bytes'] / turn[work] for turn in turns) / 1e6:,.0f} MB"

    for work, name in [
        ("encode", "Coding 4 + 2"),
        ("decode", "Rebuilding without two data shards"),
    ]:
        ratios = [turn["hash"] / turn[work] for turn in turns]
        row(name, "SHA-256", ratios, "", [f"{speed(work)} / {speed('hash')}", "", ""])
