"""Compares the SHA-256 and AES-256-CTR of aws-lc-rs with those of the sha2 and aes crates."""

from pathlib import Path
from statistics import median

from measure import print_row
from rig import run_load


def run(_: Path) -> None:
    timings = [run_load("crypto", 128) for _ in range(9)]

    def speed(work: str) -> str:
        return f"{median(timing['bytes'] / timing[work] for timing in timings) / 1e6:,.0f} MB"

    for work, crate, name in [("hash", "sha2", "SHA-256"), ("encrypt", "aes", "AES-256-CTR")]:
        ratios = [timing[crate] / timing[work] for timing in timings]
        figures = [f"{speed(work)} / {speed(crate)}", "", ""]
        print_row(name, f"the {crate} crate", ratios, "", figures)
