"""Benchmarks the release binary. Runs the benchmarks named as arguments, or else all of them."""

import importlib
import sys
import tempfile
from pathlib import Path

import measure

PARTS = [
    "downloads",
    "uploads",
    "announces",
    "seeding",
    "fleet",
    "transcode",
    "coding",
    "crypto",
    "cluster",
    "scale",
    "memory",
    "soak",
]

chosen = sys.argv[1:] or PARTS
if not set(chosen) <= set(PARTS):
    sys.exit(f"The parts are: {' '.join(PARTS)}")
print(measure.HEADING, flush=True)
try:
    for name in chosen:
        # Use /var/tmp, because /tmp is often in memory. Memory would make disk writes look too
        # fast, and would have too little room for the large files.
        with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
            importlib.import_module(name).run(Path(folder))
finally:
    print("", *measure.notes, sep="\n")
