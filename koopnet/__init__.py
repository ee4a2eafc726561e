"""Learn Koopman models of spacecraft and rigid bodies, and control them.

Names resolve on first use, so that `koopnet --help` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from koopnet._version import __version__ as __version__
from koopnet.errors import KoopnetError, KoopnetWarning

if TYPE_CHECKING:
    from koopnet._registry import register
    from koopnet.checkpoint import load, save
    from koopnet.deployment import native

__all__ = ["KoopnetError", "KoopnetWarning", "load", "native", "register", "save"]

_FUNCTIONS = {"load": "checkpoint", "save": "checkpoint", "register": "_registry", "native": "deployment"}
_PACKAGES = (
    "checkpoint",
    "control",
    "data",
    "deployment",
    "estimation",
    "experiments",
    "geometry",
    "models",
    "observables",
    "report",
    "systems",
    "training",
)


def __getattr__(name: str) -> Any:
    if name in _FUNCTIONS:
        return getattr(import_module(f"koopnet.{_FUNCTIONS[name]}"), name)
    if name in _PACKAGES:
        return import_module(f"koopnet.{name}")
    raise AttributeError(f"module 'koopnet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES, "errors"])
