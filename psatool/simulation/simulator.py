"""A crystal with its fields solved, ready to give pulses."""

import hashlib
import json
from contextlib import closing, suppress
from typing import Any

import numpy as np
from platformdirs import user_cache_path
from scipy.interpolate import PchipInterpolator
from scipy.spatial.transform import Rotation

from psatool.core.arrays import Array
from psatool.core.digest import digest_with_imports
from psatool.core.errors import PsaError
from psatool.core.recording import blocks, require_sane_basis
from psatool.core.threads import Progress, map_with_progress, no_progress
from psatool.io.hdf5.records import StoredArrays, assemble, flatten, save_arrays
from psatool.io.hdf5.writing import provenance
from psatool.io.signals import SignalSet
from psatool.kernels.simulation.drift import Fields, InducedSignals, Medium, Sampling, make_pulses
from psatool.kernels.simulation.velocity import FIELD_STEP
from psatool.simulation.description import CARRIERS, HIGHEST_FIELD, Crystal, Drift
from psatool.simulation.geometry import grid_points, shape_of
from psatool.simulation.poisson import solve_fields

_OFF_AXIS = ("110", "transverse", "110_transverse")
START_NS = 100.0  # an unshifted pulse starts this far into a trace of 10 ns samples
_COLLECTION_NS = 1200.0  # by when all charge has arrived
TRACE_NS = 600.0  # the default length of a trace


def speed_table(drift: Drift) -> Array:
    """Drift speeds in mm/ns, (fields, carriers, 2), for `kernels.simulation.velocity`."""
    field = np.arange(0, HIGHEST_FIELD, 10 * FIELD_STEP)  # V/cm

    def speed(name: str) -> Array:
        felt = field * getattr(drift.factors, f"{name.partition('_')[0]}_field")
        if drift.table is None:
            return getattr(drift.mobility, name).speed(np.minimum(felt, HIGHEST_FIELD))
        known = [0, *drift.table.field_v_per_cm]
        curve = PchipInterpolator(known, [0, *getattr(drift.table, name)])
        return curve(np.minimum(felt, known[-1]))

    speeds = [speed(name) * getattr(drift.factors, name) for name in CARRIERS]
    return np.column_stack(speeds).reshape(-1, 2, 2)


def lattice_axes(drift: Drift) -> Array:
    """The three <100> axes as rows: turned about z by the lattice's angle, and then tilted."""
    towards_x, towards_y = drift.lattice_tilt_deg
    turn = Rotation.from_rotvec([0, 0, drift.lattice_angle_deg], degrees=True)
    tilt = Rotation.from_rotvec([-towards_y, towards_x, 0], degrees=True)
    return np.ascontiguousarray((tilt * turn).as_matrix().T)


def field_description(crystal: Crystal) -> dict[str, Any]:
    """The parts of the description that the fields depend on."""
    return crystal.model_dump(include={"geometry", "segmentation", "field"})


