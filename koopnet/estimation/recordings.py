"""Rates for the rows of a log, in the order of its file."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from koopnet._files import PathLike
from koopnet.data import Samples, write_csv
from koopnet.data.logs.cleaning.ordering import ordered_rows
from koopnet.data.segments import gaps
from koopnet.errors import DataError
from koopnet.estimation._samples import UNKNOWN, NoSegmentError
from koopnet.estimation.attitude import rates_from_attitude
from koopnet.estimation.direction import rates_from_direction

COLUMNS = ("t", "wx", "wy", "wz", "wx_std", "wy_std", "wz_std", "segment")
_REMARKS = {
    "missing": "Left out {n} rows without a value",
    "held": "Left out {n} rows that hold a stale value",
    "repeated": "Left out {n} rows that repeat a time",
    "alone": "Left out {n} rows that stand alone between gaps or jumps",
    "gaps": "Split at {n} gaps; --max-gap bridges longer ones",
    "jumps": "Split at {n} jumps that no rate explains",
    "mistimed": "Scaled {n} steps with a wrong time to the speed around them",
}


@dataclass(frozen=True)
class RatedRows:
    """A recording, with `omega`, `std` and `segment` as in `Rates` for each of its rows."""

    samples: Samples
    omega: np.ndarray
    std: np.ndarray
    segment: np.ndarray


def rate_recordings(
    recordings: Sequence[Samples],
    alpha: float | None,
    modes: int | None,
    order: int | None,
    max_gap: float | None,
) -> list[RatedRows]:
    """Estimate from each recording's "state", taken as directions, or else from its attitude.

    Each stretch with a clock of its own is fitted by itself. What was done is added to the report.
    """
    results, report, segments = [], recordings[0].report, 0
    for samples in map(_own_rows, recordings):
        values = _measurements(samples)
        estimator = rates_from_direction if values.ndim == 3 else rates_from_attitude
        (omega, std), segment = np.full((2, len(values), 3), np.nan), np.full(len(values), -1)
        for rows in ordered_rows(samples):
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", UNKNOWN)  # the report counts them
                    rates = estimator(
                        samples.t[rows], values[rows], alpha, modes, order=order, max_gap=max_gap
                    )
            except NoSegmentError:
                report.add(samples.name, "Left out {n} rows of which no two belong together", len(rows))
                continue
            omega[rows], std[rows] = rates.omega, rates.std
            segment[rows] = np.where(rates.segment < 0, -1, segments + rates.segment)
            segments += int(rates.segment.max()) + 1
            for key, remark in _REMARKS.items():
                report.add(samples.name, remark, rates.counts[key])
            hertz = 1 / (2 * math.pi * math.sqrt(rates.alpha))
            report.add(
                samples.name,
                f"Smoothed above {hertz:.3g} Hz, with --alpha {rates.alpha:.3g} --order {rates.order}",
            )
        results.append(RatedRows(samples, omega, std, segment))
    if not segments:
        raise DataError(
            "No rate can be found, as no two rows in a row have a value and distinct times. Check the "
            f"columns, or bridge longer gaps with --max-gap.\n{report}"
        )
    known, total = sum(int((r.segment >= 0).sum()) for r in results), sum(len(r.segment) for r in results)
    report.add("", f"Found the rate at {known:,} of {total:,} rows, in {segments:,} segments")
    _compare(results)
    return results


def write_rates(path: PathLike, results: Sequence[RatedRows]) -> None:
    """One row for each row that was read. Several recordings follow each other, named in a last column."""
    numbers = np.concatenate([np.hstack([r.omega, r.std]) for r in results])
    stamps, segment = (
        np.concatenate([r.samples.stamps for r in results]),
        np.concatenate([r.segment for r in results]),
    )
    names, columns = list(COLUMNS), [stamps, *numbers.T, np.where(segment < 0, "", segment.astype(str))]
    if len(results) > 1:
        names.append("recording")
        columns.append(np.repeat([r.samples.name for r in results], [len(r.segment) for r in results]))
    write_csv(path, names, columns)


def _own_rows(samples: Samples) -> Samples:
    """The rows of the table that holds the measurements, with a gyro from another table brought to them."""
    rows = samples.logged.get("state", samples.logged.get("attitude"))
    if rows is None:
        return samples
    if (rate := samples.values.get("rate")) is not None and (known := ~np.isnan(rate).any(-1)).sum() > 1:
        t = samples.t[known]
        rate = np.stack([np.interp(samples.t, t, axis, np.nan, np.nan) for axis in rate[known].T], -1)
        after = np.searchsorted(t, samples.t).clip(1, len(t) - 1)
        rate[gaps(t, float(np.median(np.diff(t))))[after - 1] & ~known] = np.nan
        samples = replace(samples, values={**samples.values, "rate": rate})
    return samples.select(rows)


def _measurements(samples: Samples) -> np.ndarray:
    """Directions (N, K, 3) or quaternions (N, 4)."""
    if (directions := samples.values.get("state")) is not None:
        if directions.shape[1] % 3:
            raise DataError(
                f"--direction takes 3 columns for each direction; it names {directions.shape[1]}."
            )
        return directions.reshape(len(directions), -1, 3)
    if "attitude" not in samples.values:
        raise DataError(f"Name the columns of {samples.name} with --quaternion, --euler or --direction.")
    return samples.values["attitude"]


def _compare(results: Sequence[RatedRows]) -> None:
    """Note how far the estimate is from the log's own rate, if that was named."""
    for result in results:
        samples = result.samples
        errors = np.linalg.norm(result.omega - samples.values.get("rate", np.nan), axis=-1)
        if len(errors := errors[~np.isnan(errors)]):
            rms, median = math.sqrt(np.mean(errors**2)), np.median(errors)
            samples.report.add(
                samples.name, f"The logged rate differs by {rms:.3g} rad/s RMS, median {median:.3g}"
            )
