"""Eigenvalues, modes and eigenfunctions, with residuals that tell the real from the spurious."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from koopnet._arrays import Array, ArrayKind, check_last_axis
from koopnet.data import History, Trajectories
from koopnet.errors import ArgumentError
from koopnet.models.base import Model
from koopnet.models.fitting.transitions import transitions


@dataclass(frozen=True)
class Spectrum:
    """The eigenpairs of a model's A, best residual first. Unforced, x_k = Σ_j modes_j λ_j^k φ_j(x_0).

    Attributes:
        model: The model.
        eigenvalues: λ per step, complex, shape (p,).
        residuals: |φ(x⁺) - λ φ(x) - input terms| / |φ(x)| over the data, shape (p,), as in residual DMD
            (Colbrook and Townsend). A true eigenpair has 0. Infinite for a φ that vanishes on the data, as
            redundant observables give.
        coefficients: Row j holds φ_j in the model's `names`, shape (p, p), scaled to an RMS of 1.
        modes: Column j is how φ_j shows in the model's state s, shape (N, p).
    """

    model: Model
    eigenvalues: Tensor
    residuals: Tensor
    coefficients: Tensor
    modes: Tensor

    @property
    def exponents(self) -> Tensor:
        """log λ / dt: growth rates and angular frequencies, per unit of time."""
        return self.eigenvalues.log() / self.model.dt

    def eigenfunctions(self, x: Array) -> Array:
        """Complex φ, shape (..., p), at the model's states s, which include any delays or latent states."""
        kind = ArrayKind.of(x)
        x = kind.tensor(x, "x")
        check_last_axis(x, "x", self.model.state_layout.labels)
        with kind.gradients():
            values = self.model.lift_state(x.to(self.model._like)).to(self.coefficients) @ self.coefficients.T
        return values.cpu().numpy() if kind.numpy else values


def _steps(model: Model, data: Trajectories) -> Iterator[tuple[Tensor, ...]]:
    """Chunks of the model's states s, the inputs, and the states that followed."""
    if not model.memory_size:
        yield from transitions(data)
        return
    windows = data.windows(1, 1, model.delays, most=4096)
    known = windows.history.x[..., 0].isfinite().sum(1)
    kept = known >= known.double().quantile(0.9)  # a guessed memory would add its own error to the residuals
    x, following, u = (own[kept].to(model._like) for own in (*windows.x.unbind(1), windows.u[:, 0]))
    memory = model.first_memory(x, u, History(*(past[kept] for past in windows.history)))
    yield model.state(x, memory), u, model.state(following, model.next_memory(memory, x, u))


@torch.no_grad()
def spectrum(model: Model, data: Trajectories) -> Spectrum:
    """The spectrum of a model, with residuals measured on `data`, which is best held out from its fit.

    A model with a memory is measured on the steps that have the longest history.
    """
    if not isinstance(model, Model) or (lifted := model.lifted()) is None:
        raise ArgumentError(
            f"spectrum needs a KoopmanModel, an LTIModel or another linear or bilinear model; got "
            f"{type(model).__name__}. `koopnet fit` saves one as edmd.safetensors or lifted.safetensors."
        )
    model.check_data(data)
    eigenvalues, transposed = torch.linalg.eig(lifted.A.double().T)
    left, count = transposed.T, 0
    size, miss, terms = left.real.new_zeros(3, len(left))
    for x, u, following in _steps(model, data):
        z, u = model.lift_state(x.to(lifted.A)), u.to(lifted.A)
        error = model.lift_state(following.to(z)) - z @ lifted.A.T - u @ lifted.B.T
        if lifted.N is not None:
            error = error - torch.einsum("mk,mpk->kp", u.T, lifted.N @ z.T)
        size += (z.to(left) @ left.T).abs().square().sum(0)
        miss += (error.to(left) @ left.T).abs().square().sum(0)
        terms += left.abs().square() @ z.double().square().sum(0)
        count += len(z)
    vanishes = size <= 1e-18 * terms
    residuals = torch.where(vanishes, torch.inf, miss / size).sqrt()
    scale = torch.where(vanishes, 1.0, size / count).sqrt()
    modes = torch.linalg.inv_ex(left).inverse[: model.state_layout.size] * scale
    order = residuals.argsort(stable=True)
    return Spectrum(
        model, eigenvalues[order], residuals[order], (left / scale[:, None])[order], modes[:, order]
    )
