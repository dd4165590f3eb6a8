"""Where a run's photons come from, and how their emitter moves."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

from psatool.core.errors import PsaError

Point = tuple[float, float, float]
_FARTHEST_MM = 1e6


class Emitter(NamedTuple):
    """None is what has not been given. The frame is the laboratory's if the crystals have frames,
    and otherwise the crystal's."""

    source_mm: Point | None = None
    beta: float | None = None  # the speed over that of light
    beam_direction: Point | None = None

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    def replaced(self, other: "Emitter") -> "Emitter":
        """This one, with whatever `other` gives in place of its own values."""
        return self._replace(**other.given())

    def completed(self, has_frames: bool) -> "Emitter":
        """This one with the defaults filled in, and with a direction of unit length."""
        source = self.source_mm or ((0.0, 0.0, 0.0) if has_frames else None)
        if self.beta is not None and source is None:
            raise PsaError(
                "the Doppler correction needs the emitter's place; give --source-mm, or an array "
                "file with frames"
            )
        x, y, z = self.beam_direction or (0.0, 0.0, 1.0)
        length = math.hypot(x, y, z)
        return Emitter(source, self.beta, (x / length, y / length, z / length))


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def checked_value(name: str, value: Any) -> Any:
    """Check the field `name` of an `Emitter`, and convert it to plain floats."""
    if value is None:
        return None
    if name == "beta":
        if not (_is_number(value) and 0 <= value < 1):
            raise PsaError(f"beta is {value!r}; give the speed over that of light, from 0 to 1")
        return float(value)
    numbers = list(value) if isinstance(value, Sequence) or hasattr(value, "shape") else []
    if len(numbers) != 3 or not all(_is_number(x) and abs(x) < _FARTHEST_MM for x in numbers):
        raise PsaError(f"{name} is {value!r}; give three numbers: x, y and z")
    if name == "beam_direction" and not any(numbers):
        raise PsaError("beam_direction is zero; give a vector along the beam, of any length")
    return tuple(map(float, numbers))


def emitter_of(values: dict[str, Any]) -> Emitter:
    """The checked `Emitter` that these named values describe. Other names are passed over."""
    return Emitter(*(checked_value(name, values.get(name)) for name in Emitter._fields))
