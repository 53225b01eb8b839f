"""The gateway's peak resident memory over an upload and a download of 5 GB, at default settings."""

import hashlib
import re
from pathlib import Path

from gateway import Gateway, noise


def peak(gateway: Gateway) -> str:
    status = Path(f"/proc/{gateway.process.pid}/status").read_text()
    kib = int(re.findall(r"VmHWM:\s*(\d+)", status)[0])
    return f"{kib * 1024 / 1e6:.0f} MB"


def run(folder: Path) -> None:
    with open(folder / "large", "wb") as file:
        for seed in range(500):
            file.write(noise(seed, 10_000_000))
    gateway = Gateway(folder / "gateway")
    try:
        added = gateway.cli("add", folder / "large")
        print(f"Peak memory after a 5 GB upload: {peak(gateway)}")
        digest = hashlib.file_digest(gateway.request(added["url"]), "sha256")
        assert digest.hexdigest() == added["sha256"]
        print(f"Peak memory after its download, with a 268 MB cache: {peak(gateway)}")
    finally:
        gateway.kill()
