"""The arguments of `solve_mpc`, checked and flattened into a `Problem`."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from koopnet._arrays import Array, as_tensor, broadcast_batch, check_choice, check_finite
from koopnet.control.layers._checks import checked_weight, model_sizes
from koopnet.errors import ArgumentError
from koopnet.solvers.algebra import as_array, namespace
from koopnet.solvers.problem import LIMIT_FIELDS, LIMITS, MPCSolution, Problem

_AXES = {
    "A": "nn",
    "B": "nm",
    "Q": "nn",
    "R": "mm",
    "terminal": "nn",
    "C": "rn",
    "D": "rm",
    "S": "mm",
    "N": "nm",
}
_AXES |= {
    name: {"u": "m", "d": "m", "g": "r"}.get(name[0], "n") for name in Problem._fields if name not in _AXES
}
_LABELS = {name: "soft" if name.endswith("soft") else name for name in Problem._fields}
_WEIGHTS = ("Q", "R", "S", "terminal")
_MAY_VARY = ("A", "B", "c", *"QRSNCD", "u_target", *(name for name in LIMIT_FIELDS if "soft" not in name))
_WRONG_WARM_START = "warm_start must be a solution for the same batch shape, horizon and set of limits."


def penalties(soft: Array, given: Problem) -> dict[str, Array]:
    """The fields that the argument `soft` sets."""
    found = dict(soft.items()) if isinstance(soft, Mapping | nn.ParameterDict) else {"x": soft}
    for name in found:
        check_choice(name, "A key of soft", LIMITS)
        if getattr(given, f"{name}_min") is None and getattr(given, f"{name}_max") is None:
            raise ArgumentError(
                f"soft has no limit to soften. Give {name}_min or {name}_max, or name another, as in "
                'soft={"g": 100}.'
            )
    return {f"{name}_soft": value for name, value in found.items()}


def varying_names(time_varying: bool | Collection[str], given: Problem) -> set[str]:
    """The fields that have a time axis."""
    if isinstance(time_varying, bool):
        return {"A", "B", "c"} if time_varying else set()
    names = {time_varying} if isinstance(time_varying, str) else set(time_varying)
    for name in names:
        check_choice(name, "A name in time_varying", [n for n in _MAY_VARY if getattr(given, n) is not None])
    return names


class Arguments:
    """The arrays of one call, with their shapes checked and their batch found.

    Their entries are checked only by `flatten`, since vmap hides them until then.

    Attributes:
        shapes: The shape (t, ...) of one problem's value, for each field that is given and for "guess".
        values: Those arrays, in the same order.
    """

    def __init__(
        self, given: Problem, horizon: int, varying: set[str], warm_start: MPCSolution | None
    ) -> None:
        self.labels = _LABELS if "reference" in varying else _LABELS | {"reference": "target"}
        values: dict[str, Array] = {
            name: np.array(value, float) if isinstance(value, float) else as_tensor(value, self.labels[name])
            for name, value in zip(Problem._fields, given, strict=True)
            if value is not None or name not in Problem._field_defaults
        }
        n, self.inputs = model_sizes(values["B"])
        sizes, rows = {"n": n, "m": self.inputs}, values.get("C", values.get("D"))
        if rows is not None:
            if rows.ndim < 2 or not rows.shape[-2]:
                raise ArgumentError(
                    f"C and D must be matrices with a row for each limit; got {tuple(rows.shape)}."
                )
            sizes["r"] = rows.shape[-2]
        self.shapes: dict[str, tuple[int, ...]] = {}
        batches = {}
        for name, value in values.items():
            core = (horizon,) * (name in varying) + tuple(map(sizes.__getitem__, _AXES[name]))
            if value.ndim == 0 and name not in varying and name != "x0" and len(core) == 1:
                core = ()
            elif value.shape[-len(core) :] != core:
                raise ArgumentError(
                    f"{self.labels[name]} must have shape (..., {', '.join(map(str, core))}), since B has "
                    f"{n} states and {self.inputs} inputs and the horizon is {horizon}; "
                    f"got {tuple(value.shape)}."
                )
            batches[name] = value.shape[: value.ndim - len(core)]
            self.shapes[name] = core if name in varying else (1, *(core or (1,)))
        batches = {name: shape for name, shape in batches.items() if shape}
        distinct = set(batches.values()) or {()}
        self.batch = tuple(distinct.pop() if len(distinct) == 1 else broadcast_batch(**batches))
        if 0 in self.batch:
            raise ArgumentError(f"The batch, of shape {self.batch}, is empty. Give at least one problem.")
        for name, shape in batches.items():
            if math.prod(shape) not in (1, math.prod(self.batch)):
                values[name] = values[name].expand(*self.batch, *values[name].shape[len(shape) :])
        if warm_start is not None:
            if not isinstance(warm_start, MPCSolution) or warm_start.multipliers.shape[:-1] != self.batch:
                raise ArgumentError(_WRONG_WARM_START)
            values["guess"], self.shapes["guess"] = warm_start.multipliers, warm_start.multipliers.shape[-1:]
        self.values = list(values.values())

    def check_guess(self, rows: int) -> None:
        """Require that a warm start has this many multipliers."""
        if self.shapes.get("guess", (rows,)) != (rows,):
            raise ArgumentError(_WRONG_WARM_START)

    def flatten(self, values: Sequence[Array], device: torch.device | None) -> tuple[Problem, Array]:
        """The checked problem and the guess, as tensors on `device`, or as arrays for None."""
        flat = {}
        for (name, shape), value in zip(self.shapes.items(), values, strict=True):
            if device is not None:
                flat[name] = torch.as_tensor(value).detach().to(device, torch.float64).reshape(-1, *shape)
            else:
                single = isinstance(value, Tensor) and value.dtype != torch.float64
                flat[name] = as_array(value.double() if single else value).reshape(-1, *shape)
            if name != "guess":
                self._check(name, flat[name], value)
            if name in _WEIGHTS:
                flat[name] = checked_weight(flat[name], name)
        for name in LIMITS:
            low, high = flat.get(f"{name}_min"), flat.get(f"{name}_max")
            if low is not None and high is not None and namespace(low).count_nonzero(low > high):
                raise ArgumentError(f"{name}_min is above {name}_max. Swap or correct them.")
        guess = flat.pop("guess", None)
        return Problem(**flat), guess

    def _check(self, name: str, flat: Array, value: Array) -> None:
        if name.endswith("soft"):
            if not (flat > 0).all():
                raise ArgumentError("soft must be above zero. It is the cost of crossing a limit by 1.")
        elif name.endswith(("min", "max")):
            if not (
                _extreme(flat, True) < math.inf if name.endswith("min") else _extreme(flat, False) > -math.inf
            ):
                free = "-inf" if name.endswith("min") else "inf"
                raise ArgumentError(
                    f"{name} holds NaN or a limit that nothing meets. For no limit, use {free}."
                )
        elif not math.isfinite(flat.sum() if isinstance(flat, Tensor) else np.vdot(flat, flat)):
            check_finite(torch.as_tensor(value), self.labels[name])


def _extreme(values: Array, largest: bool) -> float:
    """The largest or the smallest entry, or NaN if there is one. On few entries it beats `max`."""
    return values.ravel()[values.argmax() if largest else values.argmin()]
