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
class Turn:
    count: int
    seconds: float
    p99: float | None = None
    cpu: float = 0
    peak: float | None = None


Side = Callable[[], Turn]


def megabytes(pid: int, field: str = "VmHWM") -> float:
    """A process's peak resident memory, or another line of its status."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e6


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def served_by(pid: int, load: Side) -> Side:
    """Adds what the load cost the server."""

    def side() -> Turn:
        Path(f"/proc/{pid}/clear_refs").write_text("5")
        before = cpu_seconds(pid)
        turn = load()
        turn.cpu, turn.peak = cpu_seconds(pid) - before, megabytes(pid)
        return turn

    return side


def done_here(work: Side) -> Side:
    """Adds what the work cost this process and the commands that it ran."""

    def spent() -> float:
        usages = map(resource.getrusage, [resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN])
        return sum(usage.ru_utime + usage.ru_stime for usage in usages)

    def side() -> Turn:
        before = spent()
        turn = work()
        turn.cpu = spent() - before
        return turn

    return side


def take_turns(ours: Side, theirs: Side, rounds: int) -> list[tuple[Turn, Turn]]:
    """A first round warms up, and each side goes first in every other one."""
    pairs = [(ours(), theirs()) if n % 2 else (theirs(), ours())[::-1] for n in range(rounds + 1)]
    return pairs[1:]


def rate(turn: Turn) -> float:
    return turn.count / turn.seconds


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{figure(seconds * scale)} {unit}"


def row(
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
    work: str, peer: str, target: str, ours: Side, theirs: Side, rounds: int = 15
) -> list[tuple[Turn, Turn]]:
    """Prints the ratio of rates if the target is a least one, and else the ratio of times."""
    pairs = take_turns(ours, theirs, rounds)
    ratios = [(rate(a) / rate(b)) ** (1 if "≥" in target else -1) for a, b in pairs]

    def details(turns: tuple[Turn, ...]) -> list[str]:
        cpu = sum(turn.cpu for turn in turns) / sum(turn.count for turn in turns)
        peak = max(turn.peak or 0 for turn in turns)
        return [figure(median(map(rate, turns))), duration(cpu), f"{peak:.0f}" if peak else "–"]

    sides = map(details, zip(*pairs, strict=True))
    row(work, peer, ratios, target, [" / ".join(both) for both in zip(*sides, strict=True)])
    return pairs


def note(text: str) -> None:
    """A figure that is no ratio. They are printed after the table."""
    notes.append(text)


notes: list[str] = []
