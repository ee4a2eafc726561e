"""Tables for the terminal."""

import math
from collections.abc import Iterable, Mapping, Sequence

from rich import box
from rich.table import Table
from rich.text import Text

from koopnet.report.metrics import Score, examples

_WIDTH = 80


def with_unit(name: str, unit: str) -> str:
    """ "rate (rad/s)", or the name alone if there is no unit."""
    return f"{name} ({unit})" if unit else name


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """A table whose text is never read as markup. Floats get three digits."""
    cells = [[_cell(value) for value in row] for row in rows]
    result = Table(title=Text(title), title_justify="left", box=box.SIMPLE_HEAD, padding=0, show_edge=False)
    for column, (name, width) in enumerate(zip(header, _widths(header, cells), strict=True)):
        result.add_column(Text(name), justify="right" if column else "left", overflow="fold", width=width)
    for row in cells:
        result.add_row(*map(Text, row))
    result.min_width = min(len(title), _WIDTH)
    return result


def _widths(header: Sequence[str], cells: list[list[str]]) -> list[int]:
    """Where the table is too wide, the headings wrap between words, and then the first column does."""
    columns = list(zip(header, *cells, strict=True))
    whole = [max(map(len, column)) for column in columns]
    words = [max(map(len, " ".join(column).split()), default=0) for column in columns]
    spare = _WIDTH - 2 * (len(columns) - 1)
    widths = (
        whole if sum(whole) <= spare else [max(words[0], min(whole[0], spare - sum(words[1:]))), *words[1:]]
    )
    return [widths[0], *(width + 1 for width in widths[1:])]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if math.isfinite(value) else "diverged"
    return str(value)


def comparison_table(scores: Mapping[str, Score], final: bool = False) -> Table:
    """One row a model: RMS errors over the horizon, or with `final` the mean errors at its end."""
    first = next(iter(scores.values()))
    count, horizon = first.true.shape[0], first.true.shape[1] - 1
    what = f"Mean error {horizon} steps ahead" if final else f"RMS error over {horizon} steps"
    units = first.signature.layout.error_units
    header = ["model", *(with_unit(part.replace("_", " "), unit) for part, unit in units.items()), "vs hold"]
    rows = [[name, *(s.final if final else s.rms).values(), s.relative] for name, s in scores.items()]
    return table(f"{what}, {count} held-out windows", header, rows)


def example_table(name: str, score: Score, count: int) -> Table:
    """Each channel's mean squared error on a few windows, and its median over all."""
    count = min(count, len(score.true))
    rows = [
        [label, *mse[examples(score, count)].tolist(), mse.median().item()]
        for group in score.channel_mse.values()
        for label, mse in group.items()
    ]
    header = ["", *(f"trajectory {i + 1}" for i in range(count)), f"median of {len(score.true)}"]
    return table(f"Mean squared error of {name}", header, rows)
