"""Lightning's DDP, within a process group that is already running."""

from typing import Any

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from koopnet._distributed import Team


def placement(team: Team, accelerator: str) -> dict[str, Any]:
    """The arguments that put a `Trainer` on one device in each of a team's processes."""
    if team.size == 1:
        return {"accelerator": accelerator, "devices": 1}
    return {
        "accelerator": accelerator,
        "devices": [torch.cuda.current_device()] if accelerator == "cuda" else 1,
        "num_nodes": team.size,
        "strategy": DDPStrategy(cluster_environment=_Joined(team), find_unused_parameters=True),
        "use_distributed_sampler": False,
    }


class _Joined(LightningEnvironment):
    """Each process counts as a node of its own, and Lightning starts none."""

    def __init__(self, team: Team) -> None:
        super().__init__()
        self._team = team

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self._team.rank

    def teardown(self) -> None:
        """The group outlives this training."""
