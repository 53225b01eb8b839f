"""Measures the release binary. `make bench` runs all of it; names as arguments pick some."""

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
        # /tmp is often memory, which would flatter the disk and starve the large files.
        with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
            importlib.import_module(name).run(Path(folder))
finally:
    print("", *measure.notes, sep="\n")
