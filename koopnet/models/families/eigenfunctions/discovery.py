"""Sparse Koopman eigenfunctions, from trajectories and a dictionary."""

import cmath
from numbers import Complex

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import check_positive
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError, DataError, SolverError
from koopnet.models.families.eigenfunctions.drift import Drift, spread
from koopnet.models.families.eigenfunctions.model import Eigenfunctions, check_data, generator_of
from koopnet.models.families.eigenfunctions.sparse import Quotient
from koopnet.models.fitting.least_squares import LeastSquares
from koopnet.observables import Observables

Candidate = tuple[complex, Tensor]
"""An eigenvalue, and coefficients (p,) that are complex if it is."""

_PROMISING = 10.0
_EXACT = 0.1  # of the tolerance
_INDEPENDENT = 0.02
_POINTS = 256


@torch.no_grad()
def discover(
    observables: Observables,
    train: Trajectories,
    validation: Trajectories,
    eigenvalue: complex | None = 0.0,
    *,
    tolerance: float = 0.02,
    horizon: int | None = None,
) -> Eigenfunctions:
    """Find the combinations of few observables that evolve as exp(λt), and hold on unseen data.

    A function of those already found, such as the square of an invariant, is left out. So is one that
    merely comes near, if another with its eigenvalue holds to within the noise. Inputs may act in the data if
    they vary independently of the state; their matrix is then fitted too.

    Args:
        observables: The dictionary. Of terms that are redundant together, the earlier are used.
        train: The data to search. Invariants need episodes on many levels, as each stays on one.
        validation: Other trajectories, on which each function must hold too.
        eigenvalue: λ, in continuous time. Zero finds invariants, and None searches for λ as well.
        tolerance: The largest `Eigenfunctions.drift` to accept.
        horizon: Steps per window. The default is a typical episode, up to 1,000.

    Raises:
        SolverError: The dictionary holds none.
    """
    check_data(observables, train, validation)
    check_positive(tolerance, "tolerance")
    if eigenvalue is not None and not (isinstance(eigenvalue, Complex) and cmath.isfinite(eigenvalue)):
        raise ArgumentError(f"eigenvalue must be a finite number, or None for any; got {eigenvalue!r}.")
    observables.calibrate(train.x)
    seen, unseen = Drift.on(train, horizon), Drift.on(validation, horizon)
    values, held_out = lift(observables, seen.x), lift(observables, unseen.x)

    def validated(rate: complex, xi: Tensor) -> float:
        return float(unseen.error(held_out.to(xi) @ xi, rate))

    def holding(rate: complex, problem: Quotient) -> list[Candidate]:
        def is_noise(xi: Tensor) -> bool:
            return seen.is_noise(values.to(xi) @ xi, rate)

        near, exact = [], []
        for xi in problem.sparse(tolerance * seen.motion, is_noise):
            own = _refined(seen, values.to(xi) @ xi, rate) if eigenvalue is None and rate else rate
            xi = _reweighted(seen, values, own, xi)
            if (drift := validated(own, xi)) <= tolerance:
                near.append((own, xi))
                if drift <= _EXACT * tolerance or seen.is_noise(values.to(xi) @ xi, own):
                    exact.append((own, xi))
        return exact or near

    rates = [0j, *_eigenvalues(seen, values, tolerance)] if eigenvalue is None else [complex(eigenvalue)]
    problems = [(rate, quotient(seen, values, rate)) for rate in rates]
    accepted = [candidate for pair in problems for candidate in holding(*pair)]
    if not accepted:
        rate, problem = min(problems, key=lambda pair: pair[1].least()[0])
        least, xi = problem.least()
        wanted = "" if eigenvalue is None else f" with eigenvalue {eigenvalue:g}"
        raise SolverError(
            f"These {len(xi)} observables hold no eigenfunction{wanted}: the best drifts by "
            f"{least / seen.motion:.2g} on the training data and {validated(rate, xi):.2g} on the validation "
            f"data, and the tolerance is {tolerance:g}. Add terms, or episodes from more varied starts; "
            "raise the tolerance if the data is noisy; or learn an invariant with an encoder, by "
            "koopnet.training.learn_invariant."
        )
    found = _independent(accepted, observables, train)
    found.info["validation_drift"] = found.drift(validation, horizon)
    return found.fit_inputs(train) if train.u.any() else found


