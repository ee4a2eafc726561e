"""Why a Riccati equation has no stabilising solution."""

from collections.abc import Sequence

import torch
from torch import Tensor

_NEAR_CIRCLE, _HIDDEN = 1e-6, 1e-6


def explain(A: Tensor, B: Tensor, Q: Tensor, discount: float, names: Sequence[str] | None) -> str:
    """The mode of one problem that fails the Popov-Belevitch-Hautus test, and the remedy, as sentences."""
    eigenvalues = torch.linalg.eigvals(A)
    eigenvalues = eigenvalues[
        (eigenvalues.imag >= 0) & (eigenvalues.abs() * discount**0.5 > 1 - _NEAR_CIRCLE)
    ]
    modes = sorted(eigenvalues.tolist(), key=abs, reverse=True)
    unreached = [(*_hidden(A.T, B.T, mode), mode) for mode in modes]
    on_circle = [mode for mode in modes if abs(mode) * discount**0.5 < 1 + _NEAR_CIRCLE]
    unweighted = [(*_hidden(A, Q, mode), mode) for mode in on_circle]
    for found, fault in ((unreached, "reaches"), (unweighted, "weights")):
        for visibility, vector, mode in found:
            if visibility < _HIDDEN:
                noun, subject = _describe(mode, vector, names)
                lower = f"Set discount below {_lower_discount(mode, discount)}"
                if fault == "reaches":
                    cause = f"does not decay, and no input reaches it. {lower}, or drop that {noun}."
                else:
                    cause = f"neither decays nor has a weight in Q. Weight that {noun}, or {lower.lower()}."
                return f"No stabilising gain exists: {subject}, {cause}"
    if not unreached:
        return "The Riccati equation is too ill-conditioned to solve. Scale the states and inputs alike."
    _, vector, mode = min(unreached, key=lambda entry: entry[0])
    return (
        f"No stabilising gain was found to working precision: the inputs barely reach "
        f"{_describe(mode, vector, names)[1]}. Set discount below {_lower_discount(modes[0], discount)}, or "
        "scale the states and inputs alike."
    )


def _hidden(A: Tensor, C: Tensor, mode: complex) -> tuple[float, Tensor]:
    """How little the rows of C see of A's eigenvectors for this mode, and the one that they see least."""
    shifted = (A - mode * torch.eye(len(A)).to(A)) / max(1.0, abs(mode))
    rows = C / C.abs().amax().clamp(min=1e-300)
    _, values, vectors = torch.linalg.svd(torch.cat([shifted, rows.to(shifted)]), full_matrices=False)
    return float(values[-1]), vectors[-1]


def _describe(mode: complex, vector: Tensor, names: Sequence[str] | None) -> tuple[str, str]:
    index = int(vector.abs().argmax())
    value = f"{mode.real:.3f}" + (f" ± {mode.imag:.3f}i" if mode.imag >= 5e-4 else "")
    if names is None:
        return "state", f"the mode at {value}, mostly state {index}"
    return "observable", f'the mode at {value}, mostly the observable "{names[index]}"'


def _lower_discount(mode: complex, discount: float) -> str:
    return f"{min(discount, abs(mode) ** -2):.6g}"
