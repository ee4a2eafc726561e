"""Branches and loops for array code. A tree is an array, None, or a tuple, list or dict of trees."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array

Tree = TypeVar("Tree")


def map_leaves(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """A tree like `tree`, of `function` applied to the matching leaves of all the trees."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {key: map_leaves(function, tree[key], *(other[key] for other in others)) for key in tree}
    if isinstance(tree, tuple | list):
        members = [map_leaves(function, *each) for each in zip(tree, *others, strict=True)]
        return type(tree)(*members) if hasattr(tree, "_fields") else type(tree)(members)
    return function(tree, *others)


def leaves(tree: Any) -> list[Array]:
    """The arrays of a tree, in order."""
    found: list[Array] = []
    map_leaves(found.append, tree)
    return found


def recorder_of(arrays: Iterable[Array]) -> Any:
    """The `Recorder` that any of these arrays belongs to, or None if they hold numbers."""
    for array in arrays:
        if type(array) is not np.ndarray and hasattr(array, "recorder"):
            return array.recorder
    return None


def when(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` in the rows where `condition` (B,) holds, and `otherwise` in the rest.

    Both are trees of arrays (B, ...). `compute` is not called if no row needs it.
    """
    if recorder := recorder_of([condition]):
        return recorder.when(condition, compute, otherwise)
    if not condition.any():
        return otherwise
    if condition.all():
        return compute()
    where: Callable[..., Array] = torch.where if isinstance(condition, Tensor) else np.where

    def choose(new: Array, old: Array) -> Array:
        return where(condition.reshape(-1, *[1] * (max(new.ndim, old.ndim) - 1)), new, old)

    return map_leaves(choose, compute(), otherwise)


def iterate(count: int, body: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`state = body(state)`, `count` times. The tree keeps its structure and shapes."""
    for left in range(count, 0, -1):
        if left > 1 and (recorder := recorder_of(leaves(state))):
            return recorder.iterate(left, body, state)
        state = body(state)
    return state
