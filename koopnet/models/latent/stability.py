"""Whether data shows that its plant is stable, so that a model which runs away is at fault."""

import numpy as np

from koopnet.data import Trajectories
from koopnet.models.latent.candidates import Workbench, history_for
from koopnet.models.latent.lags import LagRegression
from koopnet.models.latent.model import is_plain, records

_FOLLOWS = 0.6  # of each output's standard deviation
_FEWEST_SAMPLES = 100


def evidence_of_stability(data: Trajectories) -> str | None:
    """A clause that says why the plant seems stable, or at worst an integrator. None if nothing shows that.

    A plant that needs feedback, as a drone does, rightly has models that run away under its logged inputs.
    """
    if data.lengths.max() < _FEWEST_SAMPLES:
        return None
    own = records(data, data)
    if not LagRegression(own, min(10, history_for([len(record.y) for record in own])), 1).has_feedback():
        return "the plant stayed within bounds and no feedback to its inputs was detected"
    if not is_plain(data.signature.layout):
        return None
    bench = Workbench(own, own, 0)
    for integrate in bench.integrator_choices():
        start = bench.linear_start(False, integrate)
        for order in {min(len(own[0].y.T) * size, start.ample.order) for size in (1, 48)}:
            with np.errstate(all="ignore"):
                squares = np.square(bench.whole.residuals(bench.whole.run(start.system(order)))).sum((0, 1))
            if (squares < _FOLLOWS**2 * bench.whole.scored.sum()).all():
                return "a linear model with no growing mode follows the same data"
    return None
