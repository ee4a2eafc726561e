"""Lightning training on multi-step losses."""

from koopnet._distributed import distributed
from koopnet.training.closed_loop import ClosedLoopSettings, train_controller
from koopnet.training.invariant import learn_invariant
from koopnet.training.modules import BestKeeper, ModelTraining
from koopnet.training.settings import TrainingSettings
from koopnet.training.trainer import optimise, train
from koopnet.training.windows import WindowData

__all__ = [
    "BestKeeper",
    "ClosedLoopSettings",
    "ModelTraining",
    "TrainingSettings",
    "WindowData",
    "distributed",
    "learn_invariant",
    "optimise",
    "train",
    "train_controller",
]
