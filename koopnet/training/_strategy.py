"""Where Lightning runs: in this process alone, or as DDP within a process group that is already running."""

import os
import signal
import threading
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from koopnet._distributed import Team


def placement(team: Team, accelerator: str, plugins: list[Any]) -> dict[str, Any]:
    """The arguments that put a `Trainer` on one device in each process, whatever cluster it is on."""
    # Under SLURM, Lightning would resume from any hpc_ckpt file in its root folder, so it gets none.
    shared = {"accelerator": accelerator, "default_root_dir": os.devnull}
    if team.size == 1:
        return shared | {"devices": 1, "plugins": [*plugins, LightningEnvironment()]}
    return shared | {
        "devices": [torch.cuda.current_device()] if accelerator == "cuda" else 1,
        "num_nodes": team.size,
        "plugins": plugins,
        "strategy": DDPStrategy(cluster_environment=_ExistingGroup(team), find_unused_parameters=True),
        "use_distributed_sampler": False,
    }


class KeepSigterm(Callback):
    """Puts back the SIGTERM handler that Lightning replaces.

    Lightning's own exits with status 0, and under DDP first waits for a broadcast that no peer expects.
    """

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_sanity_check_start(self, *_: Any) -> None:
        if self._handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)

    def on_train_start(self, *_: Any) -> None:
        self.on_sanity_check_start()  # which a resumed run skips


class _ExistingGroup(LightningEnvironment):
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
