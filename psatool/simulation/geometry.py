"""Which points lie in a crystal and in which segment, and grids of such points. Units are mm."""

import math

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.kernels.simulation.shape import GERMANIUM, Shape, classify
from psatool.simulation.description import Crystal

MAX_GRID_POINTS = 1_000_000


def shape_of(crystal: Crystal) -> Shape:
    geometry, layers = crystal.geometry, crystal.segmentation.layers_mm
    # A cylinder's corners lie far outside it, in the middle of its sectors.
    angles = 2 * np.pi * (np.arange(crystal.sectors) + 0.5) / crystal.sectors
    outside = 3 * geometry.radius_mm * np.column_stack([np.cos(angles), np.sin(angles)])
    front = np.array(geometry.front_corners_mm or outside)
    order = "C" if crystal.segmentation.numbering == "by-layer" else "F"
    channels = np.arange(crystal.segments).reshape((len(layers), -1), order=order)  # type: ignore[call-overload]
    thickness = geometry.contact_thickness_mm
    tilt_x, tilt_y, turn = np.radians(
        [*geometry.bore_tilt_deg, crystal.segmentation.sector_turn_deg]
    )
    return Shape(
        geometry.radius_mm,
        geometry.length_mm,
        geometry.bore_radius_mm + thickness,
        geometry.bore_gap_mm and geometry.bore_gap_mm - thickness,
        max(geometry.bore_rounding_mm + thickness, 0.0),
        (geometry.bore_flare_mm, geometry.bore_flare_length_mm),
        geometry.bore_offset_mm,
        (math.tan(tilt_x), math.tan(tilt_y)),
        front,
        np.array(geometry.back_corners_mm or outside),
        float(np.sign(np.linalg.det(front[:2]))) if geometry.front_corners_mm else 1.0,
        (math.cos(turn), math.sin(turn)),
        np.cumsum(layers),
        np.ascontiguousarray(channels),
    )


def regions(shape: Shape, points: Array) -> Array:
    found = np.zeros(len(points), np.int16)
    classify(shape, np.ascontiguousarray(points, np.float64), found, found[:0])
    return found


def segments_at(shape: Shape, points: Array) -> Array:
    found = np.zeros((2, len(points)), np.int16)
    classify(shape, np.ascontiguousarray(points, np.float64), found[0], found[1])
    return found[1]


def inside(shape: Shape, points: Array) -> Array:
    return (
        (regions(shape, points) == GERMANIUM) & (points[:, 2] > 0) & (points[:, 2] < shape.length)
    )


def lattice(shape: Shape, step: float, margin: int = 0) -> Array:
    """Centres (nx, ny, nz, 3) of the cubes that fill the crystal's box, plus `margin` layers."""
    half, depth = int(np.ceil(shape.radius / step)), int(np.ceil(shape.length / step - 1e-6))
    across = (np.arange(-half - margin, half + margin) + 0.5) * step
    along = (np.arange(-margin, depth + margin) + 0.5) * step
    return np.stack(np.meshgrid(across, across, along, indexing="ij"), axis=-1)


def grid_points(shape: Shape, step: float) -> Array:
    estimate = np.pi * shape.radius**2 * shape.length / step**3
    if estimate > MAX_GRID_POINTS:
        raise PsaError(
            f"a grid step of {step:g} mm makes about {estimate:,.0f} points, over the limit of "
            f"{MAX_GRID_POINTS:,}; choose a larger --grid-mm"
        )
    points = lattice(shape, step).reshape(-1, 3)
    points = points[inside(shape, points)]
    if not len(points):
        raise PsaError(f"a grid step of {step:g} mm leaves no point; choose a smaller --grid-mm")
    return points
