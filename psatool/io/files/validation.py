"""Check the tables of a TOML file with pydantic, and word its errors for the file's author."""

import difflib
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator


class Section(BaseModel):
    """A table that refuses unknown keys. `misplaced` has advice on keys that belong elsewhere."""

    model_config = ConfigDict(frozen=True)
    misplaced: ClassVar[dict[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key in cls.misplaced:
                raise ValueError(f"{key} {cls.misplaced[key]}", key)
            if key not in cls.model_fields:
                known = list(cls.model_fields)
                close = difflib.get_close_matches(key.lower(), known, 1)
                hint = f"did you mean {close[0]}?" if close else f"use {', '.join(known)}"
                raise ValueError(f"unknown key {key!r}; {hint}", key)
        return values


def first_problem(errors: ValidationError) -> tuple[str, list[str]]:
    """Describe the first error, and list the keys that lead to it."""
    error = errors.errors()[0]
    keys = [str(key) for key in error["loc"]]
    place = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in error["loc"])[1:]
    if error["type"] == "value_error":
        problem, *unknown = error["ctx"]["error"].args
        return problem if problem.startswith(place) else f"{place}: {problem}", keys + unknown
    if error["type"] == "missing":
        return f"{place} is missing; add it", keys
    is_table = error["type"] in ("model_type", "dict_type")
    wanted = "it should be a table" if is_table else error["msg"].replace("Input", "it", 1)
    return f"{place} is {error['input']!r}; {wanted}", keys
