"""Eigenvalues, modes and eigenfunctions, with residuals that tell the real from the spurious."""

from dataclasses import dataclass

import torch
from torch import Tensor

from koopnet._arrays import Array, Kind, check_last_axis
from koopnet.data import Trajectories
from koopnet.models.base import Model
from koopnet.models.families.delays import inner_data
from koopnet.models.families.koopman.model import KoopmanModel
from koopnet.models.families.koopman.refits import require_koopman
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
        modes: Column j is how φ_j shows in the state, shape (n, p).
    """

    model: KoopmanModel
    eigenvalues: Tensor
    residuals: Tensor
    coefficients: Tensor
    modes: Tensor

    @property
    def exponents(self) -> Tensor:
        """log λ / dt: growth rates and angular frequencies, per unit of time."""
        return self.eigenvalues.log() / self.model.dt

    def eigenfunctions(self, x: Array) -> Array:
        """Complex φ, shape (..., p), at states (..., n)."""
        kind = Kind.of(x)
        x = kind.tensor(x, "x")
        check_last_axis(x, "x", self.model.layout.labels)
        with kind.gradients():
            values = self.model.lift(x.to(self.model.K)).to(self.coefficients) @ self.coefficients.T
        return values.cpu().numpy() if kind.numpy else values


@torch.no_grad()
def spectrum(model: Model, data: Trajectories) -> Spectrum:
    """The spectrum of a model, with residuals measured on `data`, which is best held out from its fit.

    For a `DelayModel` it is that of the inner model, whose states hold the delays.
    """
    model, data = require_koopman(model, "spectrum"), inner_data(model, data)
    eigenvalues, transposed = torch.linalg.eig(model.A.double().T)
    left, count = transposed.T, 0
    size, miss, terms = left.real.new_zeros(3, len(left))
    for x, u, following in transitions(data):
        z = model.lift(x.to(model.K))
        error = model.lift(following.to(z)) - model.regressors(z, u.to(z)) @ model.K.T
        size += (z.to(left) @ left.T).abs().square().sum(0)
        miss += (error.to(left) @ left.T).abs().square().sum(0)
        terms += left.abs().square() @ z.double().square().sum(0)
        count += len(z)
    vanishes = size <= 1e-18 * terms
    residuals = torch.where(vanishes, torch.inf, miss / size).sqrt()
    scale = torch.where(vanishes, 1.0, size / count).sqrt()
    modes = torch.linalg.inv_ex(left).inverse[: model.layout.size] * scale
    order = residuals.argsort(stable=True)
    return Spectrum(
        model, eigenvalues[order], residuals[order], (left / scale[:, None])[order], modes[:, order]
    )
