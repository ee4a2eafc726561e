"""Koopman eigenfunctions, as combinations of observables, and how inputs move them."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from koopnet._arrays import Array, ArrayKind, as_tensor, check_finite, check_last_axis, check_positive
from koopnet._registry import register, suggestion
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError, DataError, warn
from koopnet.geometry import Signature
from koopnet.models.families.eigenfunctions.drift import Drift
from koopnet.models.fitting.least_squares import LeastSquares
from koopnet.observables import Observables

_CHUNK = 4096
_LONGEST_FORMULA = 24


@register("eigenfunctions")
class Eigenfunctions(nn.Module):
    """k real functions φ = coefficients · observables, with dφ/dt = Λ φ + ∇φ G u. `discover` makes them.

    A complex eigenfunction takes two places in a row: its real part, and its imaginary part.

    Args:
        signature: The state layout, input names and step of the data.
        observables: The dictionary, of p functions.
        coefficients: Shape (k, p).
        generator: Λ, shape (k, k), in continuous time. It is diagonal, but for a block [[σ, -ω], [ω, σ]]
            for each complex eigenvalue σ + iω. The default, zero, makes them all invariants.

    Attributes:
        input_matrix: G, shape (n, m). Zero until `fit_inputs` sets it, or you do.
        info: Plain facts that are saved with it, such as the drift on the validation data.
    """

    coefficients: Tensor
    generator: Tensor
    input_matrix: Tensor

    def __init__(
        self, signature: Signature, observables: Observables, coefficients: Array, generator: Array = None
    ) -> None:
        super().__init__()
        if not isinstance(observables, Observables) or observables.layout != signature.layout:
            raise ArgumentError("observables must be an Observables built on the signature's state layout.")
        self.signature, self.observables = signature, observables
        self.info: dict[str, Any] = {}
        weights = torch.atleast_2d(as_tensor(coefficients, "coefficients").detach().double())
        check_last_axis(weights, "coefficients", observables.names)
        k = len(weights)
        rates = weights.new_zeros(k, k) if generator is None else as_tensor(generator, "generator").detach()
        if weights.ndim != 2 or k == 0 or rates.shape != (k, k):
            raise ArgumentError(
                f"coefficients must have shape (k, {weights.shape[-1]}) and generator (k, k); got "
                f"{tuple(weights.shape)} and {tuple(rates.shape)}."
            )
        for name, value in (("coefficients", weights), ("generator", rates)):
            check_finite(value, name)
            self.register_buffer(name, value.double().clone())
        self.register_buffer("input_matrix", weights.new_zeros(signature.layout.size, len(signature.inputs)))
        if not torch.equal(generator_of([rate for _, rate in self._blocks()]).to(rates), rates):
            raise ArgumentError("generator must be diagonal, but for 2 × 2 blocks [[σ, -ω], [ω, σ]].")

    def __len__(self) -> int:
        return len(self.coefficients)

    def _blocks(self) -> list[tuple[int, complex]]:
        """The first row and the eigenvalue of each eigenfunction."""
        below = [*self.generator.diagonal(-1).tolist(), 0.0]
        rows = [i for i in range(len(self)) if i == 0 or not below[i - 1]]
        return [(i, complex(self.generator[i, i].item(), below[i])) for i in rows]

    @property
    def eigenvalues(self) -> list[complex]:
        """One for each eigenfunction, in continuous time. A conjugate pair is listed once."""
        return [rate for _, rate in self._blocks()]

    def values(self, x: Tensor) -> Tensor:
        """`forward` for a tensor, unchecked."""
        return self.observables(self.signature.layout.project(x)) @ self.coefficients.to(x).T

    def forward(self, x: Array) -> Array:
        """φ, shape (..., k), at states (..., n)."""
        kind = ArrayKind.of(x)
        x = kind.tensor(x, "x")
        check_last_axis(x, "x", self.signature.layout.labels)
        check_finite(x, "x")
        with kind.gradients():
            return kind.restore(self.values(x))

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """φ (..., k) and ∇φ (..., k, n). Both are differentiable."""
        tracked = x.requires_grad or any(p.requires_grad for p in self.parameters())
        tracked = tracked and torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            copies = (x if tracked else x.detach()).unsqueeze(-2).expand(*x.shape[:-1], len(self), -1)
            copies = copies.clone().requires_grad_()
            values = self.values(copies).diagonal(dim1=-2, dim2=-1)
            (gradients,) = torch.autograd.grad(values.sum(), copies, create_graph=tracked)
        return (values if tracked else values.detach()), gradients

    def terms(self, index: int = 0) -> dict[str, float]:
        """The non-zero coefficients of one of the k functions, by name."""
        pairs = zip(self.observables.names, self.coefficients[index].tolist(), strict=True)
        return {name: value for name, value in pairs if value}

    def normalise(self, term: str, value: float = 1.0) -> Self:
        """Scale each real eigenfunction that holds this term so that its coefficient is `value`."""
        check_positive(abs(value), "The size of value")
        names = list(self.observables.names)
        if term not in names:
            raise ArgumentError(f'The dictionary has no term "{term}".{suggestion(term, names)}')
        rows = [i for i, rate in self._blocks() if not rate.imag and term in self.terms(i)]
        if not rows:
            raise ArgumentError(f'No real eigenfunction holds "{term}". They are:\n{self}')
        self.coefficients[rows] /= self.coefficients[rows, names.index(term), None] / value
        return self

    def drift(self, data: Trajectories, horizon: int | None = None) -> list[float]:
        """How far each eigenfunction strays from exp(λt) on `data`: 0 is exact, and 1 no better than most.

        It is the RMS residual within windows of `horizon` steps, over the function's standard deviation, over
        the same ratio for the state.
        """
        check_data(self.observables, data)
        measure = Drift.on(data, horizon)
        with torch.no_grad():
            values = self.values(measure.x)
        return [
            float(
                measure.error(values[..., i] + 1j * values[..., i + 1] if rate.imag else values[..., i], rate)
            )
            for i, rate in self._blocks()
        ]

    @torch.no_grad()
    def fit_inputs(self, data: Trajectories) -> Self:
        """Fit G, the constant matrix by which inputs enter dx/dt, from what they did to φ in `data`."""
        check_data(self.observables, data)
        starts, dt = data.starts(1), data.signature.dt
        if data.signature.inputs != self.signature.inputs or not data.u.any():
            raise DataError(
                f"To fit the inputs ({', '.join(self.signature.inputs) or 'none'}), give trajectories in "
                "which they act."
            )
        step = torch.linalg.matrix_exp(self.generator * dt)
        problem, effect = LeastSquares(self.input_matrix.numel(), 1), 0.0
        for rows in starts.split(_CHUNK):
            (before, early), (after, late) = self.linearise(data.x[rows]), self.linearise(data.x[rows + 1])
            change = (after - before @ step.T) / dt
            regressors = (step @ early + late).unsqueeze(-1) / 2 * data.u[rows, None, None]
            problem.add(regressors.flatten(0, 1).flatten(1), change.reshape(-1, 1))
            effect += float(change.square().sum())
        weights = problem.solve(1e-10)
        self.input_matrix.copy_(weights.reshape(self.input_matrix.shape))
        unexplained = float(problem.residuals(weights)) / max((effect / problem.rows) ** 0.5, 1e-300)
        self.info["inputs_unexplained"] = unexplained
        if unexplained > 0.9:
            warn(
                f"The inputs explain little of how the eigenfunctions change: {unexplained:.0%} is left. Use "
                "larger inputs, or less noisy data, before controlling with them."
            )
        return self

    def __str__(self) -> str:
        lines = []
        for number, (i, rate) in enumerate(self._blocks(), 1):
            formula = _formula(self.terms(i))
            if rate.imag:
                formula = f"{formula} + i ({_formula(self.terms(i + 1))})"
            eigenvalue = f"{rate.real:.6g}" + (f" {rate.imag:+.6g}i" if rate.imag else "")
            lines.append(f"φ{number} = {formula}, with eigenvalue {eigenvalue}")
        return "\n".join(lines)


def _formula(terms: dict[str, float]) -> str:
    if len(terms) > _LONGEST_FORMULA:
        return f"a combination of {len(terms)} observables"
    pieces = []
    for name, value in terms.items():
        size = f"{abs(value):.6g}"
        if name.startswith("1/") or name == "1":
            pieces.append(f"{'-' if value < 0 else '+'} {size}{name[1:]}")
        else:
            pieces.append(f"{'-' if value < 0 else '+'} {name if size == '1' else f'{size} {name}'}")
    return " ".join(pieces).removeprefix("+ ") or "0"


def generator_of(eigenvalues: list[complex]) -> Tensor:
    """The real block-diagonal matrix with these eigenvalues, and the conjugates of the complex ones."""
    blocks = [[[z.real, -z.imag], [z.imag, z.real]] if z.imag else [[z.real]] for z in eigenvalues]
    return torch.block_diag(*(torch.tensor(block, dtype=torch.float64) for block in blocks))


def check_data(observables: Observables, *datasets: Trajectories) -> None:
    """Require trajectories of the dictionary's state. Their steps may differ."""
    if not isinstance(observables, Observables):
        raise ArgumentError(f"observables must be an Observables; got a {type(observables).__name__}.")
    for data in datasets:
        if not isinstance(data, Trajectories):
            raise ArgumentError(f"The data must be Trajectories; got a {type(data).__name__}.")
        if data.signature.layout != observables.layout:
            raise DataError(
                f"The observables are for the state ({', '.join(observables.layout.labels)}), but the data "
                f"has {data.signature}. Build them on data.signature.layout."
            )
