"""What `koopnet fit` adds to its checkpoints for `koopnet check` and `koopnet control --tune`."""

from collections.abc import Iterable

from koopnet.checkpoint import load, save
from koopnet.control.tuning.evidence import Evidence, is_overfitted
from koopnet.control.tuning.excitation import Excitation
from koopnet.data import Trajectories
from koopnet.errors import warn
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.learning import BEST
from koopnet.experiments.logs.choice import SPARSE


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
    """Add the plausible plants of the best model, or if it is overfitted the sparse one, to every model."""
    paths = [folder.checkpoint_path(name) for name in dict.fromkeys((BEST, *names))]
    models = {path: load(path) for path in paths if path.exists()}
    best, sparse = next(iter(models.values())), models.get(folder.checkpoint_path(SPARSE))
    best = sparse if sparse is not None and is_overfitted(best) else best
    evidence = Evidence.gather(best, train, excitation)
    for path, model in models.items():
        evidence.add_to(model)
        save(model, path)
