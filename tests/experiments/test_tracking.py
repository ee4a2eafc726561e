import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

pytestmark = pytest.mark.filterwarnings("error::koopnet.KoopnetWarning")


@pytest.fixture(scope="module")
def script():
    return SimpleNamespace(**runpy.run_path(Path(__file__).parents[2] / "scripts" / "track.py"))


@torch.no_grad()
def test_the_shipped_pose_mpc_meets_a_tumbling_target(script):
    errors = script.tumbling_target(310)
    assert errors["pose_position"][0] > 1.9
    assert max(error[-20:].max() for error in errors.values()) < 2e-3


@torch.no_grad()
def test_the_shipped_arm_follows_a_moving_point_with_a_still_base(script):
    error, turn = script.circling_point(60)
    assert error[35:].max() < 0.01
    assert turn.max() < 1
