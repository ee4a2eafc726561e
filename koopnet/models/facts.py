"""A model's mode and the facts of its fit as one tensor, so that a `state_dict` carries them."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

KEY = "_facts"
CARRIED = ("fit", "validation", "range", "intervals", "interval_scales", "noise", "unread", "log")


def packed(mode: str, info: Mapping[str, Any]) -> Tensor:
    """The bytes of their JSON."""

    def plain(value: Any) -> Any:
        if isinstance(value, Tensor):
            return {"values": value.flatten().tolist(), "shape": value.shape, "dtype": str(value.dtype)}
        return value.tolist()

    text = json.dumps([mode, {key: info[key] for key in CARRIED if key in info}], default=plain)
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)


def unpacked(data: Tensor) -> tuple[str, dict[str, Any]]:
    """The inverse of `packed`. It survives a cast of the whole `state_dict` to floating point."""

    def restored(node: dict[str, Any]) -> Any:
        if list(node) != ["values", "shape", "dtype"]:
            return node
        dtype = getattr(torch, node["dtype"].removeprefix("torch."))
        return torch.tensor(node["values"], dtype=dtype).reshape(node["shape"])

    mode, info = json.loads(bytes(data.double().round().byte().tolist()), object_hook=restored)
    return mode, info
