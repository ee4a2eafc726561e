"""Corrections to a fitted Koopman model: for measurement noise, and for instability."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import check_positive
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError, SolverError
from koopnet.models.base import Model
from koopnet.models.families.delays import DelayModel
from koopnet.models.families.koopman.model import KoopmanModel
from koopnet.models.fitting.least_squares import LeastSquares
from koopnet.models.fitting.transitions import transitions

Fitted = TypeVar("Fitted", bound=Model)

_CHUNK = 4096
_NEWTON_STEPS = 60


def require_koopman(model: object, purpose: str) -> KoopmanModel:
    """The square Koopman model that this is, or that it gives delays to."""
    found = model.model if isinstance(model, DelayModel) else model
    if not isinstance(found, KoopmanModel):
        raise ArgumentError(
            f"{purpose} needs a KoopmanModel or an LTIModel; got {type(found).__name__}. `koopnet fit` saves "
            "one as edmd.safetensors."
        )
    return found


def _ridge(model: KoopmanModel) -> float:
    return model.info.get("fit", {}).get("ridge", 0.0)


def _changed(model: Fitted, correction: str, value: object) -> Fitted:
    for outdated in ("validation", "intervals"):
        model.info.pop(outdated, None)
    model.info.setdefault("fit", {})[correction] = value
    return model


@torch.no_grad()
def debias(model: Fitted, train: Trajectories) -> Fitted:
    """Refit, in place, without the bias towards zero that measurement noise gives least squares.

    The sample before each transition serves as its instrument (two-stage least squares). That needs no
    knowledge of the noise's size, only that it is independent from one sample to the next and of the
    inputs. It is consistent for observables that are linear in the state, and approximate for others.
    """
    if getattr(model, "delays", 0):
        raise ArgumentError(
            "debias cannot use a sample as an instrument if it is also a delay. Leave one out."
        )
    own = require_koopman(model, "debias")
    own.check_data(train)
    _debias(own, train)
    return _changed(model, "debiased", True)


def _debias(model: KoopmanModel, train: Trajectories) -> None:
    def rows(starts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, u, _ = train.cut(starts, 2)
        before, now, after = model.lift((x * model.layout.signs(x[:, 1:2])).to(model.K)).unbind(1)
        earlier, held = u.to(model.K).unbind(1)
        return (
            torch.cat([model._fitted_regressors(before, held), earlier], -1),
            model._fitted_regressors(now, held),
            after - now,
        )

    (p, d), chunks = model.K.shape, train.starts(2).split(_CHUNK)
    first, second = LeastSquares(d + len(model.signature.inputs), d), LeastSquares(d, p)
    for instruments, regressors, _ in map(rows, chunks):
        first.add(instruments, regressors)
    projection = first.solve().to(model.K)
    for instruments, _, increments in map(rows, chunks):
        second.add(instruments @ projection.T, increments)
    model.set_increment(second.solve(_ridge(model)))


@torch.no_grad()
def bound_radius(model: Fitted, train: Trajectories, radius: float = 1.0) -> Fitted:
    """Change A, in place, so that no eigenvalue exceeds `radius` in size, and refit the input terms.

    Newton steps seek the change that moves one-step predictions least, relative to their errors, and
    clipping the Schur form then makes the bound certain.
    It bounds the unforced, lifted-once prediction. A radius below 1 also makes a constant observable decay.
    """
    check_positive(radius, "radius")
    if model.layout.angles:
        raise ArgumentError("bound_radius would make a step depend on an angle's turns. Use a larger ridge.")
    own = require_koopman(model, "bound_radius")
    model.check_data(train)
    _bound(own, model.line.over(train) if isinstance(model, DelayModel) else train, radius)
    return _changed(model, "radius", radius)


def _bound(model: KoopmanModel, train: Trajectories, radius: float) -> None:
    (p, d), original = model.K.shape, model.A.detach().cpu().double().numpy().copy()
    if np.abs(np.linalg.eigvals(original)).max() > radius:
        basis, noise = _covariance_factors(model, train)
        white = _descend(np.linalg.solve(basis, original @ basis), np.linalg.solve(basis, noise), radius)
        model.K[:, :p] = torch.from_numpy(_clip(white, basis, radius))
        if d > p:
            problem = LeastSquares(d - p, p)
            for x, u, following in transitions(train):
                z = model.lift(x.to(model.K))
                problem.add(model.regressors(z, u.to(z))[:, p:], model.lift(following.to(z)) - z @ model.A.T)
            model.K[:, p:] = problem.solve(_ridge(model))


def _covariance_factors(model: KoopmanModel, train: Trajectories) -> tuple[np.ndarray, np.ndarray]:
    """Cholesky factors of the second moments of z, and of the model's one-step errors."""
    lifted, errors = np.zeros((2, len(model.K), len(model.K)))
    for x, u, following in transitions(train):
        z = model.lift(x.to(model.K))
        error = model.lift(following.to(z)) - model.regressors(z, u.to(z)) @ model.K.T
        lifted += (z.T @ z).cpu().numpy()
        errors += (error.T @ error).cpu().numpy()
    lifted += np.diag(np.where(lifted.diagonal() > 0, 1e-8 * lifted.diagonal(), 1.0))
    return np.linalg.cholesky(lifted), np.linalg.cholesky(
        errors + 1e-10 * lifted + 1e-8 * np.diag(errors.diagonal())
    )


