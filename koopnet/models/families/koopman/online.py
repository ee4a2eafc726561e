"""Recursive least squares with forgetting, for a plant that changes."""

import torch
from torch import Tensor

from koopnet._arrays import Array, ArrayKind, check_finite, check_last_axis, check_positive
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError
from koopnet.models.families.koopman.model import KoopmanModel
from koopnet.models.families.koopman.refits import require_koopman
from koopnet.models.fitting.transitions import transitions


class OnlineFit:
    """Keeps a fitted model up to date, in place, as transitions arrive.

    Args:
        model: A fitted Koopman or LTI model.
        train: Data like that it was fitted to. It sets the scales, and the weight of the past at the start.
        forgetting: Each transition multiplies the weight of all before it by this, so about
            1 / (1 - forgetting) are remembered. 1 forgets nothing.
        ridge: Holds the model still in directions that recent data does not excite. Without it, plain
            recursive least squares winds up while the plant rests, and then jumps.
    """

    def __init__(
        self, model: KoopmanModel, train: Trajectories, forgetting: float = 0.99, ridge: float = 1e-10
    ) -> None:
        if require_koopman(model, "OnlineFit") is not model:
            raise ArgumentError(
                "OnlineFit takes single transitions, so no model with delays. Fit one without."
            )
        check_positive(ridge, "ridge")
        if not 0 < forgetting <= 1:
            raise ArgumentError(f"forgetting must be above 0 and at most 1, such as 0.99; got {forgetting}.")
        model.check_data(train)
        self.model, self.forgetting = model, forgetting
        count, size = len(train.starts(1)), model.K.shape[1]
        self._gram = model.K.new_zeros(size, size, dtype=torch.float64)
        for chunk in transitions(train):
            regressors, _ = self._rows(*chunk)
            self._gram += regressors.T @ regressors
        if forgetting < 1:
            self._gram *= min(1.0, 1 / (1 - forgetting) / count)
        self._floor = torch.diag(torch.where(self._gram.diagonal() > 0, ridge * self._gram.diagonal(), 1.0))

    @torch.no_grad()
    def _rows(self, x: Tensor, u: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
        x, u, following = (value.to(self.model.K) for value in (x, u, following))
        z = self.model.lift(x)
        errors = self.model.lift(following) - self.model.regressors(z, u) @ self.model.K.T
        return self.model._fitted_regressors(z, u).double(), errors.double()

    @torch.no_grad()
    def update(self, x: Array, u: Array, following: Array) -> None:
        """Learn from a state (n,), its input (m,) and the next state; or from rows of them, oldest first."""
        model, layout, kind = self.model, self.model.layout, ArrayKind.of(x, u, following)
        rows = []
        for value, name in ((x, "x"), (u, "u"), (following, "following")):
            value = kind.tensor(value, name)
            check_last_axis(value, name, model.signature.inputs if name == "u" else layout.labels)
            check_finite(value, name)
            if name != "u":
                layout.check_rotations(value, name)
            rows.append(torch.atleast_2d(value))
        x, u, following = rows
        if x.ndim != 2 or not x.shape[:-1] == u.shape[:-1] == following.shape[:-1]:
            raise ArgumentError(
                f"x, u and following need as many rows each; got {[tuple(r.shape) for r in rows]}."
            )
        x = x * layout.signs(x)
        regressors, errors = self._rows(x, u, layout.continuous(torch.stack([x, following], 1))[:, 1])
        weighted = regressors * self.forgetting ** torch.arange(len(x) - 1, -1, -1).to(regressors)[:, None]
        gram = self.forgetting ** len(x) * self._gram + weighted.T @ regressors
        factor, failed = torch.linalg.cholesky_ex(gram + self._floor)
        change = errors.T @ torch.cholesky_solve(weighted.T, factor).T
        if failed or not change.isfinite().all():
            raise ArgumentError(
                "This transition is too far outside the training data to learn from, and the model is "
                "unchanged. Check its units, or raise ridge."
            )
        self._gram = gram
        model.K.add_(change.to(model.K))
        if "range" in model.info:
            model.note_range(x, u)
