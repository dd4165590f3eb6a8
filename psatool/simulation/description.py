"""A crystal's TOML description, and its validation. docs/simulator.md explains the keys."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.recording import MAX_CHANNELS
from psatool.io.files.text import read_toml
from psatool.io.files.validation import Section, first_problem
from psatool.io.hdf5.reading import about

SHIPPED = Path(__file__).parent / "shipped"
CARRIERS = ("electrons_100", "electrons_111", "holes_100", "holes_111")
HIGHEST_FIELD = 10_000.0  # V/cm; speeds are constant beyond

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Length = Annotated[Number, Field(gt=0, le=300)]
NotNegative = Annotated[Number, Field(ge=0)]
Tilt = Annotated[Number, Field(ge=-10, le=10)]
Trapping = Annotated[Number, Field(ge=0, le=20)]
Factor = Annotated[Number, Field(ge=0.2, le=5)]
Corners = Annotated[list[tuple[Number, Number]], Field(min_length=3)]
Speeds = list[Annotated[Number, Field(gt=0, le=1)]]


class Geometry(Section):
    radius_mm: Length
    length_mm: Length
    bore_radius_mm: Length
    bore_gap_mm: NotNegative
    bore_rounding_mm: NotNegative = 0.0
    bore_flare_mm: NotNegative = 0.0
    bore_flare_length_mm: Length = 8.0
    bore_offset_mm: tuple[Number, Number] = (0.0, 0.0)
    bore_tilt_deg: tuple[Tilt, Tilt] = (0.0, 0.0)
    contact_thickness_mm: Number = 0.0
    front_corners_mm: Corners | None = None  # without both, a plain cylinder
    back_corners_mm: Corners | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        thickness, tilt = self.contact_thickness_mm, np.radians(np.hypot(*self.bore_tilt_deg))
        if not -self.bore_radius_mm < thickness < (self.bore_gap_mm or np.inf):
            raise ValueError(
                "contact_thickness_mm must lie between -bore_radius_mm and bore_gap_mm"
            )
        reach = self.bore_radius_mm + thickness + np.hypot(*self.bore_offset_mm)
        reach += np.tan(tilt) * self.length_mm + self.bore_flare_mm
        if reach >= self.radius_mm:
            raise ValueError("bore_radius_mm, with any offset, must be below radius_mm")
        if self.bore_gap_mm >= self.length_mm:
            raise ValueError("bore_gap_mm must be below length_mm")
        if self.bore_rounding_mm > self.bore_radius_mm:
            raise ValueError("bore_rounding_mm must not exceed bore_radius_mm")
        if not (self.front_corners_mm or self.back_corners_mm):
            return self
        if not (self.front_corners_mm and self.back_corners_mm):
            raise ValueError("give both front_corners_mm and back_corners_mm, or neither")
        front, back = np.array(self.front_corners_mm), np.array(self.back_corners_mm)
        if len(front) != len(back):
            raise ValueError("front_corners_mm and back_corners_mm differ in number")
        turning = np.sign(_cross(front[0], front[1]))
        for name, corners in (("front_corners_mm", front), ("back_corners_mm", back)):
            following = np.roll(corners, -1, axis=0)
            sides, areas = following - corners, turning * _cross(corners, following)
            once = np.arctan2(areas, (corners * following).sum(axis=1)).sum() < 3 * np.pi
            convex = (turning * _cross(sides, np.roll(sides, -1, axis=0)) > 0).all()
            if not ((areas > 0).all() and convex and once):
                raise ValueError(
                    f"{name} must go once round the axis as a convex polygon, front and back alike"
                )
            if (areas / np.linalg.norm(sides, axis=1) <= reach).any():
                raise ValueError(f"bore_radius_mm reaches a flat of {name}")
        if ((front * back).sum(axis=1) <= 0.9 * np.hypot(*front.T) * np.hypot(*back.T)).any():
            raise ValueError("back_corners_mm must start at the same corner as front_corners_mm")
        return self


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


class Segmentation(Section):
    layers_mm: Annotated[list[Length], Field(min_length=1)]
    numbering: Literal["by-layer", "by-sector"]
    sectors: Annotated[int, Field(strict=True, ge=1)] | None = None  # else one for each corner
    sector_turn_deg: Annotated[Number, Field(ge=-30, le=30)] = 0.0


class Electrostatics(Section):
    type: Literal["n", "p"] = "n"
    bias_v: Annotated[Positive, Field(le=1e5)]
    impurity_per_cm3: NotNegative
    impurity_gradient_per_cm4: Number = 0.0
    impurity_bow_per_cm3: Number = 0.0
    impurity_radial_per_cm3: Number = 0.0
    impurity_sideways_per_cm4: tuple[Number, Number] = (0.0, 0.0)
    back_charge_per_cm2: Number = 0.0

    def impurity(self, geometry: Geometry, points_mm: Array) -> Array:
        """Impurities per cm³. The bow peaks at mid-length, and the radial term at the surface."""
        radius_mm, z_mm = np.hypot(*points_mm[:, :2].T), points_mm[:, 2]
        along = z_mm / geometry.length_mm
        return (
            self.impurity_per_cm3
            + self.impurity_gradient_per_cm4 * z_mm / 10
            + self.impurity_bow_per_cm3 * 4 * along * (1 - along)
            + self.impurity_radial_per_cm3 * (radius_mm / geometry.radius_mm) ** 2
            + points_mm[:, :2] @ self.impurity_sideways_per_cm4 / 10
        )


class SpeedTable(Section):
    field_v_per_cm: Annotated[list[Positive], Field(min_length=1)]
    electrons_100: Speeds
    electrons_111: Speeds
    holes_100: Speeds
    holes_111: Speeds

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        if (np.diff(self.field_v_per_cm) <= 0).any():
            raise ValueError("field_v_per_cm must rise")
        for name in CARRIERS:
            if len(getattr(self, name)) != len(self.field_v_per_cm):
                raise ValueError(f"{name} needs one speed for each field_v_per_cm")
        return self


class Mobility(Section):
    mu0: Positive
    beta: Annotated[Number, Field(ge=0.1, le=10)]
    e0: Positive
    mun: Number = 0.0

    def speed(self, field: Array) -> Array:
        """Drift speed in mm/ns, for a field in V/cm."""
        saturating = self.mu0 / (1 + (field / self.e0) ** self.beta) ** (1 / self.beta)
        return (saturating - self.mun) * field * 1e-8

    @model_validator(mode="after")
    def _is_plausible(self) -> Self:
        speeds = self.speed(np.linspace(1, HIGHEST_FIELD, 100))
        if not ((speeds > 0) & (speeds <= 1)).all():
            raise ValueError("it must give speeds from 0 to 1 mm/ns")
        return self


class Mobilities(Section):
    electrons_100: Mobility
    electrons_111: Mobility
    holes_100: Mobility
    holes_111: Mobility


class Factors(Section):
    """Factors on the drift speeds, and on the field (`*_field`), which imitate temperature.

    The last six are the `factors` of `kernels.simulation.velocity.off_axis`.
    """

    electrons_100: Factor = 1.0
    electrons_111: Factor = 1.0
    holes_100: Factor = 1.0
    holes_111: Factor = 1.0
    electrons_field: Factor = 1.0
    holes_field: Factor = 1.0
    electrons_110: Factor = 1.0
    electrons_transverse: Annotated[Number, Field(ge=-1, le=5)] = 1.0
    electrons_110_transverse: Annotated[Number, Field(ge=-0.3, le=0.3)] = 0.0
    holes_110: Factor = 1.0
    holes_transverse: Annotated[Number, Field(ge=-1, le=5)] = 1.0
    holes_110_transverse: Annotated[Number, Field(ge=-0.3, le=0.3)] = 0.0


class Drift(Section):
    lattice_angle_deg: Number
    lattice_tilt_deg: tuple[Tilt, Tilt] = (0.0, 0.0)
    electrons_trapped_per_m: Trapping = 0.0
    holes_trapped_per_m: Trapping = 0.0
    cloud_mm: Annotated[Number, Field(ge=0, le=3)] = 0.0
    factors: Factors = Factors()
    table: SpeedTable | None = None
    mobility: Mobilities | None = None

    @model_validator(mode="after")
    def _has_one_model(self) -> Self:
        if (self.table is None) == (self.mobility is None):
            raise ValueError("give either [drift.table] or [drift.mobility]")
        return self


class Preamplifier(Section):
    rise_ns: Annotated[NotNegative, Field(le=1000)]


class Crystal(Section):
    geometry: Geometry
    segmentation: Segmentation
    field: Electrostatics
    drift: Drift
    preamplifier: Preamplifier

    @property
    def sectors(self) -> int:
        return len(self.geometry.front_corners_mm or ()) or self.segmentation.sectors or 0

    @property
    def segments(self) -> int:
        """The number of segments, which is also the core's channel."""
        return len(self.segmentation.layers_mm) * self.sectors

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if not self.sectors:
            raise ValueError("a crystal without corners needs segmentation.sectors")
        if self.segmentation.sectors not in (None, self.sectors):
            raise ValueError("segmentation.sectors must be the number of corners, or be left out")
        length, layers = self.geometry.length_mm, sum(self.segmentation.layers_mm)
        if abs(layers - length) >= 0.01:
            raise ValueError(
                f"segmentation.layers_mm add up to {layers:g}, but geometry.length_mm is {length:g}"
            )
        if self.segments >= MAX_CHANNELS:
            raise ValueError(
                f"layers_mm and the sectors make {self.segments} segments, over {MAX_CHANNELS - 1}"
            )
        if self.field.impurity_per_cm3 + self.field.impurity_gradient_per_cm4 * length / 10 < 0:
            raise ValueError(
                "field.impurity_gradient_per_cm4 takes impurity_per_cm3 below zero in the crystal"
            )
        return self


def parse_crystal(values: dict[str, Any]) -> Crystal:
    try:
        return Crystal.model_validate(values)
    except ValidationError as errors:
        raise PsaError(first_problem(errors)[0]) from None


def crystal_path(name: str) -> Path:
    """The file of the shipped crystal called `name`, or else `name` as a path."""
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}
    if name.lower() in shipped:
        return shipped[name.lower()]
    if not Path(name).exists():
        raise PsaError(
            f"{name}: no such crystal or file; give a file or one of {', '.join(shipped)}"
        )
    return Path(name)


def load_crystal(name: str) -> Crystal:
    path = crystal_path(name)
    with about(path):
        return parse_crystal(read_toml(path))