def lift(observables: Observables, x: Tensor) -> Tensor:
    """The observables (W, T + 1, p) of windows, checked."""
    values = observables(x)
    if not values.isfinite().all():
        name = observables.names[int((~values.isfinite()).nonzero()[0, -1])]
        raise DataError(
            f'The observable "{name}" is infinite or NaN on the data. Leave it, or those rows, out.'
        )
    if values.shape[0] * (values.shape[1] - 1) <= values.shape[2]:
        raise DataError(
            f"{values.shape[0] * (values.shape[1] - 1)} steps cannot tell {values.shape[2]} observables "
            "apart. Give more data, or fewer observables."
        )
    return values


def quotient(measure: Drift, values: Tensor, eigenvalue: complex, weights: Tensor | None = None) -> Quotient:
    """The drift of any combination of values (W, T + 1, p), times `measure.motion`."""
    size = values.flatten(0, 1).norm(dim=0)
    return Quotient(measure.residuals(values, eigenvalue, weights), spread(values), size)


def _reweighted(measure: Drift, values: Tensor, rate: complex, xi: Tensor) -> Tensor:
    """The same terms fitted again, trusting the samples less where the function is noisy, as near a pole."""
    used, weights = xi != 0, measure.weights(values.to(xi) @ xi, rate)
    return xi.masked_scatter(used, quotient(measure, values[..., used], rate, weights).least()[1])


def _eigenvalues(measure: Drift, values: Tensor, tolerance: float) -> list[complex]:
    """The non-zero eigenvalues of a one-step linear fit that survive refinement on whole windows."""
    size, span = values.shape[-1], float(measure.times[-1])
    fit = LeastSquares(size + measure.forcing.shape[-1], size)
    fit.add(torch.cat([values[:, :-1], measure.forcing], -1).flatten(0, 1), values[:, 1:].flatten(0, 1))
    factors, vectors = torch.linalg.eig(fit.solve()[:, :size].T)
    found = [0j]
    for factor, xi in zip(factors.tolist(), vectors.T, strict=True):
        if factor.imag < 0 or abs(factor) < 1e-3 or (factor.real < 0 and not factor.imag):
            continue
        rate, xi = cmath.log(factor) / measure.dt, xi if factor.imag else xi.real
        if measure.error(values.to(xi) @ xi, rate) > max(0.5, _PROMISING * tolerance):
            continue
        for _ in range(2):
            xi = quotient(measure, values, rate).least()[1]
            rate = _refined(measure, values.to(xi) @ xi, rate)
        if all(abs(rate - other) * span > tolerance * measure.motion for other in found):
            found.append(rate)
    return found[1:]


def _refined(measure: Drift, series: Tensor, rate: complex) -> complex:
    """The eigenvalue near `rate` that fits one function (W, T + 1) best. A real one stays real."""
    from scipy.optimize import least_squares

    span, column = float(measure.times[-1]), series.unsqueeze(-1) / series.norm()

    def residuals(change: np.ndarray) -> np.ndarray:
        rows = measure.residuals(column, rate + complex(*change) / span)
        return (torch.view_as_real(rows) if rows.is_complex() else rows).flatten().numpy()

    change = least_squares(residuals, np.zeros(2 if rate.imag else 1), method="lm", max_nfev=30).x
    return rate + complex(*change) / span


def _independent(candidates: list[Candidate], observables: Observables, data: Trajectories) -> Eigenfunctions:
    """The candidates, simplest first, whose gradients leave the span of those before them."""

    def build(chosen: list[Candidate]) -> Eigenfunctions:
        rows = [row for rate, xi in chosen for row in ((xi.real, xi.imag) if rate.imag else (xi,))]
        return Eigenfunctions(
            data.signature, observables, torch.stack(rows), generator_of([c[0] for c in chosen])
        )

    def complexity(candidate: Candidate) -> tuple[int, int]:
        used = candidate[1].nonzero()
        return int(used.max()), len(used)

    points = data.x[:: max(1, len(data.x) // _POINTS)]
    deviations = torch.linalg.qr(data.x - data.x.mean(0), mode="r").R.T
    kept, *others = ([candidate] for candidate in sorted(candidates, key=complexity))
    for extra in others:
        gradients = build(kept + extra).linearise(points)[1] @ deviations
        gradients = torch.nn.functional.normalize(gradients.nan_to_num(0.0, 0.0, 0.0), dim=-1, eps=1e-300)
        rank = torch.linalg.matrix_rank(gradients, atol=_INDEPENDENT).median()
        if rank > torch.linalg.matrix_rank(gradients[:, : len(build(kept))], atol=_INDEPENDENT).median():
            kept += extra
    return build(kept)
