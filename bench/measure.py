"""Two sides take turns at the same work, and the result is a row of a Markdown table."""

import os
import re
import resource
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

HEADING = """\
| Work | Peer | Ratio | Range | Target | Met | Rate a second | CPU per request | Peak MB |
|---|---|---|---|---|---|---|---|---|"""


@dataclass
class Measurement:
    count: int
    seconds: float
    p99: float | None = None
    cpu: float = 0
    peak: float | None = None


Workload = Callable[[], Measurement]


def memory_mb(pid: int, field: str = "VmHWM") -> float:
    """A process's peak resident memory, or another line of its status."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e6


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def with_server_usage(pid: int, load: Workload) -> Workload:
    """Adds what the load cost the server."""

    def measured() -> Measurement:
        Path(f"/proc/{pid}/clear_refs").write_text("5")
        before = cpu_seconds(pid)
        measurement = load()
        measurement.cpu, measurement.peak = cpu_seconds(pid) - before, memory_mb(pid)
        return measurement

    return measured


def with_own_usage(work: Workload) -> Workload:
    """Adds what the work cost this process and the commands that it ran."""

    def spent() -> float:
        usages = map(resource.getrusage, [resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN])
        return sum(usage.ru_utime + usage.ru_stime for usage in usages)

    def measured() -> Measurement:
        before = spent()
        measurement = work()
        measurement.cpu = spent() - before
        return measurement

    return measured


def run_alternately(
    ours: Workload, theirs: Workload, rounds: int
) -> list[tuple[Measurement, Measurement]]:
    """A first round warms up, and each side goes first in every other one."""
    pairs = [(ours(), theirs()) if n % 2 else (theirs(), ours())[::-1] for n in range(rounds + 1)]
    return pairs[1:]


def rate(measurement: Measurement) -> float:
    return measurement.count / measurement.seconds


def format_number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def format_duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{format_number(seconds * scale)} {unit}"


def print_row(
    work: str, peer: str, ratios: list[float], target: str, details: Sequence[str] = ("", "", "")
) -> None:
    """`target` is as in "≥ 1.0", or empty."""
    ratio, (sign, _, bound) = median(ratios), target.partition(" ")
    is_met = target and (ratio >= float(bound) if sign == "≥" else ratio <= float(bound))
    verdict = target and ("yes" if is_met else "**no**")
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    cells = [work, peer, f"{ratio:.2f}", spread, target, verdict, *details]
    print("|", " | ".join(cells), "|", flush=True)


def compare(
    work: str, peer: str, target: str, ours: Workload, theirs: Workload, rounds: int = 15
) -> list[tuple[Measurement, Measurement]]:
    """Prints the ratio of rates if the target is a least one, and else the ratio of times."""
    pairs = run_alternately(ours, theirs, rounds)
    ratios = [(rate(a) / rate(b)) ** (1 if "≥" in target else -1) for a, b in pairs]

    def details(measurements: tuple[Measurement, ...]) -> list[str]:
        cpu = sum(it.cpu for it in measurements) / sum(it.count for it in measurements)
        peak = max(measurement.peak or 0 for measurement in measurements)
        return [
            format_number(median(map(rate, measurements))),
            format_duration(cpu),
            f"{peak:.0f}" if peak else "–",
        ]

    sides = map(details, zip(*pairs, strict=True))
    print_row(work, peer, ratios, target, [" / ".join(both) for both in zip(*sides, strict=True)])
    return pairs


def note(text: str) -> None:
    """A figure that is no ratio. They are printed after the table."""
    notes.append(text)


notes: list[str] = []
