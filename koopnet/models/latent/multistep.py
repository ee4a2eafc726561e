"""A linear system, and a linear encoder of its start, that predict best over a fixed horizon."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_STABLE = 0.998


class Predictor(NamedTuple):
    """y_(k+1) = C (v_k + B u_k) and v_(k+1) = A (v_k + B u_k), from v_0 = E s."""

    A: Tensor
    B: Tensor
    C: Tensor
    E: Tensor

    def responses(self, horizon: int) -> tuple[Tensor, Tensor]:
        """The maps to (y_1, ..., y_H) from v_0, and from (u_0, ..., u_(H-1))."""
        (p, m), free, power = (len(self.C), self.B.shape[1]), self.C, self.A
        while len(free) < horizon * p:
            free, power = torch.cat([free, free @ power]), power @ power
        free = free[: horizon * p]
        impulse = torch.cat([(free @ self.B).view(horizon, p, m), free.new_zeros(1, p, m)])
        ages = torch.arange(horizon)[:, None] - torch.arange(horizon)
        forced = impulse[torch.where(ages < 0, horizon, ages)]
        return free, forced.transpose(1, 2).reshape(horizon * p, horizon * m)

    def errors(self, s: Tensor, u: Tensor, y: Tensor) -> Tensor:
        """y less its prediction, for rows of starts, of flattened inputs and of flattened outputs."""
        free, forced = self.responses(y.shape[1] // len(self.C))
        return y - s @ self.E.T @ free.T - u @ forced.T


class MultiStepFit:
    """The squared error over all windows, kept as a triangular factor whose size does not depend on theirs.

    Args:
        windows: The whitened starts (N, a), and the inputs (N, H m) and outputs (N, H p) that follow them.
        horizon: H.
    """

    def __init__(self, windows: Sequence[Tensor], horizon: int) -> None:
        s, u, y = windows
        self.horizon, self._starts, sizes = horizon, s.shape[1], [s.shape[1], u.shape[1], y.shape[1]]
        ridge = 1e-5 * torch.eye(sum(sizes[:2]), sum(sizes)).to(s)
        factor = torch.linalg.qr(torch.cat([torch.cat([s, u, y], 1) / len(s) ** 0.5, ridge]), mode="r")[1]
        self._s, self._u, self._y = factor.split(sizes, 1)

    def subspace(self, order: int) -> Predictor:
        """A and C from the directions of the future that the starts predict best. B and E are zero."""
        known = self._starts + self._u.shape[1]
        regressors = torch.cat([self._s, self._u], 1)[:known]
        ridge = 1e-7 * torch.eye(known).to(regressors)
        weights = torch.linalg.solve(regressors.T @ regressors + ridge, regressors.T @ self._y[:known])
        directions, sizes, _ = torch.linalg.svd(weights[: self._starts].T, full_matrices=False)
        p, m = (block.shape[1] // self.horizon for block in (self._y, self._u))
        free = torch.nn.functional.pad(directions * sizes.sqrt(), (0, order))[:, :order]
        A = torch.linalg.pinv(free[:-p], rtol=1e-6) @ free[p:]
        A = A / torch.linalg.eigvals(A).abs().max().div(1 + 3 / self.horizon).clamp(min=1)
        return Predictor(A, A.new_zeros(order, m), free[:p], A.new_zeros(order, self._starts))

    def _projected(self, predictor: Predictor) -> tuple[Tensor, Tensor]:
        """The squared error with the best encoder, and that encoder on the orthogonalised starts."""
        free, forced = predictor.responses(self.horizon)
        left = self._y - self._u @ forced.T
        with torch.no_grad():  # the error is stationary in it
            gram = free.T @ free
            gram += 1e-10 * (gram.trace() + 1) * torch.eye(len(gram)).to(gram)
            encoder = torch.linalg.solve_ex(gram, free.T @ left[: self._starts].T).result
        explained = left[: self._starts] - (free @ encoder).T
        return explained.square().sum() + left[self._starts :].square().sum(), encoder

    def improved(self, start: Predictor, steps: int, stable: bool = False) -> Predictor:
        """After L-BFGS on A and B, with E eliminated (variable projection). `stable` penalises growth."""
        changes = [torch.zeros(own.shape, dtype=own.dtype, requires_grad=True) for own in start[:2]]
        optimiser = torch.optim.LBFGS(changes, max_iter=steps, history_size=30, line_search_fn="strong_wolfe")
        best, least = start, torch.inf

        def cost() -> Tensor:
            nonlocal best, least
            optimiser.zero_grad()
            trial = start._replace(A=start.A + changes[0] / self.horizon, B=start.B + changes[1] / 10)
            value = (self._projected(trial)[0] + 1e-14).log()
            if not value.isfinite():
                return value.new_tensor(1e3)
            if stable:
                value = value + 1e4 * (torch.linalg.eigvals(trial.A).abs() - _STABLE).relu().square().sum()
            if value < least:
                best, least = Predictor(*(own.detach() for own in trial)), value.item()
            value.backward()
            for change in changes:
                change.grad = None if change.grad is None else change.grad.nan_to_num(0, 0, 0)
            return value.detach()

        with torch.enable_grad():
            optimiser.step(cost)
        encoder = torch.linalg.solve_triangular(
            self._s[: self._starts], self._projected(best)[1].T, upper=True
        )
        return best._replace(E=encoder.T)