def _descend(matrix: np.ndarray, noise: np.ndarray, radius: float) -> np.ndarray:
    """Steps, least in units of `noise`, that bring each eigenvalue's linearised size half way in."""
    from scipy.optimize import nnls

    for _ in range(_NEWTON_STEPS):
        values, right = np.linalg.eig(matrix)
        excess = np.abs(values) - radius
        if excess.max() < 1e-9:
            break
        near = (values.imag >= 0) & (excess > -0.5 * radius)
        left = (np.linalg.pinv(right) * np.exp(-1j * np.angle(values))[:, None])[near] @ noise
        right, lengths = right.T[near], np.linalg.norm(left, axis=1)
        left, wanted = left / lengths[:, None], np.where(excess > 0, excess / 2, excess)[near] / lengths
        gram = (
            (left @ left.T) * (right @ right.T) + (left @ left.conj().T) * (right @ right.conj().T)
        ).real / 2
        factor = np.linalg.cholesky(gram + 1e-6 * np.eye(len(gram)))
        weights, _ = nnls(factor.T, np.linalg.solve(factor, wanted), maxiter=30 * len(gram))
        matrix = matrix - noise @ ((left.T * weights) @ right).real
    return matrix


def _clip(white: np.ndarray, basis: np.ndarray, radius: float) -> np.ndarray:
    """A in the model's coordinates, with what is left outside the circle pulled straight onto it."""
    from scipy.linalg import schur

    matrix = np.linalg.solve(basis.T, (basis @ white).T).T
    form, rotation = schur(white)
    frame = basis @ rotation
    edges = [0, *(i + 1 for i in range(len(form) - 1) if form[i + 1, i] == 0), len(form)]
    for margin in 10.0 ** np.arange(-13, 0):  # rounding spreads clustered eigenvalues, so verify and retreat
        change = np.zeros_like(form)
        for block in map(slice, edges, edges[1:]):
            size = np.abs(np.linalg.eigvals(form[block, block])).max()
            if size > radius * (1 - margin):
                change[block, block] = (radius * (1 - margin) / size - 1) * form[block, block]
        bounded = matrix + np.linalg.solve(frame.T, (frame @ change).T).T
        if np.abs(np.linalg.eigvals(bounded)).max() <= radius:
            return bounded
    raise SolverError("The eigenvalues of A are too sensitive to bound. Fit with a larger ridge first.")
