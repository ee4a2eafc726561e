"""Writing files whole or not at all, and finding the files that ship with koopnet."""

import json
import math
import os
from pathlib import Path
from typing import Any

from koopnet.errors import OutputError

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Replace `path` with `content`. If anything fails, an earlier file there stays as it was."""
    path = Path(path)
    partial = path.parent / f".{path.name}.{os.getpid()}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as failure:
        raise OutputError(
            f"Cannot write {path}: {failure.strerror}. Earlier files are whole. Free some space or choose "
            "another place, then try again."
        ) from failure


def shipped(folder: str, suffix: str) -> dict[str, Path]:
    """The shipped files of `configs` or `checkpoints`, by name: inside a wheel, or beside a checkout."""
    package = Path(__file__).parent
    root = package / "_shipped" if (package / "_shipped").is_dir() else package.parent
    return dict(sorted((path.stem, path) for path in (root / folder).glob(f"*{suffix}")))


def write_json(path: PathLike, values: Any) -> None:
    """Write strict JSON: an infinite or undefined figure becomes null."""
    write_atomically(path, json.dumps(_finite(values), indent=2, allow_nan=False) + "\n")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
