"""The forced Van der Pol oscillator of Korda and Mezić, and an observable of one's own."""

import torch

import koopnet
from koopnet.observables import Observables


@koopnet.systems.plant("van-der-pol", states=["x1", "x2"], inputs=["u"], input_limit=1.0)
def VanDerPol(x, u, damping=10.0):
    x1, x2 = x.unbind(-1)
    return torch.stack([2 * x2, -0.8 * x1 + 2 * x2 - damping * x1**2 * x2 - u[..., 0]], -1)


@koopnet.register("damping-term")
class DampingTerm(Observables):
    def __init__(self, layout):
        super().__init__(layout, ["x1^2*x2"])

    def forward(self, x):
        return x[..., :1] ** 2 * x[..., 1:]
