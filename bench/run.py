"""Measures the release binary. `make bench` runs all of it; names as arguments pick some."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import cached_get
import memory
import transcode

BENCHMARKS: dict[str, Callable[[Path], None]] = {
    "cached-get": cached_get.run,
    "memory": memory.run,
    "transcode": transcode.run,
}

for name in sys.argv[1:] or BENCHMARKS:
    # /tmp is often memory, which would flatter the disk and starve the large files.
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        BENCHMARKS[name](Path(folder))
