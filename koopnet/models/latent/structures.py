"""Ways to enlarge a system without changing what it predicts, and which of its parameters are free."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from koopnet.models.latent.segments import Segments
from koopnet.models.latent.subspace import kalman_gain, regression, spectral_radius, stabilised
from koopnet.models.latent.system import LatentSystem

_DENSE = 12
_STEEP = 10.0


def samples(system: LatentSystem, segments: Segments) -> tuple[np.ndarray, np.ndarray]:
    """The regressors (N, ·) and the measured outputs (N, p) at the scored steps of a run."""
    scored = segments.scored[..., 0] > 0
    return segments.run(system).regressors[scored], segments.y[scored]


def _root(covariance: np.ndarray) -> np.ndarray:
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, 1e-10 * variances[-1] + 1e-20)) @ directions.T


def _coordinates(A: np.ndarray, covariance: np.ndarray, modal: bool) -> np.ndarray:
    """A basis in which the states are uncorrelated or, for a large A, in which A is block diagonal."""
    root = _root(covariance)
    if not modal or len(A) <= _DENSE:
        return root
    values, vectors = np.linalg.eig(np.linalg.solve(root, A @ root))
    if np.linalg.cond(vectors) > 1e4:
        return root
    upper = [(value, vector) for value, vector in zip(values, vectors.T, strict=True) if value.imag >= 0]
    modes = [np.c_[v.real, v.imag] if value.imag else v.real[:, None] for value, v in upper]
    inverse = np.split(np.linalg.inv(np.hstack(modes)), np.cumsum([mode.shape[1] for mode in modes])[:-1])
    return root @ np.hstack([mode @ _root(rows @ rows.T) for mode, rows in zip(modes, inverse, strict=True)])


def standardised(system: LatentSystem, segments: Segments, modal: bool = True) -> LatentSystem:
    """The same system with states of unit variance, and the observer's start fitted to them."""
    regressors, y = samples(system, segments)
    n, own = system.order, system.order - system.integrators
    z, u = regressors[:, :n], regressors[:, n : n + system.inputs]
    if not np.abs(z).max() < 1e12:
        return system
    offset = np.r_[z[:, :own].mean(0), np.zeros(n - own)]
    root = _coordinates(system.M[:own, :own], np.atleast_2d(np.cov(z[:, :own], rowvar=False)), modal)
    start = regression(np.c_[y, u, np.ones(len(y))], z, 1e-3)
    if system.integrators:  # they are the outputs themselves, and no other state depends on where they are
        reads = system.M[n:, own:n]
        start[:own] = regression(np.c_[y * (1 - reads.sum(1)), u, np.ones(len(y))], z[:, :own], 1e-3)
        start[own:] = np.pad(reads.T, ((0, 0), (0, system.inputs + 1)))
    return replace(system, E=start).transformed(block_diag(root, np.eye(n - own)), offset)


