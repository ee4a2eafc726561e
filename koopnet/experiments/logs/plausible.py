"""What `koopnet fit` adds to its checkpoints for `koopnet check` and `koopnet control --tune`."""

from collections.abc import Iterable

from koopnet.checkpoint import load, save
from koopnet.control.tuning.evidence import Evidence
from koopnet.control.tuning.excitation import Excitation
from koopnet.data import Trajectories
from koopnet.errors import warn
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.learning import BEST


def report_excitation(train: Trajectories, folder: RunFolder) -> Excitation | None:
    """Say how well the inputs were excited, and warn of weak directions. None if no input is chosen."""
    if len(train.signature.inputs) == len(train.signature.disturbances):
        return None
    excitation = Excitation.of(train)
    folder.say(excitation.summary())
    if excitation.weak.any():
        warn(excitation.complaint())
    return excitation


def save_evidence(
    names: Iterable[str], train: Trajectories, excitation: Excitation, folder: RunFolder
) -> None:
    """Add the plausible plants of the run's best model to each of its saved models."""
    paths = [folder.checkpoint_path(name) for name in dict.fromkeys((BEST, *names))]
    models = {path: load(path) for path in paths if path.exists()}
    best, *others = models.values()
    evidence = Evidence.gather(best, train, excitation)
    for model in (*others, best):
        evidence.add_to(model)
    for path, model in models.items():
        save(model, path)
