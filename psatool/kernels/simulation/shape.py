"""The shape of a tapered coaxial crystal, and the contact on each part of its surface."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import helper, inline, kernel

GERMANIUM, CORE, OUTER = range(3)


class Shape(NamedTuple):
    """A crystal's geometry in mm, with z along the axis from the front face."""

    radius: float
    length: float
    bore_radius: float
    bore_gap: float  # 0 if the bore runs right through, and the front face is passivated
    bore_rounding: float
    bore_flare: tuple[float, float]  # the bore's widening at the back, and the length of that
    bore_centre: tuple[float, float]  # x and y of the bore's closed end
    bore_slope: tuple[float, float]  # the centre's change with z
    front: Array  # (sectors, 2) corners
    back: Array
    turning: float  # +1 if the corners run anticlockwise, else -1
    sector_turn: tuple[float, float]  # cos and sin of the borders' angle from the flats' middles
    layer_ends: Array  # (layers,) z at the back of each
    channels: Array  # (layers, sectors); the core follows the last


@inline
def _corner(shape: Shape, k: int, z: float) -> tuple[float, float]:
    k, along = k - shape.front.shape[0] if k >= shape.front.shape[0] else k, z / shape.length
    x = shape.front[k, 0] + along * (shape.back[k, 0] - shape.front[k, 0])
    return x, shape.front[k, 1] + along * (shape.back[k, 1] - shape.front[k, 1])


@helper
def region(shape: Shape, x: float, y: float, z: float) -> int:
    """Classify a point as GERMANIUM, CORE or OUTER. Beyond a passivated face it is GERMANIUM."""
    depth = z - shape.bore_gap
    u = x - shape.bore_centre[0] - shape.bore_slope[0] * depth
    v = y - shape.bore_centre[1] - shape.bore_slope[1] * depth
    r = np.sqrt(u * u + v * v)
    into_flare = min(1 - (shape.length - z) / shape.bore_flare[1], 1.0)
    if into_flare > 0 and r < shape.bore_radius + shape.bore_flare[0] * into_flare:
        return CORE
    if r < shape.bore_radius:
        sideways = max(r - (shape.bore_radius - shape.bore_rounding), 0.0)
        forwards = max(shape.bore_gap + shape.bore_rounding - z, 0.0)
        if shape.bore_gap == 0 or sideways**2 + forwards**2 <= shape.bore_rounding**2:
            return CORE
    if x * x + y * y >= shape.radius**2 or (z <= 0 and shape.bore_gap > 0):
        return OUTER
    x0, y0 = _corner(shape, shape.front.shape[0] - 1, z)
    for k in range(shape.front.shape[0] if shape.front.shape[0] > 2 else 0):
        x1, y1 = _corner(shape, k, z)
        if shape.turning * ((x1 - x0) * (y - y0) - (y1 - y0) * (x - x0)) <= 0:
            return OUTER
        x0, y0 = x1, y1
    return GERMANIUM


@helper
def segment_at(shape: Shape, x: float, y: float, z: float) -> int:
    """The channel of the segment at a point. Sectors meet in the middle of the flats."""
    layer = 0
    while layer < shape.layer_ends.size - 1 and z >= shape.layer_ends[layer]:
        layer += 1
    sectors, (cos, sin) = shape.front.shape[0], shape.sector_turn
    x, y = cos * x + sin * y, cos * y - sin * x
    if sectors <= 2:  # of a cylinder, whose first sector starts at the x axis
        return shape.channels[layer, (sectors - 1) * (y < 0)]
    for k in range(sectors):
        x0, y0 = _corner(shape, k + sectors - 1, z)
        x1, y1 = _corner(shape, k, z)
        x2, y2 = _corner(shape, k + 1, z)
        past_first = shape.turning * ((x0 + x1) * y - (y0 + y1) * x) >= 0
        if past_first and shape.turning * ((x1 + x2) * y - (y1 + y2) * x) < 0:
            return shape.channels[layer, k]
    return shape.channels[layer, 0]


@kernel
def classify(shape: Shape, points: Array, regions: Array, segments: Array) -> None:
    """Fill `regions`, and `segments` unless it is empty, for `points` (n, 3) in mm."""
    for i in range(points.shape[0]):
        regions[i] = region(shape, points[i, 0], points[i, 1], points[i, 2])
    for i in range(segments.size):
        segments[i] = segment_at(shape, points[i, 0], points[i, 1], points[i, 2])
