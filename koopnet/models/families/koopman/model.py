"""Linear and bilinear Koopman models."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from koopnet._batches import join, outer
from koopnet._distributed import team
from koopnet._registry import register
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError, warn
from koopnet.geometry import Signature
from koopnet.models.base import Lifted, Model
from koopnet.models.delay_line import DelayLine
from koopnet.models.families.koopman.rollout import linear_rollout
from koopnet.models.fitting.conditioning import whitened
from koopnet.models.fitting.least_squares import Chunk, LeastSquares
from koopnet.models.fitting.ridges import choose_ridge, ridges_of
from koopnet.models.fitting.scoring import choose_mode, scoring_windows
from koopnet.models.fitting.transitions import (
    Excitation,
    distribute,
    neighbours,
    require_transitions,
    samples,
    starts_on_both_sides,
    warn_if_wrapped,
)
from koopnet.observables import Observables


class StateSpace(NamedTuple):
    """z⁺ = A z + B u and x = C z + D u, every `dt`: the arguments of python-control's `ss`."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dt: float


@register("koopman")
class KoopmanModel(Model):
    """z⁺ = A z + B u, plus Σ u_i N_i z if bilinear, with x = C z.

    The lifted state z is x followed by those observables that are not themselves components of x. An angle
    adds its sine and cosine, and z⁺ - z depends on it through observables alone. Rows of time delays are not
    fitted: they are the exact shift.

    Args:
        signature: The state layout, input names and step.
        observables: The dictionary.
        bilinear: Whether inputs also multiply z.
        mode: "once" lifts the start alone; "relift" lifts each predicted state.

    Attributes:
        names: One name per component of z.
        K: [A B N_1 ... N_m], the only parameter beside the dictionary's.
    """

    modes = ("relift", "once")
    mutable_arguments: tuple[str, ...] = ("mode",)

    def __init__(
        self, signature: Signature, observables: Observables, bilinear: bool = False, mode: str = "relift"
    ) -> None:
        super().__init__(signature)
        if not isinstance(observables, Observables) or observables.layout != self.layout:
            raise ArgumentError("observables must be an Observables built on the signature's state layout.")
        self.observables, self.bilinear, self.mode = observables, bilinear, self.resolve_mode(mode)
        extra = [i for i, name in enumerate(observables.names) if name not in self.layout.labels]
        runs = ([i for _, i in run] for _, run in groupby(enumerate(extra), lambda pair: pair[1] - pair[0]))
        self._extra = [slice(run[0], run[-1] + 1) for run in runs]
        self.names = (*self.layout.labels, *(observables.names[i] for i in extra))
        self._periodic = [
            (function, i)
            for function in ("sin", "cos")
            for i in self.layout.angles
            if f"{function}({self.layout.labels[i]})" not in self.names
        ]
        self.names += tuple(f"{function}({self.layout.labels[i]})" for function, i in self._periodic)
        p, m = len(self.names), len(signature.inputs)
        self.K = nn.Parameter(torch.eye(p, p + m + bilinear * m * p, dtype=torch.float64))

    @property
    def A(self) -> Tensor:
        """Shape (p, p)."""
        return self.K[:, : len(self.names)]

    @property
    def B(self) -> Tensor:
        """Shape (p, m)."""
        return self.K[:, len(self.names) : len(self.names) + len(self.signature.inputs)]

    @property
    def N(self) -> Tensor:
        """Shape (m, p, p). Zero for a linear model."""
        p, m = self.B.shape
        return (
            self.K[:, p + m :].reshape(p, m, p).transpose(0, 1)
            if self.bilinear
            else self.K.new_zeros(m, p, p)
        )

    @property
    def C(self) -> Tensor:
        """[I 0], shape (n, p)."""
        return torch.eye(self.layout.size, len(self.names)).to(self._like)

    def state_space(self) -> StateSpace:
        """NumPy copies of a linear model's matrices, for `control.ss(*model.state_space())`."""
        if self.bilinear:
            raise ArgumentError(
                "A bilinear model has no constant state-space form. Use its A, B and N, or fit a linear one."
            )
        A, B, C = (matrix.detach().cpu().numpy().copy() for matrix in (self.A, self.B, self.C))
        return StateSpace(A, B, C, np.zeros((len(C), B.shape[1]), C.dtype), self.dt)

    def lift(self, x: Tensor) -> Tensor:
        """z, shape (..., p), of states (..., n)."""
        values = self.observables(x)
        if values.shape != (*x.shape[:-1], len(self.observables.names)):
            raise ArgumentError(
                f"{type(self.observables).__name__} names {len(self.observables.names)} observables but "
                f"returned shape {tuple(values.shape)} for states of shape {tuple(x.shape)}."
            )
        periodic = (getattr(torch, function)(x[..., i : i + 1]) for function, i in self._periodic)
        return join([x, *(values[..., run] for run in self._extra), *periodic])

    def lifted(self) -> Lifted:
        return Lifted(self.A, self.B, self.N if self.bilinear else None, self.names)

    def lift_state(self, s: Tensor) -> Tensor:
        return self.lift(s)

    def _has_initial_weights(self) -> bool:
        return torch.equal(self.K, torch.eye(*self.K.shape).to(self.K))

    def regressors(self, z: Tensor, u: Tensor) -> Tensor:
        """What `K` multiplies: (z, u), and then u ⊗ z if bilinear."""
        return join([z, u, outer(u, z)] if self.bilinear else [z, u])

    def _fitted_regressors(self, z: Tensor, u: Tensor) -> Tensor:
        """`regressors` for a fit of z⁺ - z, with the angles themselves set to zero."""
        angles = self.layout.angles
        return self.regressors(z.index_fill(-1, torch.tensor(angles, device=z.device), 0) if angles else z, u)

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        z, rows = self.lift(x), self.K[: self.layout.size]
        (n, p), m = (self.layout.size, z.shape[-1]), u.shape[-1]
        following = join([z, u]) @ rows[:, : p + m].T
        if self.bilinear:  # N_i z has n entries, where u_i z would have p
            coupled = (z @ rows[:, p + m :].reshape(n * m, p).T).unflatten(-1, (n, m))
            following = following + (coupled * u.unsqueeze(-2)).sum(-1)
        return following

    def forward(self, x0: Tensor, u: Tensor, mode: str | None = None) -> Tensor:
        if self.resolve_mode(mode) == "relift":
            return super().forward(x0, u, mode)
        signs = self.layout.signs(x0)
        x0, n = x0 * signs, self.layout.size
        z = self.lift(x0)
        if self.bilinear:
            transposed, states = self.K.T, [x0]
            for held in u.unbind(-2):
                z = self.regressors(z, held) @ transposed
                states.append(z[..., :n])
            path = torch.stack(states, -2)
        else:
            path = torch.cat([x0.unsqueeze(-2), linear_rollout(self.K, z, u, n)], -2)
        return self.layout.project(path) * signs.unsqueeze(-2)

    def least_squares(self, train: Trajectories) -> LeastSquares:
        """The one-step regression of z⁺ - z on the regressors, so a ridge pulls towards holding still."""
        _, shares = distribute(train, team())
        both_sides = starts_on_both_sides(train)
        return self._regress(self._rows(piece, rows, both_sides) for piece, rows in shares)

    @torch.no_grad()
    def _regress(self, shares: Iterable[Iterable[Chunk]]) -> LeastSquares:
        problem = LeastSquares.of_shares(self.K.shape[1], self.K.shape[0], shares, team())
        require_transitions(problem.rows)
        return problem

    def _rows(self, data: Trajectories, rows: slice, both_sides: bool) -> Iterator[Chunk]:
        lifted = neighbours(data, lambda x: self.lift(x.to(self._like)), both_sides, rows)
        for z, u, following, paired in lifted:
            unpaired = (~paired).nonzero()[:, 0]
            count = len(z) - len(unpaired)
            if len(unpaired) > count / 8:
                z, u, following, unpaired = z[paired], u[paired], following[paired], unpaired[:0]
            # A row of zeros adds nothing, and costs less than closing up the rows around it.
            regressors, increments = self._fitted_regressors(z, u), following - z
            yield Chunk(regressors.index_fill_(0, unpaired, 0), increments.index_fill_(0, unpaired, 0), count)

    def _read(self, train: Trajectories | Iterable[Trajectories]) -> tuple[LeastSquares, int]:
        """One pass over the data: its regression, and how many of its episodes hold no step."""
        processes, excitation, too_short = team(), Excitation(self.signature), 0
        first, shares = distribute(train, processes)
        self.check_data(first)
        warn_if_wrapped(first)
        self.info, both_sides = {}, starts_on_both_sides(first)
        self.observables.calibrate(first.x.to(self._like))
        self.observables.load_state_dict(processes.agree(self.observables.state_dict()))

        def surveyed(piece: Trajectories, rows: slice) -> Iterator[Chunk]:
            nonlocal too_short
            self.check_data(piece)
            too_short += 0 if rows.start else piece.too_short(1)
            for x, u in samples(piece, rows):
                self.note_range(x, u)
                excitation.add(x, u)
            return self._rows(piece, rows, both_sides)

        problem = self._regress(surveyed(*share) for share in shares)
        excitation.pool(processes)
        excitation.warn()
        boxes = [box for box in processes.gather(self.info.get("range")) if box]
        corners = {name: torch.cat([box[name] for box in boxes]) for name in boxes[0]}
        self.info["range"] = {name: torch.stack(rows.aminmax(dim=0)) for name, rows in corners.items()}
        return problem, sum(processes.gather(too_short))

    @torch.no_grad()
    def set_increment(self, weights: Tensor) -> None:
        """Set `K` from a solution of `least_squares`."""
        self.K.copy_(weights + torch.eye(*weights.shape).to(weights))
        if self.layout.of_kind("past"):
            delays, (n, p) = DelayLine(self.signature), (self.layout.size, len(self.names))
            identity = torch.eye(self.K.shape[1]).to(self.K)
            x, u = identity[:, :n], identity[:, p : p + len(self.signature.inputs)]
            taps = delays.shifted(delays.taps(x), delays.signals(x, u))
            self.K[:n] = delays.joined(self.K[: delays.plant.layout.size].T, taps).T

    def fit(
        self,
        train: Trajectories | Iterable[Trajectories],
        validation: Trajectories | None = None,
        *,
        ridge: float | Sequence[float] | None = None,
        horizon: int | None = None,
        mode: str | None = None,
    ) -> Self:
        """Fit in closed form. `info` then holds the rank and the ridge.

        Args:
            train: The data to fit. An iterable is read once, a piece at a time, so it may exceed memory.
                Its first piece should be typical: that one sets the dictionary's scales and centres.
            validation: Data on which rollout error chooses the ridge and the default mode.
            ridge: The penalty on scaled coefficients, or several to choose from. The default is 1e-2 to
                1e-14 with validation data, and 1e-12 without.
            horizon: The length of the validation rollouts. The default is up to 100 steps.
            mode: Choose the ridge for this mode, not for whichever does best.
        """
        self.check_data(validation)
        ridges = ridges_of(ridge, validation, horizon, mode)
        windows = None if validation is None else scoring_windows(validation, horizon)
        problem, too_short = self._read(train)
        facts = choose_ridge(self, problem, self.set_increment, ridges, windows, mode)
        self.info["fit"] = {**facts, "episodes_too_short": too_short}
        if windows is not None and choose_mode(self, windows) == math.inf:
            warn("The fitted model diverges on the validation data. Try a larger ridge or fewer observables.")
        return self

    @contextmanager
    def conditioned(self, train: Trajectories) -> Iterator[None]:
        self.check_data(train)
        with whitened(self, self.least_squares(train), torch.eye(*self.K.shape).to(self.K)):
            yield
        if self.layout.of_kind("past"):
            self.set_increment(self.K - torch.eye(*self.K.shape).to(self.K))
