"""The best latent models of some data, whatever their order and dynamics."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from koopnet._arrays import check_positive
from koopnet.data import Trajectories
from koopnet.models.fitting.scoring import choose_mode, scoring_windows
from koopnet.models.latent.model import LatentModel, workbench
from koopnet.models.latent.search import Search
from koopnet.models.latent.system import LatentSystem

BUDGET = 120.0


class Identified(NamedTuple):
    """What `identify` found.

    Attributes:
        models: The best of each family: "lti" and "bilinear", which are lifted once; "lags", a regression
            on plain lags and monomials; "polynomial"; and "nn". A family that cannot help is left out.
        best: The name of the one to use.
        tried: The family, size and validation error of each candidate, in standard deviations of the outputs.
    """

    models: dict[str, LatentModel]
    best: str
    tried: list[dict[str, Any]]


def identify(
    train: Trajectories,
    validation: Trajectories,
    *,
    budget: float = BUDGET,
    feedthrough: bool | None = None,
    horizon: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> Identified:
    """Search for the latent model that simulates whole records best. Random choices follow torch's seed.

    The finalists are last trained on both sets. Their intervals and `info["fit"]["free_run_error"]` are
    measured before that.

    Args:
        train: Episodes of plain outputs and inputs.
        validation: Other episodes, which choose among the candidates.
        budget: About the most work to spend, in seconds of one core. It is counted, not timed.
        feedthrough: Whether outputs depend on the inputs of the same instant. None asks the data.
        horizon: How many steps ahead the intervals reach. The default is up to 100.
        progress: Is called with a few words at each stage.
    """
    LatentModel(train.signature, 1).check_data(validation)
    check_positive(budget, "budget")
    bench = workbench(train, validation, int(torch.randint(2**31, ())))
    search = Search(bench, budget, feedthrough, progress or (lambda _: None))
    finalists, best = search.run()
    models = {}
    for name, finalist in finalists.items():
        model = _shaped_as(finalist.validated, name == "bilinear", train).adopt(finalist.validated, train)
        choose_mode(model, scoring_windows(validation, horizon, model.delays))
        info = model.info
        info["fit"]["free_run_error"] = finalist.error if finalist.error < float("inf") else None
        models[name] = model.adopt(finalist.final, train)
        model.info = info
    return Identified(models, best, search.tried)


def _shaped_as(system: LatentSystem, bilinear: bool, train: Trajectories) -> LatentModel:
    options: dict[str, Any] = {"dynamics": "bilinear" if bilinear else "linear"}
    if system.features and not bilinear:
        options = {"dynamics": "network", "units": len(system.W), "saturating": system.limits is not None}
        if system.terms is not None:
            options |= {"dynamics": "polynomial", "terms": system.terms.tolist()}
    return LatentModel(train.signature, system.order, feedthrough=system.feedthrough, **options)
