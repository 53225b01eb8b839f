"""Runs two workloads alternately, and prints their comparison as a row of a Markdown table."""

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
    """One run of a workload: the operations completed, the time taken and the resources used."""

    count: int
    seconds: float
    p99: float | None = None
    cpu: float = 0
    peak: float | None = None


# A function that runs the work once and returns its measurement.
Workload = Callable[[], Measurement]


def memory_mb(pid: int, field: str = "VmHWM") -> float:
    """Returns a memory field of /proc/<pid>/status in MB. The default is peak resident memory."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e6


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def with_server_usage(pid: int, load: Workload) -> Workload:
    """Wraps a workload so that it also records the CPU time and peak memory of the server `pid`."""

    def measured() -> Measurement:
        Path(f"/proc/{pid}/clear_refs").write_text("5")
        before = cpu_seconds(pid)
        measurement = load()
        measurement.cpu, measurement.peak = cpu_seconds(pid) - before, memory_mb(pid)
        return measurement

    return measured


def with_own_usage(work: Workload) -> Workload:
    """Wraps a workload so that it also records the CPU time of this process and its children."""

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
    """Runs both workloads `rounds` times, after one warm-up round that is discarded.

    The workload that runs first alternates from round to round, so that the order favours neither.
    """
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
    """Prints a table row with the median and range of the ratios.

    `target` is a bound on the median, such as "≥ 1.0", or empty if there is no target.
    """
    ratio, (sign, _, bound) = median(ratios), target.partition(" ")
    is_met = target and (ratio >= float(bound) if sign == "≥" else ratio <= float(bound))
    verdict = target and ("yes" if is_met else "**no**")
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    cells = [work, peer, f"{ratio:.2f}", spread, target, verdict, *details]
    print("|", " | ".join(cells), "|", flush=True)


def compare(
    work: str, peer: str, target: str, ours: Workload, theirs: Workload, rounds: int = 15
) -> list[tuple[Measurement, Measurement]]:
    """Measures both workloads, and prints a table row with the ratio of ours to theirs.

    With a lower bound as the target ("≥"), the ratio compares rates. Otherwise the ratio compares
    times.
    """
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
    """Records a result that is not a ratio. Notes are printed after the table."""
    notes.append(text)


notes: list[str] = []
