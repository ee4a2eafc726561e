"""Recorded NumPy code, compiled, against NumPy itself."""

import ctypes

import numpy as np
import pytest
import torch

from koopnet.codegen import Kernel, Untraceable, compiler, iterate, syntax, when
from koopnet.codegen.arrays import ITERATIONS, Kept, Out, Recorder, Scratch
from koopnet.codegen.arrays.writer import write
from koopnet.codegen.hosted import compiled, load_kernel
from koopnet.codegen.scalar import writer

pytestmark = pytest.mark.skipif(not compiler.available(), reason="there is no C compiler")
RANDOM = np.random.default_rng(0)
MATRIX, WIDE = RANDOM.normal(size=(5, 5)), torch.from_numpy(RANDOM.normal(size=(5, 43)))
ENTRY = """void run(real *m, int *mi, real *s, int *si, int *count, const real *k, kernel_function **kernels)
{ advance(m, mi, s, si, count, k, kernels); }"""


def network(x, u):
    hidden = (x @ WIDE).sigmoid() * u[..., :1].clamp(-0.5, 0.5)
    return (hidden @ WIDE.T).sin() / (1 + x.norm(dim=-1, keepdim=True)) - torch.atan2(x, u[..., 1:].floor())


KERNEL = Kernel(network, 5, 2)


def in_c(function, *arrays, single=False):
    """A function that runs the compiled code on new arguments, and the code."""
    recorder = Recorder(single)
    inputs = [recorder.kept(array.shape) for array in arrays]
    results = list(function(*inputs))
    outputs = [recorder.kept(result.shape) for result in results]
    recorder.store(outputs, results)
    code = write(recorder, hosted=True)
    library = compiler.library(syntax.prelude(single) + code.text + ENTRY)
    real = code.numbers.dtype
    memory = [np.zeros(code.sizes[name], np.intc if "i" in name else real) for name in ("m", "mi", "s", "si")]
    kernels = [ctypes.cast(load_kernel(each, single), ctypes.c_void_p).value for each in code.kernels]
    memory += [np.zeros(1, np.intc), code.numbers, np.array(kernels, np.uintp)]

    def view(recording):
        return memory[0][recording.buffer.offset :][: recording.size].reshape(recording.shape)

    def run(*values):
        memory[2][:] = np.nan
        for recording, value in zip(inputs, values, strict=True):
            view(recording)[...] = value
        library.run(*(each.ctypes for each in memory))
        return [view(output).copy() for output in outputs]

    return run, code


def assert_as_numpy(function, *shapes, single=False):
    run, _ = in_c(function, *map(np.empty, shapes), single=single)
    for _ in range(6):
        arrays = [RANDOM.normal(size=shape) for shape in shapes]
        with np.errstate(all="ignore"):
            expected = list(function(*arrays))
        for i, (found, wanted) in enumerate(zip(run(*arrays), expected, strict=True)):
            assert found.shape == wanted.shape, i
            np.testing.assert_allclose(found, wanted, *[1e-3 if single else 1e-10] * 2, err_msg=str(i))


def arithmetic(x, y):
    holes = np.where(x > 0, x, np.nan)
    yield MATRIX[0] * x - 2 / (y**2 + 1) + abs(x) ** 0.5 - (-y) % 0.3
    yield np.clip(holes, -MATRIX[1], 0.5) + np.minimum(y, holes) * np.sign(holes)
    yield np.isnan(holes) & (y < 0) | ~np.isfinite(1 / np.floor(x)) ^ (x >= y)
    yield np.nan_to_num(holes) + np.arctan2(x, y) + (3 * x).astype(int) + np.round(y)
    yield from (x.sum(1), x.max((0, 2), keepdims=True), holes.min(-1), (x > 1).any(-1), (x < 1).all(1))
    yield from (
        x.mean(),
        x[..., :0].sum(-1),
        x.cumsum(1),
        x.cumprod(2),
        x.argmin(1),
        np.linalg.norm(x, axis=-1),
    )
    yield np.take_along_axis(x, x.argmax(1, keepdims=True), 1)


