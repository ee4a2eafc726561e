import math

import pytest
import torch
from torch.testing import assert_close

from koopnet.data import random_states
from koopnet.errors import ArgumentError
from koopnet.geometry import Part, StateLayout, euler

LAYOUT = StateLayout(
    [Part("base", "dual_quaternion"), Part("ball", "quaternion", list("abcd")), Part("rate", "rate")]
)
FLIP = torch.tensor([-1.0] * 12 + [1.0] * 3, dtype=torch.float64)


def states(count):
    return random_states(LAYOUT, count, {"base_position": 2.0, "rate": 1.0})


def test_q_and_minus_q_score_the_same():
    x, y = states(9), states(9)
    assert_close(LAYOUT.errors(x * FLIP, y), LAYOUT.errors(x, y))
    assert all(error.max() < 1e-14 for error in LAYOUT.errors(x * FLIP, x).values())


def test_a_half_turn_gets_one_side_for_both_signs():
    x = LAYOUT.origin()
    x[8:12] = torch.tensor([0.0, 0.0, -1.0, 0.0])
    assert_close(x * LAYOUT.signs(x), x * FLIP * LAYOUT.signs(x * FLIP))


def test_sign_flips_are_removed_along_time():
    smooth = LAYOUT.project(states(1) + 0.01 * torch.randn(8, 15).cumsum(0))
    flipped = smooth.clone()
    flipped[[2, 3, 6]] *= FLIP
    assert_close(LAYOUT.continuous(flipped), smooth)


def test_euler_errors_wrap_across_pi():
    assert euler.wrap(torch.tensor(math.pi - 0.01) - (0.01 - math.pi)).item() == pytest.approx(
        -0.02, abs=1e-6
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Part("q", "quaternion", ["a"]), "needs 4 labels"),
        (lambda: Part("q", "spinor"), "must be one of"),
        (lambda: Part("v"), "list of labels"),
        (lambda: StateLayout([Part("a", "rate"), Part("b", "rate")]), '"wx" appears twice'),
        (lambda: LAYOUT.indices(["speed"]), "base, ball, rate"),
        (lambda: LAYOUT.check_rotations(torch.zeros(15), "x0"), "length 0, not 1"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ArgumentError, match=message):
        build()
