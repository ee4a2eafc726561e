"""What PyTorch users do to any layer, on seeded random problems."""

import numpy as np
import pytest
import torch
from torch.func import grad, jacfwd, jacrev, vmap

from koopnet.control import LQR, MPC, solve_dare, solve_mpc
from koopnet.errors import ArgumentError, SolverError

Q = np.diag([1.0, 2, 0.5])
STARTS = np.array([[1.0, -1, 0.5], [0.1, 0, 0.2]])
LAYERS = {
    "solve_mpc": lambda A, B, R: solve_mpc(A, B, Q, R, STARTS, 4, -0.3, 0.3, x_max=0.5, soft=5.0).x,
    "stagewise": lambda A, B, R: solve_mpc(A, B, Q, R, STARTS[0], 4, -0.3, 0.3, backend="piqp").u,
    "MPC": lambda A, B, R: MPC(Q, R, 4, u_max=0.2)(A, B, A[0]).u,
    "solve_dare": lambda A, B, R: solve_dare(A, B, Q, R),
    "LQR": lambda A, B, R: LQR(Q, R, discount=0.9)(A, B).K,
    "finite LQR": lambda A, B, R: LQR(Q, R, 3)(A, B).K,
}
layers = pytest.mark.parametrize("name", LAYERS)


def models(seed, count=3):
    rng = np.random.default_rng(seed)
    A, B, R = (
        rng.normal(size=(count, 3, 3)) / 2,
        rng.normal(size=(count, 3, 2)),
        rng.uniform(1, 2, (count, 1, 1)),
    )
    return [torch.tensor(value) for value in (A, B, R * np.eye(2))]


def finite_differences(function, value, step=1e-6):
    moves = step * torch.eye(value.numel(), dtype=value.dtype).reshape(-1, *value.shape)
    columns = torch.stack([function(value + move) - function(value - move) for move in moves], -1)
    return columns.unflatten(-1, value.shape) / (2 * step)


@layers
def test_vmap_of_a_layer_and_of_its_gradient_equals_a_loop(name):
    A, B, R = models(0)
    layer = LAYERS[name]
    expected = torch.stack([layer(a, b, R[0]) for a, b in zip(A, B, strict=True)])
    torch.testing.assert_close(vmap(layer, (0, 2, None))(A, B.permute(1, 2, 0), R[0]), expected)
    nested = vmap(vmap(layer, (None, 0, None)), (0, None, None))(A, B, R[0])
    torch.testing.assert_close(nested[range(3), range(3)], expected)

    each = vmap(grad(lambda *a: layer(*a).sin().sum(), (0, 1, 2)), (0, None, None))(A, B[0], R[0])
    for i in range(3):
        leaves = [value.clone().requires_grad_() for value in (A[i], B[0], R[0])]
        torch.testing.assert_close(
            [g[i] for g in each], torch.autograd.grad(layer(*leaves).sin().sum(), leaves)
        )
    shared = B[0].clone().requires_grad_()
    vmap(layer, (0, None, None))(A, shared, R[0]).sin().sum().backward()
    torch.testing.assert_close(shared.grad, each[1].sum(0))


@layers
def test_jacrev_matches_finite_differences_also_under_vmap(name):
    A, B, R = models(2)
    expected = finite_differences(lambda b: LAYERS[name](A[1], b, R[1]), B[1])
    assert expected.abs().max() > 0.01
    torch.testing.assert_close(jacrev(LAYERS[name], 1)(A[1], B[1], R[1]), expected, atol=1e-6, rtol=1e-6)
    torch.testing.assert_close(vmap(jacrev(LAYERS[name], 1))(A, B, R)[1], expected, atol=1e-6, rtol=1e-6)


@layers
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_second_derivative_is_right_or_raises(name):
    A, B, R = (value[0] for value in models(3))

    def loss(B):
        return LAYERS[name](A, B, R).sum()

    hessians = [lambda: torch.autograd.functional.hessian(loss, B), lambda: jacrev(jacrev(loss))(B)]
    forward = [lambda: jacfwd(jacrev(loss))(B), lambda: jacfwd(jacfwd(loss))(B)]
    right = hessians + forward if name == "finite LQR" else hessians if name in ("solve_dare", "LQR") else []
    for hessian in hessians + forward:
        if hessian in right:
            torch.testing.assert_close(hessian(), finite_differences(grad(loss), B), atol=1e-5, rtol=1e-5)
        else:
            with pytest.raises(SolverError, match="derivative"):
                hessian()


@layers
def test_under_autocast_a_layer_solves_in_full_precision(name):
    A, B, R = (value[0].float() for value in models(4))
    B.requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        rounded = torch.eye(3) @ B
        found = LAYERS[name](A, rounded, R)
        (gradient,) = torch.autograd.grad(found.sum(), B)
    assert rounded.dtype == torch.bfloat16
    leaf = rounded.detach().double().requires_grad_()
    expected = LAYERS[name](A.double(), leaf, R.double())
    torch.testing.assert_close(found.double(), expected, atol=1e-5, rtol=1e-5)
    torch.testing.assert_close(gradient.bfloat16(), torch.autograd.grad(expected.sum(), leaf)[0].bfloat16())


@layers
def test_bad_entries_are_still_named_under_vmap(name):
    A, B, R = models(5)
    B[1, 0, 0] = torch.nan
    with pytest.raises(ArgumentError, match="B holds nan"):
        vmap(LAYERS[name])(A, B, R)


def test_a_warm_start_passes_through_vmap():
    A, B, R = (value[0] for value in models(6))

    def twice(x0):
        cold = solve_mpc(A, B, Q, R, x0, 6, -0.05, 0.05)
        return cold, solve_mpc(A, B, Q, R, x0, 6, -0.05, 0.05, warm_start=cold)

    cold, warm = vmap(twice)(torch.tensor(STARTS))
    torch.testing.assert_close(warm.u, cold.u)
    assert warm.iterations.max() <= 1 < cold.iterations.max()
