"""The parameters of a crystal's description that `learn` fits, with their priors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.simulation.description import Crystal, parse_crystal

Description = dict[str, Any]

# The prior's σ of what was machined, in mm or degrees. It is tighter than the 0.1 mm to which that
# is known, since a crystal that the model does not quite describe would pull it further.
MACHINED = 0.015
_MISDESCRIBED = 0.7  # mm or degrees: a segments' border that fits this far off is described wrongly


class Parameter(NamedTuple):
    name: str  # its key in the description, where it has one
    width: float  # the prior's σ: how far a real crystal may be from its nominal value
    step: float  # for finite differences
    value: Callable[[Description], float]
    assign: Callable[[Description, float], None]
    limits: tuple[float, float] = (-np.inf, np.inf)
    is_border: bool = False  # between segments: see `with_borders_held`


def _entry(
    name: str, width: float, step: float, least: float = -np.inf, most: float = np.inf
) -> Parameter:
    *sections, key = (int(part) if part.isdigit() else part for part in name.split("."))

    def holder(description: Any) -> Any:
        for section in sections:
            description = description[section]
        return description

    def assign(description: Description, value: float) -> None:
        holder(description)[key] = value

    name = name.replace(".0", "[x]").replace(".1", "[y]")
    return Parameter(name, width, step, lambda values: holder(values)[key], assign, (least, most))


def _impurity(end: int) -> Parameter:
    """The impurity concentration at the front (`end` 0) or the back (1), kept positive."""

    def ends(description: Description) -> Array:
        field = description["field"]
        rise = description["geometry"]["length_mm"] / 10 * field["impurity_gradient_per_cm4"]
        return field["impurity_per_cm3"] + np.array([0, rise])

    def assign(description: Description, value: float) -> None:
        front, back = np.where(np.arange(2) == end, value, ends(description)).clip(min=1).tolist()
        gradient = (back - front) / (description["geometry"]["length_mm"] / 10)
        description["field"] |= {"impurity_per_cm3": front, "impurity_gradient_per_cm4": gradient}

    name = f"impurity at the {('front', 'back')[end]}, per cm3"
    return Parameter(name, 0.4e10, 0.04e10, lambda values: ends(values)[end], assign, (1, np.inf))


def _layer_border(k: int) -> Parameter:
    def assign(description: Description, depth: float) -> None:
        by = depth - value(description)
        description["segmentation"]["layers_mm"][k] += by
        description["segmentation"]["layers_mm"][k + 1] -= by

    def value(description: Description) -> float:
        return float(sum(description["segmentation"]["layers_mm"][: k + 1]))

    return Parameter(f"end of layer {k}, mm", 1.0, 0.3, value, assign, is_border=True)


def _flats(face: str) -> Parameter:
    """The mean distance of a face's corners from the axis."""

    def value(description: Description) -> float:
        return float(np.hypot(*np.transpose(description["geometry"][f"{face}_corners_mm"])).mean())

    def assign(description: Description, radius: float) -> None:
        corners = description["geometry"][f"{face}_corners_mm"]
        corners[:] = (np.array(corners) * radius / value(description)).tolist()

    return Parameter(f"radius of the {face} corners, mm", MACHINED, 0.2, value, assign)


_FACTORS = {  # the prior's σ, the step for finite differences, and the limits
    "100": (0.1, 0.01, 0.4, 2.5),
    "111": (0.1, 0.01, 0.4, 2.5),
    "field": (0.3, 0.03, 0.3, 3.0),
    "110": (0.03, 0.01, 0.7, 1.3),
    "transverse": (0.8, 0.05, -0.5, 4.0),
    "110_transverse": (0.02, 0.004, -0.2, 0.2),
}
LATTICE_ANGLE = _entry("drift.lattice_angle_deg", 15.0, 2.0)


def parameters_of(crystal: Crystal) -> list[Parameter]:
    closed_end = [
        _entry("geometry.bore_gap_mm", 2.0, 0.3),
        _entry("geometry.bore_rounding_mm", 2.5, 0.5, 0, crystal.geometry.bore_radius_mm),
    ]
    return [
        LATTICE_ANGLE,
        *(_entry(f"drift.lattice_tilt_deg.{axis}", 2.0, 1.0, -9, 9) for axis in range(2)),
        _entry("drift.electrons_trapped_per_m", 0.05, 0.1, 0, 10),
        _entry("drift.holes_trapped_per_m", 1.0, 0.1, 0, 10),
        *(
            _entry(f"drift.factors.{carrier}_{name}", *settings)
            for carrier in ("electrons", "holes")
            for name, settings in _FACTORS.items()
        ),
        _impurity(0),
        _impurity(1),
        _entry("field.impurity_bow_per_cm3", 0.15e10, 0.03e10),
        _entry("field.impurity_radial_per_cm3", 0.15e10, 0.05e10),
        *(_entry(f"field.impurity_sideways_per_cm4.{axis}", 0.02e10, 0.01e10) for axis in range(2)),
        _entry("field.back_charge_per_cm2", 0.2e10, 0.03e10),
        _entry("geometry.contact_thickness_mm", 0.8, 0.15),
        *(closed_end if crystal.geometry.bore_gap_mm else []),
        *(_entry(f"geometry.bore_offset_mm.{axis}", 1.0, 0.15) for axis in range(2)),
        *(_entry(f"geometry.bore_tilt_deg.{axis}", 0.4, 0.15) for axis in range(2)),
        _entry("geometry.bore_flare_mm", 3.0, 0.6, 0, 12),
        _entry("geometry.bore_flare_length_mm", 4.0, 0.8, 2, 30),
        _entry("geometry.radius_mm", MACHINED, 0.2),
        *map(_flats, ("front", "back") if crystal.geometry.front_corners_mm else ()),
        *map(_layer_border, range(len(crystal.segmentation.layers_mm) - 1)),
        *[_entry("segmentation.sector_turn_deg", 1.0, 0.5)._replace(is_border=True)]
        * (crystal.sectors > 1),
    ]


def with_borders_held(parameters: list[Parameter], offsets: Array) -> list[Parameter]:
    """Hold each border between segments at its nominal place, if a free fit came near to that.

    The borders are made as precisely as the outline, but a description may give only typical ones.
    `offsets` are the fitted values less the nominal.
    """
    return [
        parameter._replace(width=MACHINED)
        if parameter.is_border and abs(offset) < _MISDESCRIBED
        else parameter
        for parameter, offset in zip(parameters, offsets, strict=True)
    ]


def values_of(crystal: Crystal, parameters: list[Parameter]) -> Array:
    description = crystal.model_dump(mode="json")
    return np.array([parameter.value(description) for parameter in parameters])


def changed(crystal: Crystal, parameters: list[Parameter], changes: Array) -> Crystal:
    """Add `changes` to `parameters`, within their limits. Raises `PsaError` if that is invalid."""
    description = crystal.model_dump(mode="json")
    for parameter, by in zip(parameters, changes, strict=True):
        value = np.clip(parameter.value(description) + by, *parameter.limits)
        parameter.assign(description, float(value))
    return parse_crystal(description)
