"""The processes that share a fit or a training. Outside `distributed()`, a process is a team of one."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import torch.distributed

from koopnet.errors import ArgumentError

Value = TypeVar("Value")


class Team(NamedTuple):
    """This process's number among `size`."""

    rank: int = 0
    size: int = 1

    def gather(self, value: Value) -> list[Value]:
        """Every process's value, in order of rank. All of them must call it."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            torch.distributed.all_gather_object(values, value)
        return values

    def agree(self, value: Value) -> Value:
        """The first process's value. All of them must call it."""
        values = [value]
        if self.size > 1:
            torch.distributed.broadcast_object_list(values, 0)
        return values[0]


ALONE = Team()
_team: ContextVar[Team] = ContextVar("team", default=ALONE)


def team() -> Team:
    return _team.get()


@contextmanager
def distributed() -> Iterator[None]:
    """Share each `KoopmanModel.fit` and `train` in the block among torch.distributed's default group.

    Every process must make the same calls with the same arguments. Each does its share of the work, and
    all end with the same model.
    """
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        raise ArgumentError("There is no process group. Call torch.distributed.init_process_group first.")
    token = _team.set(Team(torch.distributed.get_rank(), torch.distributed.get_world_size()))
    try:
        yield
    finally:
        _team.reset(token)
