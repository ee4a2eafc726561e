"""Many LQR controllers stepped as one, since a step's time goes on calls and not on arithmetic."""

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor, nn

from koopnet.control import Controller, LQRController
from koopnet.control.laws.lqr import Regulator


class StackedLQR(Controller):
    """Gives each member an equal share of a batch (B, n), in order.

    The members differ only in their models, which are Koopman models.
    """

    def __init__(self, members: Sequence[LQRController]) -> None:
        super().__init__(members[0].signature)
        self.members = list(members)
        self._registered = nn.ModuleList(members)
        sizes = [len(member.regulator().z) for member in members]
        self._groups = [[i for i, own in enumerate(sizes) if own == size] for size in set(sizes)]
        self._order = torch.tensor([i for group in self._groups for i in group]).argsort()
        self.reset()

    def reset(self) -> None:
        """Take up the members' present gains."""
        self._stacks = []
        for group in self._groups:
            fields = zip(*(self.members[i].regulator() for i in group), strict=True)
            self._stacks.append(Regulator(*(torch.stack(field)[:, None] for field in fields)))

    def act(self, x: Tensor) -> Tensor:
        first = self.members[0]
        x = first.aligned(x, self._stacks[0].x[0, 0]).unflatten(0, (len(self.members), -1))
        inputs = [
            first.feedback(stack, self._lift(group, x))
            for group, stack in zip(self._groups, self._stacks, strict=True)
        ]
        return torch.cat(inputs)[self._order].flatten(0, 1)

    def _lift(self, group: list[int], x: Tensor) -> Tensor:
        """The group's lifted states. Neighbours that share a dictionary share a call."""
        runs = (list(run) for _, run in groupby(group, lambda i: id(self.members[i].model.observables)))
        return torch.cat([self.members[run[0]].lift(x[run]) for run in runs])
