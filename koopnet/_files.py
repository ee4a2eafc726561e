"""Writing files whole or not at all, and finding the files that ship with koopnet."""

import os
from pathlib import Path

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