def rearranging(x, y):
    yield from (x[::-1, 1:, None, ::2], x.swapaxes(0, 2).reshape(-1, 2), x[..., [4, 0, 0]], x[[0, 1], [2, 0]])
    yield from (np.stack([y, MATRIX[0]], -1), np.concatenate([x, x[:, :0], 2 * x[:, :1]], 1), np.roll(x, 2))
    z = np.zeros((3, 5), like=x)
    z[1:] = x[:, 0]
    before, view = z + 1, z[:, 1:]
    z[:, [0, 3]] = y[:2]
    z[1:] += z[:-1]
    view *= 2
    yield from (before * 2, z, z.T.ravel())


def algebra(x, y):
    yield from (x @ MATRIX, MATRIX @ y, y @ y, x @ x.mT, x.mT @ x, y @ MATRIX.T, (x @ y[:, None])[..., 0])
    yield np.linalg.solve(x.mT @ x + np.eye(5), MATRIX[None, :, :2])
    yield np.linalg.inv(x[:, :, :3])


def control_flow(x, y):
    def body(state):
        a, b, same = state
        a = when((a.sum() > y[0])[None], lambda: a @ MATRIX * 0.3, a)
        return b[:, ::-1] + y, when(a[:, 0] > 0, lambda: iterate(2, np.sin, a), b), same

    yield from iterate(4, body, (x[0], x[1], y))
    yield from when(y[:1] > 0, lambda: (x[:1] * 2, np.ones((1, 2))), (np.zeros((1, 3, 5)), y[None, :2]))
    yield iterate(3, lambda total: total + y, np.ones(5))


def kernels(x, y):
    yield from KERNEL.linearise(x, y[:2], wrt=2)
    yield KERNEL(y, np.ones(2))
    yield KERNEL.scan(y, x[0, :, :2])


@pytest.mark.parametrize("function", [arithmetic, rearranging, algebra, control_flow, kernels])
def test_c_computes_what_numpy_does(function):
    assert_as_numpy(function, (2, 3, 5), (5,))


def test_a_table_of_instructions_computes_the_same_in_single_precision(monkeypatch):
    monkeypatch.setattr(writer, "_MOST_STRAIGHT", {True: 0})
    kernel = Kernel(network, 5, 2)
    assert_as_numpy(lambda x, u: kernel.linearise(x, u), (11, 5), (2,), single=True)


def test_a_compiled_kernel_agrees_with_torch():
    x, u = RANDOM.normal(size=(3, 3, 5)), RANDOM.normal(size=2)
    np.testing.assert_allclose(compiled(KERNEL)(x, u), KERNEL(torch.from_numpy(x), u), atol=1e-12)


def test_a_routine_keeps_its_memory_from_call_to_call():
    source = """static void total(int n, const real *x, const int *pick, real *sum, real *out,
        int *spare, int *count)
    { for (int i = 0; i < n; i++) { *spare = pick[i]; *sum += x[*spare]; } *out = *sum; ++*count; }"""

    def function(x):
        arguments = [2, x.T, np.array([1, 3]), Kept(1), Out(1), Scratch(1, int), ITERATIONS]
        return x.recorder.call("total", arguments, [source])

    run, _ = in_c(function, np.empty((2, 2)))
    assert [run([[1, 2], [3, 4]])[0].item() for _ in range(3)] == [7, 14, 21]


def test_a_long_chain_reuses_its_memory_and_other_constants_give_the_same_text():
    def chain(matrix, x):
        for _ in range(10):
            x = (x * matrix[0, 0].item() + 1) @ matrix
        return [x]

    first, second = (in_c(lambda x, m=m: chain(m, x), np.empty((7, 5)))[1] for m in (MATRIX, MATRIX * 2))
    assert first.text == second.text
    assert first.sizes["s"] <= 3 * 35


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x if x[0] > 0 else -x, "branches"),
        (np.sort, "sort"),
        (np.asarray, "needs the numbers"),
        (lambda x: np.zeros(2).__iadd__(x), "writes into"),
        (lambda x: iterate(2, lambda y: y[1:], x), "shapes"),
        (Kernel(torch.erf, 2), "erf"),
    ],
)
def test_what_has_no_c_is_named(function, reason):
    with pytest.raises(Untraceable, match=reason):
        function(Recorder().kept((2,)))
