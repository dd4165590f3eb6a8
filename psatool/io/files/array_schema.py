"""The keys that an array file may have. docs/arrays.md explains them."""

from typing import Annotated, Any, ClassVar

from pydantic import Field, ValidationInfo, field_validator

from psatool.core.emitter import Emitter, checked_value
from psatool.io.files.validation import Section

FileName = Annotated[str, Field(strict=True, min_length=1, pattern="^[^\\x00]*$")]


class CrystalTable(Section):
    misplaced: ClassVar[dict[str, str]] = dict.fromkeys(
        ("frames", *Emitter._fields), "is for the whole array; put it before the first table"
    )
    basis: FileName | None = None
    calibration: FileName | None = None
    detmap: FileName | None = None
    tr_gain: FileName | None = None
    xdir: FileName | None = None


class ArrayTable(Section):
    misplaced: ClassVar[dict[str, str]] = dict.fromkeys(
        CrystalTable.model_fields, "stands outside a table; put it under [default]"
    )
    frames: FileName | None = None
    default: CrystalTable = CrystalTable()
    crystal: dict[str, CrystalTable] = Field(default_factory=dict)
    source_mm: Any = None
    beta: Any = None
    beam_direction: Any = None

    @field_validator(*Emitter._fields)
    @classmethod
    def _describes_an_emitter(cls, value: Any, info: ValidationInfo) -> Any:
        return checked_value(str(info.field_name), value)

    @field_validator("crystal")
    @classmethod
    def _has_distinct_ids(cls, tables: dict[str, CrystalTable]) -> dict[str, CrystalTable]:
        seen = set[int]()
        for name in tables:
            if not (name.isascii() and name.isdigit() and len(name) < 10):
                raise ValueError(f"{name!r} is no crystal's id; write such as [crystal.29]", name)
            if int(name) in seen:
                raise ValueError(f"crystal {int(name)} came before; list each once", name)
            seen.add(int(name))
        return tables
