import numpy as np
import pytest
import torch

from koopnet.data import Trajectories
from koopnet.geometry import Signature, StateLayout


class Oscillator:
    """A known, lightly damped linear system."""

    A = 0.97 * np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
    B = np.array([[0.1], [0.3]])
    signature = Signature(StateLayout.plain(["a", "b"]), ["push"], 0.1)

    def arrays(self, count, steps=30, disturbance=0.0):
        u = torch.randn(count, steps, 1).double().numpy()
        x = [torch.randn(count, 2).double().numpy()]
        for k in range(steps):
            x.append(x[-1] @ self.A.T + u[:, k] @ self.B.T + disturbance * torch.randn(count, 2).numpy())
        return np.stack(x, 1), u

    def data(self, count, steps=30, disturbance=0.0, noise=0.0):
        x, u = self.arrays(count, steps, disturbance)
        return Trajectories(self.signature, x + noise * torch.randn(x.shape).numpy(), u)


@pytest.fixture
def oscillator():
    return Oscillator()
