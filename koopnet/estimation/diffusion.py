"""The attitude diffusion dR = -σ² R dt + R S(ω) dt + σ R S(dB), by Piggott and Solo's geometric scheme."""

import math

import torch
from torch import Tensor

from koopnet._arrays import (
    Array,
    ArrayKind,
    as_tensor,
    broadcast_batch,
    check_count,
    check_finite,
    check_last_axis,
)
from koopnet.errors import ArgumentError
from koopnet.estimation._samples import unit
from koopnet.geometry import quaternion


def simulate_attitude(
    t: Array,
    omega: Array,
    sigma: float,
    q0: Array = None,
    *,
    paths: int | None = None,
    seed: int | None = None,
) -> Array:
    """Unit quaternions (..., N, 4) of a body that turns at a known rate plus white noise.

    Each step is an exact rotation, by the trapezoidal integral of the rate plus σ times a Brownian increment.

    Args:
        t: Increasing times, shape (N,).
        omega: The body rate in rad/s at those times, shape (..., N, 3), or one constant rate (3,).
        sigma: The strength of the noise, in rad/√s.
        q0: The first attitude, shape (..., 4). The default is the identity.
        paths: Draw this many paths, along a new first axis.
        seed: Equal seeds give equal paths. By default torch's global generator is used.
    """
    kind = ArrayKind.of(omega, q0)
    start = _start((1, 0, 0, 0) if q0 is None else q0, "q0", ("qw", "qx", "qy", "qz"))
    turned = _turned(t, omega, sigma, paths, seed, q0=start)
    return kind.restore(quaternion.multiply(start.to(turned), turned))


def simulate_direction(
    t: Array, omega: Array, sigma: float, y0: Array, *, paths: int | None = None, seed: int | None = None
) -> Array:
    """A fixed direction as that body sees it, y = R' y0, shape (..., N, 3), from y0 of shape (..., 3).

    The other arguments are those of `simulate_attitude`. Directions drawn with one seed share their rotation.
    """
    kind = ArrayKind.of(omega, y0)
    start = _start(y0, "y0", ("x", "y", "z"))
    turned = _turned(t, omega, sigma, paths, seed, y0=start)
    return kind.restore((start.to(turned).unsqueeze(-2) @ quaternion.to_matrix(turned)).squeeze(-2))


def _start(value: Array, name: str, labels: tuple[str, ...]) -> Tensor:
    start = as_tensor(value, name).double()
    check_last_axis(start, name, labels)
    start = unit(start)
    if start.isnan().any():
        raise ArgumentError(f"{name} must be finite and not zero.")
    return start.unsqueeze(-2)


def _turned(
    t: Array, omega: Array, sigma: float, paths: int | None, seed: int | None, **start: Tensor
) -> Tensor:
    """The rotation since the first time, as quaternions (..., N, 4)."""
    rate = as_tensor(omega, "omega").double()
    times = as_tensor(t, "t").to(rate)
    check_last_axis(rate, "omega", ("wx", "wy", "wz"))
    check_finite(rate, "omega")
    check_finite(times, "t")
    if times.ndim != 1 or not len(times) or (times.diff() <= 0).any():
        raise ArgumentError(f"t must be increasing times of shape (N,); got shape {tuple(times.shape)}.")
    rate = rate.expand(len(times), 3) if rate.ndim == 1 else rate
    if rate.shape[-2] != len(times):
        raise ArgumentError(
            f"omega must have a row for each of the {len(times)} times; got {rate.shape[-2]}."
        )
    if not 0 <= sigma < math.inf:
        raise ArgumentError(f"sigma must be a finite number, zero or more; got {sigma!r}.")
    batch = tuple(broadcast_batch(omega=rate.shape[:-2], **{k: v.shape[:-2] for k, v in start.items()}))
    if paths is not None:
        check_count(paths, "paths")
        batch = (paths, *batch)
    if seed is not None:
        check_count(seed, "seed", least=0, most=2**63)

    generator = None if seed is None else torch.Generator().manual_seed(int(seed))
    steps = times.diff()[:, None]
    noise = torch.randn(*batch, len(steps), 3, dtype=torch.float64, generator=generator).to(rate)
    turns = steps * (rate[..., :-1, :] + rate[..., 1:, :]) / 2 + sigma * steps.sqrt() * noise
    factors = quaternion.from_rotation_vector(torch.nn.functional.pad(turns, (0, 0, 1, 0)))
    return quaternion.normalise(_running_product(factors))


def _running_product(q: Tensor) -> Tensor:
    """q0, q0 q1, q0 q1 q2, ... along time, in 2 N products and 2 log N calls."""
    count = q.shape[-2]
    if count == 1:
        return q
    result = q.clone()
    odd = _running_product(quaternion.multiply(q[..., : count - 1 : 2, :], q[..., 1::2, :]))
    result[..., 1::2, :] = odd
    result[..., 2::2, :] = quaternion.multiply(odd[..., : (count - 1) // 2, :], q[..., 2::2, :])
    return result
