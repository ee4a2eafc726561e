"""What `koopnet fit` adds to its checkpoints for `koopnet check` and `koopnet control --tune`."""

from collections.abc import Iterable

from koopnet.checkpoint import load, save
from koopnet.control.tuning.evidence import FORECASTS_ONLY, Evidence, is_overfitted
from koopnet.control.tuning.excitation import Excitation
from koopnet.data import Trajectories
from koopnet.errors import warn
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.learning import BEST
from koopnet.experiments.logs.choice import SPARSE, predicts_a_step_as_well
from koopnet.models import Model

_CONTRADICTION = 0.7
_CREDIBLE = 0.75  # of the error of holding the state: a poorer sparse model contradicts nothing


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
    """Add the plausible plants to every model: those of the best, or else of the sparse one."""
    paths = [folder.checkpoint_path(name) for name in dict.fromkeys((BEST, *names))]
    models = {path: load(path) for path in paths if path.exists()}
    best, sparse = next(iter(models.values())), models.get(folder.checkpoint_path(SPARSE))
    trusted = best
    if sparse is not None and _contradicts(sparse, best, train, excitation):
        trusted, best.info[FORECASTS_ONLY] = sparse, True
        folder.say(
            f"{BEST}.safetensors is for forecasts: its response to the inputs is not the one that the log "
            f"supports. `koopnet control --tune` builds on the {SPARSE} model in its place."
        )
    elif sparse is not None and is_overfitted(best):
        trusted = sparse
    evidence = Evidence.gather(trusted, train, excitation)
    for path, model in models.items():
        evidence.add_to(model)
        save(model, path)


def _contradicts(sparse: Model, best: Model, train: Trajectories, excitation: Excitation) -> bool:
    """Whether the two respond quite differently, though the sparse model predicts one step as well.

    Under feedback a forecast can imitate the pilot, and one-step errors cannot.
    """
    if "innovations" not in sparse.info.get("fit", {}) or is_overfitted(sparse):
        return False
    if not sparse.info.get("validation", {}).get(sparse.mode, 0.0) < _CREDIBLE:
        return False
    differs = excitation.disagreement(best, sparse, train).median() > _CONTRADICTION
    return bool(differs) and predicts_a_step_as_well(sparse, best, train)