def freedom(
    system: LatentSystem, segments: Segments, bilinear: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """`Descent.scales` and `Descent.decay` for a standardised system."""
    n, width, own = system.order, system.W.shape[1], system.order - system.integrators
    run, inputs = segments.run(system), slice(n, width - 1)
    scored = segments.scored[1:, :, 0] > 0
    with np.errstate(all="ignore"):
        moves = np.sqrt(np.square(np.diff(run.regressors[..., :n], axis=0)[scored]).mean(0))
    moves = np.clip(np.nan_to_num(moves, nan=1.0), 1e-6, 1.0)
    M = np.r_[moves, np.ones(system.outputs)][:, None] * np.ones(system.M.shape)
    W, K = np.full(system.W.shape, 0.0 if bilinear else 3.0), np.ones(system.K.shape)
    K[:own] *= np.sqrt(np.square(system.K[:own]).mean(0)) + 0.01
    M[:, own:n], W[:, own:n] = 0, 0
    if own > _DENSE:  # any change to a block-diagonal A is one within its blocks, in other coordinates
        M[:own, :own] *= np.abs(system.M[:own, :own]) > 1e-9
    M[n:][system.M[n:, own:n].any(1)] = 0
    if bilinear:
        M[n:, width:] = 0
        M[:, width:] *= np.tile(np.arange(n) < own, system.inputs)
    if not system.feedthrough:
        reads = system.W[:, inputs].any(1)
        W[~reads, inputs], M[n:, inputs] = 0, 0
        M[n:, width:][:, reads if system.terms is None else np.r_[reads, False][system.terms].any(1)] = 0
    decay = np.zeros(M.shape)
    decay[:, width:] = 1.0
    scales = np.concatenate([M.ravel(), W.ravel(), K.ravel()])
    return scales, np.concatenate([decay.ravel(), np.full(W.size, 1.0), np.zeros(K.size)])


def with_gentle_observer(system: LatentSystem, segments: Segments) -> LatentSystem:
    """A linear system, standardised, whose observer starts without a transient that features could not bear.

    A linear model's Kalman gain can be huge, if some of its states do little but mimic a nonlinearity.
    """
    system, n = standardised(system, segments), system.order
    z = segments.run(system).regressors[..., : n - system.integrators]
    if np.abs(z[: len(segments.seen)]).max() < 2 * np.abs(z[len(z) // 2 :]).max():
        return system
    moves = np.square(np.diff(segments.y, axis=0)).mean()
    noise = np.r_[np.ones(n - system.integrators), np.full(system.integrators + system.outputs, 0.01 * moves)]
    gain = kalman_gain(system.M[:n, :n], system.M[n:, :n], np.diag(noise))
    return standardised(replace(system, K=gain), segments)


def _directions(system: LatentSystem, count: int, generator: np.random.Generator) -> np.ndarray:
    """Random unit rows of W. Without feedthrough, two in three leave out the input and so may feed ŷ."""
    n, own = system.order, system.order - system.integrators
    rows = generator.normal(size=(count, system.W.shape[1]))
    rows[:, own:n], rows[:, -1] = 0, 0
    if not system.feedthrough:
        rows[np.arange(count) % 3 != 2, n:] = 0
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _output_directions(system: LatentSystem) -> np.ndarray:
    """Unit rows of W along each output, or along its rate of change if it is integrated."""
    n, own = system.order, system.order - system.integrators
    rows = np.zeros((system.outputs, system.W.shape[1]))
    rows[:, :own] = system.M[n:, :own] + system.M[n:, own:n] @ system.M[own:n, :own]
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def with_units(system: LatentSystem, count: int, generator: np.random.Generator) -> LatentSystem:
    """With more tanh units, as yet unused. A third of them look along the outputs."""
    rows, along = _directions(system, count, generator), _output_directions(system)
    rows[::3] = along[np.arange(len(rows[::3])) % len(along)]
    rows[:, -1] = generator.uniform(-1.5, 1.5, count)
    rows *= generator.uniform(0.5, 1.5, (count, 1))
    if not system.features:  # dry friction is a steep function of a rate, and hard to reach from a gentle one
        n, own = system.order, system.order - system.integrators
        rates = system.M[own:n, : len(rows.T)][: count // 2].copy()
        rates[:, own:-1] = 0
        rows[1 : 2 * len(rates) : 2] = (
            _STEEP * rates / (np.linalg.norm(rates, axis=1, keepdims=True) + 1e-300)
        )
    return replace(system, M=np.pad(system.M, ((0, 0), (0, count))), W=np.vstack([system.W, rows]))


def cubic_terms(count: int) -> np.ndarray:
    """The monomials of degree 2 and 3 in `count` projections, as `LatentSystem.terms` lists them."""
    return np.array([term for term in combinations_with_replacement(range(count + 1), 3) if term[1] < count])


def product_terms(order: int, inputs: int) -> np.ndarray:
    """The products of each state with the first input, then with the second, and so on."""
    return np.array([(state, order + which) for which in range(inputs) for state in range(order)])


def with_monomials(
    system: LatentSystem, count: int, terms: np.ndarray, generator: np.random.Generator
) -> LatentSystem:
    """A linear system with monomials of `count` projections, the outputs first, as yet unused."""
    rows, along = _directions(system, count, generator), _output_directions(system)[:count]
    rows[: len(along)] = along
    return replace(system, M=np.pad(system.M, ((0, 0), (0, len(terms)))), W=rows / 2, terms=terms)


def with_products(system: LatentSystem) -> LatentSystem:
    """A linear system with the product of each state and each input, as yet unused."""
    n, m = system.order, system.inputs
    M = np.pad(system.M, ((0, 0), (0, n * m)))
    return replace(system, M=M, W=np.eye(n + m, n + m + 1), terms=product_terms(n, m))


def with_states(system: LatentSystem, count: int, generator: np.random.Generator) -> LatentSystem:
    """With more states, which low-pass filter the inputs and the other states and as yet affect nothing."""
    own, n = system.order - system.integrators, system.order
    speed = np.clip(np.median(np.abs(1 - np.linalg.eigvals(system.M[:own, :own]))), 1e-3, 1.0)
    gains = np.minimum(speed * 2 ** generator.uniform(-1, 2, count), 0.9)
    drive = generator.normal(size=(count, system.M.shape[1])) / np.sqrt(own)
    drive[:, own:n], drive[:, system.W.shape[1] - 1 :] = 0, 0
    drive[:, n:] *= 2 * np.sqrt(own)
    at = [own] * count
    M = np.insert(np.insert(system.M, at, gains[:, None] * drive, 0), at, 0.0, 1)
    M[own : own + count, own : own + count] = np.diag(1 - gains)
    K, E = (np.insert(matrix, at, 0.0, 0) for matrix in (system.K, system.E))
    return replace(system, M=M, W=np.insert(system.W, at, 0.0, 1), K=K, E=E)


def integrated(system: LatentSystem, which: np.ndarray, steps: np.ndarray) -> LatentSystem:
    """From a linear system whose outputs `which` are (y⁺ - y) / steps, the system whose outputs are y."""
    n, count, p = system.order, len(which), system.outputs
    A, rates, gains = system.M[:n, :n], system.M[n + which], system.K[:, which] / steps
    M = np.insert(np.vstack([system.M[:n], steps[:, None] * rates, system.M[n:]]), [n] * count, 0.0, 1)
    M[n + count + which] = 0
    M[np.r_[n : n + count, n + count + which], np.tile(n + np.arange(count), 2)] = 1
    # An increment's innovation shows in y one step later, by when its correction has moved on by a step.
    K = np.vstack([system.K, np.zeros((count, p))])
    K[:, which] = np.vstack([A @ gains, np.eye(count) + steps[:, None] * rates[:, :n] @ gains])
    E = np.zeros((n + count, system.E.shape[1]))
    E[n + np.arange(count), which] = 1
    return replace(LatentSystem.linear(M, K, system.feedthrough and count < p), E=E, integrators=count)


def without_drift(system: LatentSystem, segments: Segments) -> LatentSystem:
    """With the constant rate of each integrator that leaves the least squared error over these runs."""
    n, own, M = system.order, system.order - system.integrators, system.M.copy()
    ages = segments.scored.cumsum(0) * segments.scored
    with np.errstate(all="ignore"):
        slopes = (ages * segments.residuals(segments.run(system))).sum((0, 1)) / np.square(ages).sum()
    if np.isfinite(slopes).all():
        M[own:n, system.W.shape[1] - 1] -= slopes @ M[n:, own:n]
    return replace(system, M=M)


def input_affine(system: LatentSystem) -> LatentSystem:
    """A system whose units are as yet unused, with none of them reading the inputs."""
    W = system.W.copy()
    W[:, system.order : -1] = 0
    return replace(system, W=W)


def averaged(systems: Sequence[LatentSystem]) -> LatentSystem:
    """The mean of tanh systems that run side by side. They share integrators and the observer's error."""
    owns = [system.order - system.integrators for system in systems]

    def side_by_side(blocks: list[np.ndarray]) -> np.ndarray:
        """Rows on (z, u, 1, φ) of each system, as rows on those of all."""
        parts = [np.split(b, [own, s.W.shape[1]], 1) for b, own, s in zip(blocks, owns, systems, strict=True)]
        states, shared, features = zip(*parts, strict=True)
        return np.hstack([block_diag(*states), np.vstack(shared), block_diag(*features)])

    def merged(matrices: list[np.ndarray], join: Callable[[list[np.ndarray]], np.ndarray]) -> np.ndarray:
        """The rows of each system's own states, and then the mean of their other rows."""
        own, shared = zip(
            *(np.split(rows, [count]) for rows, count in zip(matrices, owns, strict=True)), strict=True
        )
        return np.vstack([join(list(own)), np.mean(np.split(join(list(shared)), len(systems)), 0)])

    return replace(
        systems[0],
        M=merged([system.M for system in systems], side_by_side),
        W=side_by_side([system.W for system in systems]),
        K=merged([system.K for system in systems], np.vstack),
        E=merged([system.E for system in systems], np.vstack),
    )


def reduced(system: LatentSystem, segments: Segments, order: int) -> LatentSystem:
    """Balanced truncation of a linear system, with the states' covariance as the first Gramian."""
    system = standardised(system, segments, modal=False)
    n, rows, gramian = system.order, system.M[system.order :, : system.order], 0.0
    for _ in range(min(len(segments.y), 500)):
        gramian, rows = gramian + rows.T @ rows, rows @ system.M[:n, :n]
    system = system.transformed(np.linalg.eigh(gramian)[1][:, ::-1], np.zeros(n))
    M = np.delete(np.delete(system.M, np.s_[order:n], 0), np.s_[order:n], 1)
    M[:order, :order] = stabilised(M[:order, :order])
    smaller = LatentSystem.linear(M, system.K[:order], system.feedthrough)
    if spectral_radius(M[:order, :order] - smaller.K @ M[order:, :order]) >= 1:
        smaller = replace(smaller, K=kalman_gain(M[:order, :order], M[order:, :order], np.eye(len(M))))
    return replace(smaller, E=system.E[:order])
