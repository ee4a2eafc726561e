"""What a checkpoint may ask for. The limits lie far above real use, and hold before anything is allocated."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from koopnet.errors import CheckpointError

MOST_BYTES = 2**31
MOST_HEADER_BYTES = 2**24
DEEPEST = 64
MOST_OBJECTS = 2000
SPARE_NUMBERS = 50_000_000

_SHAPED = (torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn, torch.full)


def check_file(path: Path) -> None:
    """Refuse a file, or a header, too large to be a checkpoint."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = int.from_bytes(file.read(8), "little")
    if size > MOST_BYTES or MOST_HEADER_BYTES < header <= size:
        raise CheckpointError(
            f"{path} exceeds the limits of {MOST_BYTES:,} bytes, {MOST_HEADER_BYTES:,} of them metadata. "
            "Is it the right file?"
        )


def check_header(header: Any) -> None:
    """Refuse JSON that nests too deeply or names too many objects."""
    level, objects = [header], 0
    for _ in range(DEEPEST):
        objects += sum(isinstance(node, dict) and "class" in node for node in level)
        inner = (node.values() if isinstance(node, dict) else node for node in level)
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
    if level or objects > MOST_OBJECTS:
        raise CheckpointError(
            f"It exceeds the limits of {DEEPEST} levels of nesting and {MOST_OBJECTS} objects."
        )


class AllocationBudget(TorchFunctionMode):
    """Stops constructors from making tensors out of all proportion to the `stored` numbers of a file."""

    def __init__(self, stored: int) -> None:
        super().__init__()
        self.left = 8 * stored + SPARE_NUMBERS

    def __torch_function__(
        self, func: Callable[..., Any], _types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _SHAPED:
            shape = kwargs.get("size", args[0] if args and isinstance(args[0], tuple | list) else args)
            self.left -= math.prod(shape)
        elif func is torch.eye:
            self.left -= args[0] * args[-1]
        elif func is torch.tensor and isinstance(args[0], list) and args[0]:
            self.left -= len(args[0]) * (len(args[0][0]) if isinstance(args[0][0], tuple | list) else 1)
        if self.left < 0:
            raise CheckpointError(f"It asks for over {SPARE_NUMBERS:,} numbers more than it could fill.")
        return func(*args, **kwargs)
