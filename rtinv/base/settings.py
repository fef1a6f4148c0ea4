"""Frozen, validated settings whose errors read as sentences."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from rtinv.errors import InputError, suggest


class Settings(BaseModel):
    """Base of every group of settings. Unknown keys are errors."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        defer_build=True,
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], prefix: str = "") -> Self:
        """Validate `values`, or raise an `InputError` about the first wrong key."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise InputError(cls._explain(error.errors()[0], prefix)) from None

    @classmethod
    def _explain(cls, error: Mapping[str, Any], prefix: str) -> str:
        group: Any = cls
        path: list[str] = []
        for part in error["loc"]:
            if not (isinstance(group, type) and issubclass(group, Settings)):
                break  # the rest names a list item or a branch of a union
            path.append(str(part))
            if part not in group.model_fields:
                key = prefix + ".".join(path)
                return f'Unknown setting "{key}". {suggest(str(part), group.model_fields)}'
            group = group.model_fields[part].annotation
        key = (prefix + ".".join(path)).rstrip(".")
        reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if error["type"] == "model_type":
            reason = f"it should be a table, [{key}]"
        if not path or isinstance(error["input"], dict):
            return f"Wrong settings{f' in [{key}]' if key else ''}: {reason}."
        return f'Setting "{key}" cannot be {error["input"]!r:.60}: {reason}.'
