"""Registered objects as JSON and back. Arrays among their arguments go into a table of tensors."""

import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopnet._registry import lookup, recipe
from koopnet.errors import CheckpointError


def encode(value: Any, arrays: dict[str, Tensor]) -> Any:
    """`value` as JSON. Each JSON object has one of the keys class, dict, array or float."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, list | tuple | range):
        return [encode(item, arrays) for item in value]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, Tensor | np.ndarray):
        key = f"argument.{len(arrays)}"
        arrays[key] = value if isinstance(value, Tensor) else torch.from_numpy(value.copy())
        return {"array": key}
    found = recipe(value)
    if found is None:
        raise CheckpointError(
            f"Cannot save a {type(value).__name__}: a checkpoint holds no code, so its class must be "
            'registered. Put @koopnet.register("some-name") above the class.'
        )
    name, arguments = found
    return {"class": name, "arguments": {key: encode(item, arrays) for key, item in arguments.items()}}


def decode(node: Any, arrays: Mapping[str, Tensor]) -> Any:
    """The inverse of `encode`. It calls the constructors of registered classes and nothing else."""
    if isinstance(node, list):
        return [decode(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    if "float" in node:
        return float(node["float"])
    if "array" in node:
        return arrays[node["array"]].clone()
    if "dict" in node:
        return {key: decode(item, arrays) for key, item in node["dict"].items()}
    return lookup(node["class"])(**{key: decode(item, arrays) for key, item in node["arguments"].items()})
