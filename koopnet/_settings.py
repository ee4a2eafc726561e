"""The base of every typed section of a config."""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from koopnet._registry import suggestion
from koopnet.errors import ConfigError


class Settings(BaseModel):
    """Checked on construction, and unchangeable. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as failure:
            raise ConfigError("\n".join(self._explain(error) for error in failure.errors())) from None

    @classmethod
    def _explain(cls, error: Any) -> str:
        key = ".".join(map(str, error["loc"]))
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, ValueError):  # from a nested section, whose lines start with their own keys
            joint = "." if isinstance(cause, ConfigError) else ": "
            return "\n".join(f"{key}{joint}{line}" if key else line for line in str(cause).splitlines())
        if error["type"] == "extra_forbidden":
            known = list(cls.model_fields)
            return f"{key} is not a setting.{suggestion(key, known)} The settings there: {', '.join(known)}."
        if error["type"] == "missing":
            return f"{key} is missing. Add it."
        return f"{key}: {error['msg']}; got {error['input']!r:.80}."
