"""Reading a config: YAML, then overrides, then the types of its kind."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from koopnet._files import PathLike, shipped
from koopnet._registry import suggestion
from koopnet._settings import Settings
from koopnet._yaml import read_yaml
from koopnet.errors import ConfigError
from koopnet.experiments.processes import DistributedSettings

if TYPE_CHECKING:
    from koopnet.experiments.folder import RunFolder

KINDS = {
    "compare": "compare.Compare",
    "log": "logs.LogFit",
    "pose": "pose.Pose",
    "three-body": "three_body.ThreeBodyExperiment",
    "so3-rates": "so3_rates.So3Rates",
    "multibody": "multibody.MultibodyExperiment",
    "multibody-pulses": "multibody.PulseExperiment",
}
"""Each `kind` of config, and its `Experiment` class within this package."""


class Experiment(Settings):
    """A whole config. A subclass adds its sections and defines `run`."""

    format: Literal[1] = 1
    kind: str
    description: str = ""
    seed: int = Field(0, ge=0, lt=2**32)
    distributed: DistributedSettings = DistributedSettings()

    def check(self) -> None:
        """Raise for any mistake that can be found quickly, before a folder is made."""

    def run(self, folder: "RunFolder") -> dict[str, Any]:
        """Do the work, write into `folder`, and return what `metrics.json` is to hold."""
        raise NotImplementedError


def load_config(
    source: PathLike | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Experiment:
    """A checked config, from a shipped name, a YAML file or a dict.

    `overrides` maps dotted keys, such as "data.train", to new values.
    """
    values = dict(source) if isinstance(source, Mapping) else _read(source)
    for key, value in (overrides or {}).items():
        values = _with(values, key.split("."), value, key)
    if values.get("format", 1) != 1:
        raise ConfigError(
            f"The config has format {values['format']!r}, and this koopnet reads 1. Upgrade koopnet."
        )
    if "kind" not in values and (meant := _kind_of(values)) != "compare":
        raise ConfigError(
            f"kind is missing, and these keys are not those of a comparison. Add `kind: {meant}`."
        )
    kind = values.setdefault("kind", "compare")
    if not isinstance(kind, str) or kind not in KINDS:
        raise ConfigError(f"kind must be one of {', '.join(KINDS)}; got {kind!r}.")
    return _experiment(kind)(**{str(k): v for k, v in values.items()})


def _experiment(kind: str) -> type[Experiment]:
    module, name = KINDS[kind].rsplit(".", 1)
    return getattr(import_module(f"koopnet.experiments.{module}"), name)


def _kind_of(values: Mapping[str, Any]) -> str:
    """The first of the kinds that know the most of these keys."""
    if values.keys() <= _experiment("compare").model_fields.keys():
        return "compare"
    return min(KINDS, key=lambda kind: len(values.keys() - _experiment(kind).model_fields.keys()))


def _read(source: PathLike) -> dict[str, Any]:
    path, names = Path(source), shipped("configs", ".yaml")
    if not path.is_file():
        if str(source) not in names:
            raise ConfigError(
                f'"{source}" is neither a file nor a shipped experiment.'
                f"{suggestion(str(source), list(names))} "
                f"Shipped: {', '.join(names)}."
            )
        path = names[str(source)]
    values = read_yaml(path)
    if not isinstance(values, dict):
        raise ConfigError(f"{path} must hold `key: value` lines. Copy a shipped config to start from.")
    return values


def _with(node: Any, path: list[str], value: Any, key: str) -> Any:
    """A copy of `node` with `value` at `path`."""
    if not path:
        return value
    head, rest = path[0], path[1:]
    if isinstance(node, list) and head.isdecimal() and int(head) < len(node):
        return [_with(item, rest, value, key) if i == int(head) else item for i, item in enumerate(node)]
    if node is None or isinstance(node, dict):
        return {**(node or {}), head: _with((node or {}).get(head), rest, value, key)}
    raise ConfigError(f'Cannot set {key}: the value {node!r:.60} has no entry "{head}".')
