"""Fit the hits of one of an event's pulses, with the other's parts subtracted."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.fit.decompose import SCRATCH, FitSettings, fit_event
from psatool.kernels.fit.model import COMPONENTS
from psatool.kernels.fit.spline import interpolate
from psatool.kernels.fit.state import CHARGE as SIGNAL
from psatool.kernels.fit.state import MAX_HITS, row
from psatool.kernels.pile_up.charges import fit_charges
from psatool.kernels.pile_up.parts import add_part, charge_of, set_charge, set_part
from psatool.kernels.pile_up.state import MARGIN, Event, Given, whole_lanes
from psatool.kernels.preprocess.levels import add_segment
from psatool.kernels.preprocess.pulses import MAX_SEGMENTS, Detector, new_pulses
from psatool.kernels.preprocess.traces import as_traces
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.access import item
from psatool.kernels.runtime.jit import helper, inline
from psatool.kernels.runtime.records import new
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.found import CHARGE, SEGMENT, Found, X, nothing_found
from psatool.kernels.search.project import Projection, list_parts, new_projection
from psatool.kernels.search.window import Block


class Fitter(NamedTuple):
    """The arguments of the ordinary fit, for a block of two events: an event's two pulses."""

    samples: Array  # (2, channels, samples) the block's traces; a window starts at MARGIN
    block: Block
    settings: FitSettings
    projection: Projection
    memory: Array
    found: Found  # its shifts count from the start of the whole trace


def new_fitter(detector: Detector, settings: FitSettings) -> Fitter:
    channels, length = detector.gain.size, whole_lanes(detector.window + 2 * MARGIN - 4)
    samples, pulses = np.zeros((2, channels, length), np.float32), new_pulses(2, channels, True)
    pulses.n_segments[:] = MAX_SEGMENTS  # so that the projection has room for any pulse
    prepared = detector._replace(  # since the residual is scaled and whitened already
        gain=(detector.gain != 0).astype(np.float32),
        weight=np.ones_like(detector.weight),
        whitening=np.array([1, 0, 0, detector.whitening[3]], np.float32),
        zero_baseline=True,
    )
    block = Block(as_traces(samples), prepared, pulses, np.arange(2), np.full(2, MARGIN, np.int32))
    projection, found = new_projection(block, COMPONENTS), nothing_found(2, 2 * MAX_HITS)
    return Fitter(samples, block, settings, projection, new(SCRATCH), found)


@helper
def adopt_hits(given: Given, event: Event, pulse: int, hits: Array, unit: float) -> None:
    """Replace a pulse's parts by the signals of `hits`, which are rows as in `Found.hits`, at the
    pulse's time. `unit` converts their charges to counts."""
    columns = event.columns
    simd.store(columns, 1, simd.fill(1.0, COMPONENTS))
    for place in range(event.count):
        segment, summed, charge = item(event.segments, place), simd.fill(0.0, COMPONENTS), 0.0
        for hit in range(len(hits)):
            if item(hits, (hit, SEGMENT)) == segment and item(hits, (hit, CHARGE)) > 0:
                at = simd.load(hits, (hit, X), 4)
                interpolate(given.model.lattice, segment, at, columns[1, 0], columns, 0)
                summed += row(columns, (0, SIGNAL)) * item(hits, (hit, CHARGE))
                charge += item(hits, (hit, CHARGE))
        if charge > 0 and np.isfinite(simd.total(summed)):
            simd.store(event.vectors, 0, summed * (1 / charge))
            set_part(given, event, pulse, place, event.times[pulse], charge * unit, True)
        else:
            set_charge(given, event, pulse, place, 0.0)


@inline
def _cut_out(given: Given, event: Event, pulse: int, origin: int, out: Array) -> None:
    """Write the residual and a pulse's parts to `out`, from sample `origin` on. The parts stand in
    for the samples that are not used."""
    work = given.work
    for channel in range(out.shape[0]):
        for t in range(0, out.shape[1], LANES):
            at = channel, work.front + origin + t
            values = simd.load(work.residual, at, LANES) * simd.load(work.used, at, LANES)
            simd.store(out, (channel, t), values)
    for place in range(event.count):
        charge = item(event.charges, (pulse, place))
        if charge:
            add_part(given, event, pulse, place, charge, out, (origin, origin + out.shape[1], 0))


@helper
def fit_hits(given: Given, event: Event, pulse: int, roughly: bool, fitter: Fitter) -> bool:
    """Fit a pulse's hits and its time: `roughly`, only to the first minimum. The result is row
    `pulse` of `fitter.found`. Returns whether the fit succeeded."""
    pulses, found, energy, count = fitter.block.pulses, fitter.found, charge_of(event, pulse), 0
    for place in range(event.count):
        charge = item(event.charges, (pulse, place))
        if charge:
            count = add_segment(pulse, count, item(event.segments, place), charge / energy, pulses)
    is_inside = MARGIN - given.work.front <= event.times[pulse] <= event.last
    if not (0 < count <= MAX_SEGMENTS and is_inside):
        return False
    pulses.status[pulse], pulses.n_segments[pulse] = Status.GOOD.value, count
    pulses.energy[pulse], pulses.noise[pulse] = energy, given.run.noise / energy
    pulses.scale[pulse, 0] = pulses.scale[pulse, 1] = 1 / energy
    origin, first = round(event.times[pulse]) - MARGIN, pulse * MAX_HITS
    _cut_out(given, event, pulse, origin, fitter.samples[pulse])

    block, settings, projection = fitter.block, fitter.settings, fitter.projection
    most = 0 if roughly else settings.hits_per_segment
    list_parts(block, pulse, projection)
    fit_event(block, pulse, given.model, settings, most, projection, fitter.memory[0], found, first)
    found.shift[pulse] += origin
    return pulses.status[pulse] == Status.GOOD.value and np.isfinite(found.chi2[pulse])


@helper
def adopt_fit(given: Given, event: Event, pulse: int, fitter: Fitter) -> None:
    """Give a pulse the time and the parts of its last fit, and fit all charges again."""
    found, first = fitter.found, pulse * MAX_HITS
    event.times[pulse], hits = found.shift[pulse], found.hits[first : first + found.n_hits[pulse]]
    adopt_hits(given, event, pulse, hits, np.float64(fitter.block.pulses.energy[pulse]))
    fit_charges(given, event)
