"""A checkpoint: one safetensors file, with everything but the tensors as JSON in its metadata."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from koopnet import __version__
from koopnet._files import PathLike, shipped, write_atomically
from koopnet._registry import suggestion
from koopnet.checkpoint import limits
from koopnet.checkpoint.recipes import decode, encode
from koopnet.errors import CheckpointError, KoopnetError
from koopnet.models import facts

FORMAT_VERSION = 2
_STATE = "state."


def save(module: nn.Module, path: PathLike) -> None:
    """Write a model, controller, plant or dictionary to `path`, whole or not at all."""
    if not isinstance(module, nn.Module):
        raise CheckpointError(f"save takes a module and then a path; got a {type(module).__name__} first.")
    tensors: dict[str, Tensor] = {}
    header = {
        "format": FORMAT_VERSION,
        "koopnet": __version__,
        "module": encode(module, tensors),
        "info": {
            name: encode(part.info, tensors) for name, part in module.named_modules() if _has_info(part)
        },
    }
    tensors |= {
        _STATE + name: value for name, value in module.state_dict().items() if not name.endswith(facts.KEY)
    }
    tensors = {
        name: value.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, value in tensors.items()
    }
    text = json.dumps(header, allow_nan=False)
    metadata = {"koopnet": json.dumps({"sha256": _digest(text, tensors), "header": text})}
    write_atomically(path, safetensors.torch.save(tensors, metadata))


def load(name_or_path: PathLike) -> Any:
    """Open a shipped checkpoint by name, or a file by path. No code in the file runs."""
    path = _locate(name_or_path)
    header, tensors = _read(path)
    try:
        limits.check_header(header)
        stored = sum(value.numel() for value in tensors.values())
        with torch.random.fork_rng(devices=[]), limits.AllocationBudget(stored):
            module = decode(header["module"], tensors)
        module.load_state_dict(
            {k.removeprefix(_STATE): v for k, v in tensors.items() if k.startswith(_STATE)}
        )
        parts = dict(module.named_modules())
        for name, info in header["info"].items():
            # In format 1, a controller called its model "delayed" if it had delays.
            known = name if name in parts else re.sub(r"\bdelayed\b", "model", name)
            module.get_submodule(known).info = decode(info, tensors)
    except KoopnetError as failure:
        raise CheckpointError(f"Cannot load {path}. {failure}") from failure
    except Exception as failure:
        raise CheckpointError(
            f"Cannot load {path}: what it holds does not fit the classes that it names ({failure!s:.300}). "
            "If one of them is your own, use the version that saved it."
        ) from failure
    return module.eval()


def _has_info(module: nn.Module) -> bool:
    return isinstance(getattr(module, "info", None), dict)


def _locate(name_or_path: PathLike) -> Path:
    path, names = Path(name_or_path), shipped("checkpoints", ".safetensors")
    if isinstance(name_or_path, str) and name_or_path in names and not path.is_file():
        return names[name_or_path]
    if path.is_dir():
        inside = ", ".join(sorted(file.name for file in path.glob("*.safetensors"))) or "none"
        raise CheckpointError(f"{path} is a folder. Name one of the checkpoints in it: {inside}.")
    if not path.is_file():
        raise CheckpointError(
            f'"{path}" is neither a file nor a shipped checkpoint.{suggestion(str(path), list(names))} '
            f"Shipped: {', '.join(names)}."
        )
    return path


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        limits.check_file(path)
        with safetensors.safe_open(path, "pt") as file:
            envelope = json.loads((file.metadata() or {})["koopnet"])
            header = json.loads(envelope["header"])
            if header["format"] > FORMAT_VERSION:
                raise CheckpointError(
                    f"{path} has format {header['format']}, and this koopnet reads up to {FORMAT_VERSION}. "
                    "Upgrade koopnet."
                )
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            intact = envelope["sha256"] == _digest(envelope["header"], tensors)
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError, RecursionError) as failure:
        raise CheckpointError(
            f"{path} is truncated, damaged or not a koopnet checkpoint ({failure!s:.200}). Copy it again, "
            "or name a .safetensors file from a run's folder."
        ) from failure
    if not intact:
        raise CheckpointError(f"{path} was altered after it was saved: its checksum differs. Copy it again.")
    return header, tensors


def _digest(text: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, value in sorted(tensors.items()):
        digest.update(f"{name} {value.dtype} {list(value.shape)}".encode())
        if value.numel():
            digest.update(value.reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
