"""The optional libraries that read formats, and their failures."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from koopnet.errors import DataError


def require(module: str, extra: str, path: Path, what: str) -> Any:
    """A module, or an error that names the extra that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise DataError(f"{path} is {what}. To read it, run: pip install 'koopnet[{extra}]'") from None


@contextmanager
def damage_reported(path: Path, what: str) -> Iterator[None]:
    """Report whatever a parser raises as a damaged file. Libraries raise every kind of exception on one."""
    try:
        yield
    except DataError:
        raise
    except Exception as failure:
        raise DataError(
            f"{path} is a damaged {what}, or is cut short ({type(failure).__name__}: {failure!s:.120}). "
            "Fetch or save it again."
        ) from None
