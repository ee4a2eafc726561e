"""What every controller offers."""

from typing import Any

from torch import Tensor, nn

from koopnet._arrays import Array, Kind, check_finite, check_last_axis
from koopnet.errors import SolverError
from koopnet.geometry import Signature, StateLayout


class Controller(nn.Module):
    """Maps the plant's state to its input, once every `dt`. A subclass defines `act`.

    Attributes:
        signature: The plant's state layout and input names, and the step.
        info: Plain facts that are saved with it, such as the config.
    """

    mutable_arguments: tuple[str, ...] = ()

    def __init__(self, signature: Signature) -> None:
        super().__init__()
        self.signature = signature
        self.info: dict[str, Any] = {}

    @property
    def layout(self) -> StateLayout:
        return self.signature.layout

    @property
    def dt(self) -> float:
        return self.signature.dt

    def reset(self) -> None:
        """Forget earlier calls: warm starts, clocks and estimates. Call it before each run."""

    def act(self, x: Tensor) -> Tensor:
        """Inputs (..., m) for checked float64 states (..., n)."""
        raise NotImplementedError

    def forward(self, x: Array) -> Array:
        """The inputs (..., m) to hold over the next step, for states (..., n). Never NaN."""
        kind = Kind.of(x)
        x = kind.tensor(x, "x")
        check_last_axis(x, "x", self.layout.labels)
        check_finite(x, "x")
        self.layout.check_rotations(x, "x")
        with kind.gradients():
            u = self.act(x.double()).to(kind.dtype)
        if not u.isfinite().all():
            raise SolverError(
                f"{type(self).__name__} has no finite input for this state, which is far outside the range "
                "that it was built for. Check the state's order and units."
            )
        return kind.restore(u)
