"""The results as Markdown."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path

from harness import Growth, Row, Timing

_OURS = ("torch", "numpy", "scipy", "daqp", "piqp")
_PACKAGES = (*_OURS, "proxsuite", "mpc", "qpth", "cvxpylayers", "osqp", "casadi", "pykoop")
_TAIL_SAMPLES = 100


def hardware() -> str:
    """The processor and the versions."""
    cpuinfo = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    installed = {found.name.lower(): found.version for found in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in _PACKAGES if name in installed)
    return (
        f"{names[0] if names else platform.processor()} ({platform.machine()}, {os.cpu_count()} cores), "
        f"{platform.system()}, one thread, float64. Python {platform.python_version()}, {versions}."
    )


def verdict(row: Row) -> str:
    """Whether the row meets its target, at matched accuracy."""
    if not row.matched:
        return "less accurate"
    if row.target is None:
        return ""
    return "met" if _ratio(row) >= row.target else "short"


def comparison(rows: Sequence[Row]) -> str:
    """koopnet beside its peers."""
    header = ("Work", "koopnet", "p99", "Peers", "Ratio", "Target", "Accuracy")
    return _markdown(header, map(_comparison_cells, rows))


def growth(rows: Sequence[Growth]) -> str:
    """How time and memory grow with the job."""
    header = ("Work", "Ten times the", "Time", "Growth", "Memory")
    return _markdown(header, map(_growth_cells, rows))


def _ratio(row: Row) -> float:
    return min(getattr(peer, row.statistic) for peer in row.peers.values()) / getattr(row.ours, row.statistic)


def _comparison_cells(row: Row) -> list[str]:
    show = _megabytes if row.statistic == "memory" else _duration

    def with_tail(peer: Timing) -> str:
        shown = row.statistic == "median" and len(peer.samples) >= _TAIL_SAMPLES
        return show(getattr(peer, row.statistic)) + (f" (p99 {_duration(peer.p99)})" if shown else "")

    few = "" if len(row.ours.samples) >= _TAIL_SAMPLES else f" (worst of {len(row.ours.samples)})"
    return [
        row.work,
        show(getattr(row.ours, row.statistic)),
        _duration(row.ours.p99) + few if row.statistic == "median" else "",
        "; ".join(f"{name} {with_tail(peer)}" for name, peer in row.peers.items()),
        f"{_digits(_ratio(row))}×",
        verdict(row) if row.target is None else f"{row.target:g}×, {verdict(row)}",
        row.accuracy,
    ]


def _growth_cells(row: Growth) -> list[str]:
    small, large = row.small, row.large
    memory = [_megabytes(timing.memory) for timing in (small, large) if timing.memory is not None]
    return [
        row.work,
        row.grown,
        f"{_duration(small.median)} to {_duration(large.median)}",
        f"{_digits(large.median / small.median)}×",
        " to ".join(memory),
    ]


def _digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{_digits(seconds * scale)} {unit}"


def _megabytes(size: float) -> str:
    return f"{_digits(size / 1e6)} MB"


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)
