"""Columns that sort a table's rows into sensors, bodies or episodes, named in the settings or not."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.parsing.columns import WantedColumn, name_key
from koopnet.data.logs.settings import LogSettings
from koopnet.errors import DataError

_NUMBERED = r"( ?(id|idx|index|no|nr|num|number|name|#))?"
_EPISODE = re.compile(rf"(episode|ep|traj|trajectory|trial|rollout){_NUMBERED}")
_LABEL = re.compile(
    rf"(episode|ep|traj|trajectory|trial|rollout|run|flight|experiment|exp|test|segment|sequence|seq|case|batch"
    rf"|session|record|recording|pass|i|c|instance|inst|core|imu|sensor|device|source|src|node|channel|body"
    rf"|rigid ?body|object|subject|vehicle|robot|drone|agent|sat|satellite|name|label|sysid)"
    rf"{_NUMBERED}|(.* )?id"
)
_MOST_LABELS = 6


def conditions(table: Table, settings: LogSettings) -> dict[int, str]:
    """The value that --where asks of each column that a table has."""
    return {
        i: value for name, value in settings.where.items() for i in WantedColumn("where", name).find(table)
    }


def matching_rows(table: Table, wanted: Mapping[int, str], cells: Mapping[int, np.ndarray]) -> np.ndarray:
    """Marks the rows that meet the conditions."""

    def key(text: str) -> object:
        try:
            return float(text)
        except ValueError:
            return name_key(text)

    kept = np.ones(len(cells[next(iter(wanted))]), bool)
    for index, value in wanted.items():
        names, codes = np.unique(cells[index].astype(str), return_inverse=True)
        kept &= np.array([key(name) == key(value) for name in names])[codes]
        if not kept.any():
            raise DataError(
                f"No row of {table} is left with {table.columns[index].name}={value}. That column holds "
                f"{', '.join(names[:12])}. Correct --where."
            )
    return kept


def label_columns(table: Table, taken: Sequence[int]) -> list[int]:
    """The other columns whose names fit a label of sensors, bodies or episodes. The plainest come first."""
    names = {
        i: name_key(c.name) for i, c in enumerate(table.columns) if not (i in taken or c.inherited or c.array)
    }
    found = [index for index, name in names.items() if _LABEL.fullmatch(name) and not table.is_topic]
    return sorted(found, key=lambda index: not _EPISODE.fullmatch(names[index]))[:_MOST_LABELS]


def _codes(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(cells.astype(str) if cells.dtype.kind == "O" else cells, return_inverse=True)


def refuse_interleaving(
    table: Table, name: str, cells: np.ndarray, t: np.ndarray, signals: Sequence[np.ndarray]
) -> None:
    """Refuse rows that take turns by this label, if each label's own rows run more smoothly than all do."""
    labels, every_code = _codes(cells)
    if not 2 <= len(labels) <= len(cells) / 4:
        return
    for signal in signals:
        known = ~np.isnan(signal) & ~np.isnan(t)
        codes, values, steps = every_code[known], signal[known], np.diff(t[known])
        order = np.argsort(codes, kind="stable")
        turns, same = np.diff(codes) != 0, np.diff(codes[order]) == 0
        if not same.any() or not any(_takes_turns(codes == code, t[known]) for code in np.unique(codes)[:8]):
            continue
        across, within = np.abs(np.diff(values))[turns].mean(), np.abs(np.diff(values[order]))[same].mean()
        is_bunched = np.quantile(steps, 0.3) < 0.2 * np.quantile(steps, 0.9)
        if across > 1.2 * within or (is_bunched and across > 0):
            shown = [str(label).strip() for label in labels[:6]]
            raise DataError(
                f"The rows of {table} take turns between {len(labels)} sensors or bodies, which column "
                f'"{name}" '
                f"tells apart ({', '.join(shown)}). Keep one with --where {name}={shown[0]}, or read each as "
                f"an episode with --episode {name}."
            )


def _takes_turns(own: np.ndarray, t: np.ndarray) -> bool:
    """Whether some rows come singly among the others, on an even clock of their own."""
    rows = np.flatnonzero(own)
    if len(rows) < 4 or np.mean(np.diff(rows) > 1) < 0.9:
        return False
    steps = np.diff(t[rows])
    return bool(np.mean(np.abs(steps - np.median(steps)) < 0.3 * np.median(steps)) > 0.8)


def marks_episodes(name: str, cells: np.ndarray, t: np.ndarray, signals: Sequence[np.ndarray]) -> bool:
    """Whether a label changes where the clock runs on, and its name or a leap of the state says why."""
    labels, codes = _codes(cells)
    changes = np.diff(codes) != 0
    if not 2 <= len(labels) <= len(cells) / 2 or (cells.dtype.kind == "f" and (labels % 1 != 0).any()):
        return False
    if changes.sum() >= len(labels) or not (np.diff(t)[changes] >= 0).any():
        return False
    if _EPISODE.fullmatch(name_key(name)):
        return "" not in labels.tolist()
    steps = [np.nan_to_num(np.abs(np.diff(signal))) for signal in signals]
    return any(np.median(each[changes]) > 3 * np.quantile(each[~changes], 0.9) > 0 for each in steps)
