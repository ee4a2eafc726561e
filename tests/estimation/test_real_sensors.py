import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")


@pytest.fixture(scope="module")
def script():
    return SimpleNamespace(**runpy.run_path(Path(__file__).parents[2] / "scripts" / "score_rates.py"))


def test_the_default_is_near_the_best_savitzky_golay_filter_of_each_file(script, shared_data):
    scores = [
        script.against_gyro(each)
        for name in ("broad", "repoimu")
        for each in script.recordings(shared_data, name)
    ]
    *broad, stick = (score.ours / score.best for score in scores)
    assert len(broad) == 4
    assert np.mean(broad) < 1.0
    assert max(*broad, stick) < 1.3


def test_coarse_telemetry_is_no_worse_than_central_differences(script, shared_data):
    errors = np.hstack([script.coarse_errors(each) for each in script.recordings(shared_data, "innocube")])
    ours, central = np.median(errors[:2], -1)
    assert errors.shape[1] > 1100
    assert ours <= central
