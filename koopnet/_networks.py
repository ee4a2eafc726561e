"""The feed-forward network and the standardisation that encoders, baselines and kernels share."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from koopnet._arrays import check_choice, check_count

ACTIVATIONS: dict[str, type[nn.Module]] = {"tanh": nn.Tanh, "silu": nn.SiLU, "relu": nn.ReLU}
_WIDEST = 8192
_DEEPEST = 32


def feed_forward(inputs: int, hidden: Sequence[int], outputs: int, activation: str) -> nn.Sequential:
    """Float64 linear layers with an activation between each two."""
    check_choice(activation, "activation", tuple(ACTIVATIONS))
    check_count(len(hidden), "The number of hidden layers", least=0, most=_DEEPEST)
    for width in (*hidden, outputs):
        check_count(width, "A layer's width", most=_WIDEST)
    layers: list[nn.Module] = []
    for fan_in, fan_out in pairwise((inputs, *hidden, outputs)):
        layers += [nn.Linear(fan_in, fan_out, dtype=torch.float64), ACTIVATIONS[activation]()]
    return nn.Sequential(*layers[:-1])


class Standardise(nn.Module):
    """(x - mean) / scale. The identity until calibrated."""

    mean: Tensor
    scale: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(size, dtype=torch.float64))

    def calibrate(self, samples: Tensor) -> None:
        """Take the mean and deviation of samples (N, size). A constant column keeps a scale of 1."""
        if not samples.numel():
            return
        deviation, mean = torch.std_mean(samples.detach(), 0, correction=0)
        self.mean.copy_(mean)
        self.scale.copy_(torch.where(deviation > 1e-12 * mean.abs(), deviation, 1.0))

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean.to(x)) / self.scale.to(x)
