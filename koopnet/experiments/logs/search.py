"""Choosing delays, a dictionary and a ridge, by the validation rollouts of closed-form fits."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic import Field, NonNegativeInt, PositiveInt

from koopnet._settings import Settings
from koopnet.data import Trajectories
from koopnet.errors import DataError, KoopnetWarning
from koopnet.experiments.learning import ModelSettings
from koopnet.experiments.logs.orders import OrderSearch
from koopnet.experiments.seeds import seeded
from koopnet.models.fitting.scoring import validation_error

Delays = NonNegativeInt | list[PositiveInt]

_RIDGES = [1.0, 1e-1, 1e-2, 1e-4, 1e-6, 1e-9, 1e-12]
_MOST_OBSERVABLES = 400
_MOST_ROWS = 100_000
_ORDER_ROWS = 5000
_ROWS_EACH = 10
_WORTH = 0.97
_LEAP = 0.5  # a fixed dictionary that gains less is no help to training, and extrapolates worse
_OVERFIT = 0.9
_FEW_STEPS = 8
_BOUNDED = 2.0  # times the error of holding the state
_EXACT = 1e-7


class SearchSettings(Settings):
    """What the search tries, simplest first.

    Attributes:
        delays: Each a count or a list of lags, as for `with_delays`.
        degrees: Of the monomials.
        fourier: Numbers of random Fourier features.
        encoder: The number of learned observables of the model "learned". 0 leaves out that and "lifted".
        anchored: If the log has a velocity and a rate, make "learned" an anchored `StructuredModel`.
    """

    delays: list[Delays] = Field(
        default=[0, 1, 2, [1, 2, 4], [1, 2, 4, 8], [1, 2, 4, 8, 16], [1, 2, 4, 8, 16, 32]], min_length=1
    )
    degrees: list[PositiveInt] = Field(default=[1, 2, 3], min_length=1)
    fourier: list[PositiveInt] = [200]  # noqa: RUF012
    encoder: NonNegativeInt = 64
    anchored: bool = True


@dataclass
class Search:
    """Fits candidates, each a section of `models`, and keeps the validation error of each in `tried`."""

    settings: SearchSettings
    train: Trajectories
    validation: Trajectories
    horizon: int
    seed: int
    tried: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.train = _thinned(self.train, _MOST_ROWS, self.horizon)

    def sparse(self) -> dict[str, Any] | None:
        """The smallest sparse model that explains the steps, or None if the data is too little for one."""
        longest = max(_longest_lag(delays) for delays in self.settings.delays)
        train = _thinned(self.train, _ORDER_ROWS, 2 * self.horizon)
        best = OrderSearch(train, max(self.settings.degrees), longest).best()
        if best is None or best["degree"] == min(self.settings.degrees):
            return best
        simple = {**best, "degree": min(self.settings.degrees)}
        (short, long), (rich_short, rich_long) = (self._sparse_errors(each, train) for each in (simple, best))
        runs_away = long < _BOUNDED and not rich_long < max(1.0, long)
        return simple if runs_away or short < _OVERFIT * rich_short else best

    def _sparse_errors(self, candidate: dict[str, Any], train: Trajectories) -> tuple[float, float]:
        """Two errors that show monomials overfitting a small or rough log.

        One is on the validation data over a few steps, which an unstable plant allows too. The other is on
        the training data over the horizon, where a few windows may run away.
        """
        with warnings.catch_warnings(action="ignore", category=KoopnetWarning):
            model = ModelSettings(**candidate).build("candidate", train.signature).fit(train)
        short = validation_error(model, self.validation, min(self.horizon, _FEW_STEPS), robust=True)
        return short, validation_error(model, self.train, self.horizon)

    def structured(self) -> dict[str, dict[str, Any]]:
        """The best symmetric model, and the best without symmetry if that is worth training, by name."""
        own, layout = self.settings, self.train.signature.layout
        shapes: list[dict[str, Any]] = [{"degree": degree} for degree in own.degrees]
        shapes += [{"degree": own.degrees[0], "fourier": count} for count in own.fourier]
        symmetric = self._best({"type": "structured"}, shapes, _LEAP)
        found = {"structured": symmetric}
        if layout.of_kind("position", "quaternion"):
            delays = [symmetric["model"]["delays"]]
            free = self._best({"type": "structured", "symmetric": False}, shapes, _LEAP, delays)
            # On a few paths the position alone tells what comes next. That validates, but does not last.
            if not layout.of_kind("position") or free["error"] < _LEAP * symmetric["error"]:
                found["asymmetric"] = free
        return {name: self._chosen(trial) for name, trial in found.items()}

    def edmd(self) -> dict[str, Any]:
        """A linear Koopman model, which has the matrices that spectra and linear control need."""
        own, names = self.settings, [part.name for part in self.train.signature.layout.parts]
        shapes: list[Any] = [{"type": "polynomial", "degree": d, "of": names} for d in own.degrees]
        shapes += [
            {
                "type": "concat",
                "parts": [{"type": "constant"}, {"type": "fourier", "count": count, "of": names}],
            }
            for count in own.fourier
        ]
        chance = (self.horizon / len(self.validation.x)) ** 0.5  # about the noise of a validation error
        worth = min(_WORTH, max(_LEAP, 1 - chance))
        return self._chosen(self._best({"type": "koopman"}, [{"observables": s} for s in shapes], worth))

    def _best(
        self,
        base: dict[str, Any],
        shapes: list[dict[str, Any]],
        worth: float,
        delays: Sequence[Delays] | None = None,
    ) -> dict[str, Any]:
        """The delays on the simplest dictionary, then the dictionary, and then the delays on that."""

        def with_best_delays(model: dict[str, Any], choices: Sequence[Delays]) -> dict[str, Any]:
            return self._first_good(({**model, "delays": each} for each in choices), _WORTH)

        simplest = with_best_delays({**base, **shapes[0]}, delays or self.settings.delays)
        chosen = simplest["model"]["delays"]
        richer = ({**base, **shape, "delays": chosen} for shape in shapes[1:])
        best = self._first_good([simplest["model"], *richer], worth)
        fewer = self.settings.delays[: self.settings.delays.index(chosen) + 1]
        return best if best is simplest else with_best_delays(best["model"], fewer)

    def _first_good(self, candidates: Iterable[dict[str, Any]], worth: float) -> dict[str, Any]:
        """The best trial, where a later one must bring the error below `worth` times that of an earlier."""
        best = None
        for trial in filter(None, map(self._trial, candidates)):
            if best is None or (best["error"] > _EXACT and trial["error"] < worth * best["error"]):
                best = trial
        if best is None:
            raise DataError(
                "No candidate suits these logs: each has lags too long for the episodes, or too many "
                "observables. Put 0 first in search.delays and 1 first in search.degrees."
            )
        return best

    def _chosen(self, trial: dict[str, Any]) -> dict[str, Any]:
        return {**trial["model"], "fit": {"ridge": trial["ridge"], "horizon": self.horizon}}

    def _trial(self, candidate: dict[str, Any]) -> dict[str, Any] | None:
        """Its ridge and its error. None if the data is too little for it."""
        if earlier := [trial for trial in self.tried if trial["model"] == candidate]:
            return earlier[0]
        lag = _longest_lag(candidate["delays"])
        rows = int((self.train.lengths - 1 - lag).clamp(min=0).sum())
        if lag and (
            2 * rows < len(self.train.x)
            or self.validation.too_short(lag + self.horizon) == len(self.validation)
        ):
            return None
        if self._nonlinear_size(candidate) > min(_MOST_OBSERVABLES, rows / _ROWS_EACH):
            return None
        with seeded(self.seed, f"model {_name(candidate)}"), warnings.catch_warnings():
            warnings.simplefilter("ignore", KoopnetWarning)  # the chosen one is fitted again, aloud
            model = ModelSettings(**candidate).build("candidate", self.train.signature)
            model.fit(self.train, self.validation, **{"ridge": _RIDGES, "horizon": self.horizon})
        error = validation_error(model, self.validation, self.horizon, robust=True)
        facts = {"ridge": model.info["fit"]["ridge"], "mode": model.mode, "error": error}
        self.tried.append({"model": candidate, **facts})
        return self.tried[-1]

    def _nonlinear_size(self, candidate: dict[str, Any]) -> int:
        """About how many observables it has beyond the linear ones."""
        signature, (degree, fourier) = self.train.signature, _shape(candidate)
        size = signature.layout.size + len(signature.inputs) * (candidate["type"] == "structured")
        return math.comb(size + degree, degree) - size - 1 + fourier


def _thinned(data: Trajectories, rows: int, horizon: int) -> Trajectories:
    """About these many rows: the start of each episode, or whole episodes if those would be too short."""
    if (share := rows / len(data.x)) >= 1:
        return data
    kept = [(x[: (n := math.ceil(share * len(u))) + 1], u[:n]) for x, u in data]
    if int(data.lengths.median()) * share < 4 * horizon:
        kept = list(data)[:: math.ceil(1 / share)]
    return Trajectories.from_episodes(data.signature, kept)


def _longest_lag(delays: Delays) -> int:
    return max(delays, default=0) if isinstance(delays, list) else delays


def _name(candidate: dict[str, Any]) -> str:
    """Its name in a run if it is chosen, so that it draws the same random features there."""
    if candidate["type"] == "koopman":
        return "edmd"
    return "structured" if candidate.get("symmetric", True) else "asymmetric"


def _shape(candidate: dict[str, Any]) -> tuple[int, int]:
    """The degree, and the number of Fourier features."""
    shape = candidate.get("observables", candidate)
    shape = shape.get("parts", [shape])[-1]
    return shape.get("degree", 1), shape.get("fourier", shape.get("count", 0))


def summary(candidate: dict[str, Any]) -> str:
    """A chosen candidate in words."""
    if candidate["type"] == "sparse":
        words = [f"{kind} delays {n}" for kind in ("state", "input") if (n := candidate[f"{kind}_delays"])]
        words += ["actuator lag"] * candidate["actuator_lag"] + ["no symmetry"] * (not candidate["symmetric"])
        return ", ".join(words + ["midpoint rule"] * candidate["midpoint"]) or "no delays"
    degree, fourier = _shape(candidate)
    words = [f"degree {degree}", *([f"{fourier} Fourier features"] if fourier else [])]
    words += [f"delays {candidate['delays']}" if candidate["delays"] else "no delays"]
    return ", ".join([*words, f"ridge {candidate['fit']['ridge']:g}"])
