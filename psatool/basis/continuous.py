"""Build the continuous fit's model: principal axes, a spline and seeds for each segment."""

from typing import NamedTuple

import numpy as np

from psatool.basis import index
from psatool.basis.lattice import make_lattice
from psatool.basis.packing import Lattice, StoredModel
from psatool.basis.space import (
    compress_operators,
    coordinates,
    independent_errors,
    make_space,
    principal_axes,
)
from psatool.core.arrays import Array, aligned
from psatool.core.filters import accurate_derivatives
from psatool.kernels.fit.model import COMPONENTS, SEEDS

MOST_CHANNELS = 28  # for one segment: bounds the time of the projection
WEAKEST_CHANNEL = 0.005  # norm of a unit charge's image signal: a weaker one is lost in the noise
_TYPICAL_SHIFT = 0.5  # samples: weights the derivatives against the signals in the compression


class SegmentModel(NamedTuple):
    channels: Array
    axes: Array
    errors: Array
    lattice: Lattice
    seeds: Array
    seed_positions: Array
    seed_reach: Array


def model_segment(
    channels: Array, signals: Array, positions: Array, on_border: int = 0
) -> SegmentModel:
    """Model one segment from its unit-charge `signals` (points, channels, samples).

    The last `on_border` points serve only the spline: see `make_lattice`.
    """
    derivatives = accurate_derivatives(signals.shape[2])
    images = np.stack([derivatives[0] * _TYPICAL_SHIFT, derivatives[1] * _TYPICAL_SHIFT**2 / 2])
    axes = principal_axes(signals, images, COMPONENTS)
    every_point = coordinates(signals, axes)
    points = every_point[: len(signals) - on_border]
    derivative = compress_operators(axes[None], derivatives[:1])[0, 0]
    features = index.shift_free(points, derivative)
    groups = index.split_into_groups(features, -(-len(points) // SEEDS))
    seeds = index.medoids(features, groups)
    reach = [_reach(points[g], points[s], derivative) for g, s in zip(groups, seeds, strict=True)]
    lattice, covariance = make_lattice(positions, every_point, positions[seeds], on_border)
    variances, rotation = independent_errors(covariance)
    lattice = lattice._replace(
        coefficients=(lattice.coefficients @ rotation).astype(np.float32),
        directions=lattice.directions @ rotation,
    )
    seeding = points[seeds] @ rotation, positions[seeds], np.array(reach)
    return SegmentModel(channels, axes @ rotation, variances, lattice, *seeding)


def _reach(members: Array, seed: Array, derivative: Array) -> float:
    """The largest residual that the analytic shift leaves between a seed and its members."""
    gaps, slope = members - seed, seed @ derivative
    return float(((gaps**2).sum(axis=1) - (gaps @ slope) ** 2 / (slope @ slope)).max())


def join_segments(parts: list[SegmentModel | None], samples: int) -> StoredModel:
    """Join the segments' models, given one per channel, or None for a channel without points."""
    covered = {segment: part for segment, part in enumerate(parts) if part}
    count, slots = len(parts), max(len(part.channels) for part in covered.values())
    channels = np.full((count, slots), -1)
    axes = np.zeros((count, slots, samples, COMPONENTS), "f4")
    errors = np.zeros((count, COMPONENTS))
    origin, step, shape = np.zeros((count, 3)), np.ones(count), np.zeros((count, 3), np.int64)
    for segment, part in covered.items():
        channels[segment, : len(part.channels)] = part.channels
        axes[segment, : len(part.channels)] = part.axes
        errors[segment] = part.errors
        origin[segment], step[segment], shape[segment] = part.lattice[:3]
    lattices = [part.lattice for part in covered.values()]
    first_region = np.cumsum([0, *(len(lattice.directions) for lattice in lattices[:-1])])
    regions = [lattice.region + k for lattice, k in zip(lattices, first_region, strict=True)]
    joined = {
        name: aligned(np.concatenate([getattr(lattice, name) for lattice in lattices]))
        for name in ("coefficients", "depth", "roughness", "directions")
    }
    first = np.cumsum(shape.prod(axis=1)) - shape.prod(axis=1)
    lattice = Lattice(origin, step, shape, first, region=np.hstack(regions).astype("i4"), **joined)

    space = make_space(channels, axes, accurate_derivatives(samples))
    seeds = [part.seeds if part else np.zeros((0, COMPONENTS)) for part in parts]
    levels = [index.grow_levels(points) if len(points) else [] for points in seeds]
    tree = index.make_tree(seeds, levels, space.derivatives)
    positions = np.concatenate([part.seed_positions for part in covered.values()])
    reach = np.concatenate([part.seed_reach for part in covered.values()])
    reach = np.maximum(reach, np.percentile(reach, 10))[np.maximum(tree.children, 0)]
    typical = index.mean_signals(tree)
    return StoredModel(space, lattice, aligned(errors), tree, positions, aligned(reach), typical)