def _cached_fields(
    crystal: Crystal, step_mm: float, threads: int | None, progress: Progress
) -> Fields:
    """Load the fields from the user's cache, or solve and store them. A failure only costs time."""
    description = field_description(crystal) | {"field_step_mm": step_mm}
    solver = [digest_with_imports(f"simulation.{name}") for name in ("poisson", "geometry")]
    key = hashlib.sha256(json.dumps([description, solver], sort_keys=True).encode()).hexdigest()
    path = user_cache_path("psatool") / f"fields-{key[:20]}.h5"
    if not path.is_absolute():  # there is no home directory
        return solve_fields(crystal, step_mm, threads, progress)
    with suppress(PsaError, OSError), closing(StoredArrays(path, "fields")) as stored:
        return assemble(Fields, stored.read(), "fields")
    fields = solve_fields(crystal, step_mm, threads, progress)
    with suppress(PsaError, OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        save_arrays(path, "fields", flatten(fields=fields), provenance("fields", description, {}))
    return fields


class Simulator:
    def __init__(
        self,
        crystal: Crystal,
        field_step_mm: float = 1.0,
        threads: int | None = None,
        progress: Progress = no_progress,
        fields: Fields | None = None,
    ) -> None:
        """Use `fields` if given; otherwise load them from the user's cache, or solve them."""
        self.crystal, self.shape = crystal, shape_of(crystal)
        self.channels = crystal.segments + 1
        fields = fields or _cached_fields(crystal, field_step_mm, threads, progress)
        drift = crystal.drift
        factors = drift.factors.model_dump()
        off_axis = [[factors[f"{c}_{name}"] for name in _OFF_AXIS] for c in ("electrons", "holes")]
        trapping = drift.electrons_trapped_per_m / 1e3, drift.holes_trapped_per_m / 1e3
        motion = speed_table(drift), np.array(off_axis), lattice_axes(drift), trapping
        self.medium = Medium(self.shape, fields, *motion, crystal.field.type == "p")

    def sampling(self, period_ns: float) -> Sampling:
        """Sampling through the preamplifier of the crystal's description, with no decay."""
        rise = np.full(self.channels, self.crystal.preamplifier.rise_ns)
        return Sampling(float(period_ns), rise, np.full(self.channels, np.inf))

    def pulses(
        self, positions: Array, shift_ns: Array, sampling: Sampling, samples: int
    ) -> InducedSignals:
        """Unit-charge signals at `positions` (mm). `shift_ns` broadcasts to (hits, channels)."""
        # Shifts count from the middle of the first sample, whatever its length.
        start_ns = START_NS + (sampling.period_ns - 10) / 2 + shift_ns
        start = np.broadcast_to(start_ns, (len(positions), self.channels))
        return make_pulses(self.medium, positions, start, sampling, samples)

    def collected(
        self, positions: Array, trapping: tuple[float, float] | None = None
    ) -> tuple[Array, Array]:
        """The net charge (hits, channels) that unit charges finally leave, and their segments.

        `trapping` replaces the crystal's own: the share of electrons and of holes for each mm.
        """
        medium = self.medium._replace(trapping=trapping) if trapping else self.medium
        none = np.zeros(self.channels)
        sampling = Sampling(_COLLECTION_NS, none, none + np.inf, step_ns=4.0)
        pulses = make_pulses(medium, positions, np.tile(none, (len(positions), 1)), sampling, 2)
        return pulses.waveforms[:, :, -1], pulses.segment

    def reference_signals(
        self, grid_mm: float, period_ns: float, threads: int | None, progress: Progress
    ) -> SignalSet:
        """Noise-free signals on a cubic grid, long enough for nearly all charge to be collected."""
        points, sampling = grid_points(self.shape, grid_mm), self.sampling(period_ns)
        samples = self.samples(period_ns)
        shape = (len(points), self.channels, samples)
        require_sane_basis(shape, 4)
        waveforms, segment = np.zeros(shape, np.float32), np.zeros(len(points), np.int16)

        def drift(rows: slice) -> None:
            pulses = self.pulses(points[rows], np.zeros(1), sampling, samples)
            waveforms[rows], segment[rows] = pulses.waveforms, pulses.segment

        map_with_progress(drift, blocks(len(points), 512), threads, progress, "Drifting charges")
        collected = segment >= 0
        if not collected.all():
            waveforms, points, segment = waveforms[collected], points[collected], segment[collected]
        return SignalSet(waveforms, points, period_ns, segment, True)

    def samples(self, period_ns: float) -> int:
        """The default number of samples in a trace: TRACE_NS, or more for a slow crystal."""
        probes = grid_points(self.shape, self.shape.radius / 8)
        drift_ns = self.pulses(probes, np.zeros(1), self.sampling(period_ns), 1).drift_ns
        slowest_ns = np.percentile(drift_ns.max(axis=1), 95)
        needed = START_NS + slowest_ns + 4 * self.crystal.preamplifier.rise_ns
        return int(np.ceil(max(TRACE_NS, np.ceil(needed / 100) * 100) / period_ns))
