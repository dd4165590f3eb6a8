"""Compute the signals of many events' parts over the basis's window.

One segment's axes fill much of the processor's cache, so this is done segment by segment, before
the events are taken one by one.
"""

from psatool.core.arrays import Array
from psatool.kernels.fit.model import COMPONENTS
from psatool.kernels.pile_up.state import TYPICAL, Parts, TwoPulses, WholeTraces
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import helper
from psatool.kernels.runtime.products import dot_in_eights, row_totals
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.project import Axes


@helper
def _fill_windows(axes: Axes, segment: int, weights: Array, entry: int, work: Parts) -> None:
    """Put the signal with these coordinates in `work.windows[entry]`."""
    coordinates, windows = simd.load(weights, 0, COMPONENTS), work.windows[entry]
    for slot, channel in enumerate(axes.channels[segment]):
        if channel < 0:
            break
        first, stop = axes.spans[segment, slot, 0], axes.spans[segment, slot, 1]
        origin = axes.origins[segment, slot]
        for t in range(0, windows.shape[1], LANES):
            simd.store(windows, (slot, t), simd.fill(0.0, LANES))
        for t in range(first, stop, 8):
            for k in range(8):
                row = simd.load(axes.rows, origin + min(t + k, stop - 1), COMPONENTS)
                simd.store(work.terms, k, dot_in_eights(row, coordinates))
            values = simd.if_less(simd.lane_numbers(8), stop - t, row_totals(work.terms, 0), 0.0)
            simd.store(windows, (slot, t), values)


@helper
def entry_of(axes: Axes, typical: Array, segment: int, entry: int, work: Parts) -> int:
    """The row of `work.windows` for a part's `entry`, which may be TYPICAL."""
    if entry != TYPICAL:
        return entry
    if not work.has_typical[segment]:
        _fill_windows(axes, segment, typical[segment], segment, work)
        work.has_typical[segment] = True
    return segment


@helper
def fill_parts(
    signals: WholeTraces, events: Array, axes: Axes, pulses: TwoPulses, work: Parts
) -> int:
    """Fill `work.windows` and `work.entries` for as many of the first `events` as there is room
    for. Returns their number."""
    count, entry = 0, work.has_typical.size
    for event in events:
        for pulse in range(2):
            for place in range(signals.n_segments[event]):
                work.entries[event, pulse, place] = entry
                entry += pulses.present[event, pulse, place]
        if entry > len(work.windows):
            break
        count += 1
    for segment in range(work.has_typical.size):
        for event in events[:count]:
            for place in range(signals.n_segments[event]):
                for pulse in range(2 if signals.segments[event, place] == segment else 0):
                    if pulses.present[event, pulse, place]:
                        weights = pulses.coordinates[event, pulse, place]
                        _fill_windows(
                            axes, segment, weights, work.entries[event, pulse, place], work
                        )
    return count
