"""Fit again the events that one pulse may not explain: pile-up, and a saturated channel.

docs/pile-up.md describes the steps, which `kernels/pile_up` takes.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.located import Located, joined
from psatool.core.status import Status
from psatool.decomposition.locator import Locator, Searched
from psatool.decomposition.methods import fit_settings
from psatool.decomposition.shapes import shapes_of
from psatool.decomposition.usual import UsualEvent
from psatool.kernels.fit.state import MAX_HITS
from psatool.kernels.pile_up.hits import new_fitter
from psatool.kernels.pile_up.separate import (
    AMBIGUOUS,
    INSEPARABLE,
    KEPT,
    REFITTED,
    Separated,
    latest_start,
    separate,
)
from psatool.kernels.pile_up.significance import Fit, UsualRun, mark_suspects
from psatool.kernels.pile_up.state import EVENT, Given, new_work
from psatool.kernels.pile_up.trigger import EARLIEST, LATEST, USUAL, Trigger
from psatool.kernels.preprocess.pulses import new_pulses
from psatool.kernels.runtime.records import new
from psatool.kernels.search.found import nothing_found

_MAY_BE_PILED_UP = np.isin(  # by status: whether a second pulse, or clipping, may have caused it
    np.arange(256),
    [
        Status.SATURATED,
        Status.EDGE_OUTSIDE,
        Status.TOO_MANY_SEGMENTS,
        Status.NO_SOLUTION,
        Status.PILE_UP,
    ],
)
_CLEARLY_EARLIER = 0.3  # of the usual rise
_MATCHED_MISFIT = 1e-5  # the most `UsualEvent.misfit` of a matching basis, at any rate
_MATCHED_AXES_CHI2 = 1.15  # the same for `UsualEvent.axes_chi2`, with white noise


class SecondFit(NamedTuple):
    """Every event's result, once second pulses have been looked for."""

    located: Located  # with the columns `pile_up_ns` and `pile_up_energy` filled in
    ambiguous: int = 0  # events that are lost as the trigger does not tell which pulse is theirs


def run_for(locator: Locator, usual: UsualEvent, padding_ns: float = 0.0) -> UsualRun:
    """Convert the `usual` event to the kernels' units, for traces without this much padding."""
    layout, response = locator.basis.layout, locator.readout.response
    energies, *times_ns = usual.trigger
    times = (np.column_stack(times_ns) - padding_ns) / layout.sample_period_ns + layout.first_sample
    charges = np.array(energies) / locator.energy_unit
    noise = usual.noise * usual.noise_chi2**0.5
    images = layout.image_power
    return UsualRun(
        noise=noise,
        plain_noise=float(np.median(np.abs(response.noise / response.gain))) or noise,
        noise_chi2=float(usual.noise_chi2),
        mismatch=max(usual.misfit - _MATCHED_MISFIT, 0.0),
        noise_scale=max(usual.axes_chi2 / _MATCHED_AXES_CHI2, 1.0),
        trigger=Trigger(charges, times, times[:, EARLIEST].min(), times[:, LATEST].max()),
        couplings=(images / images.max(axis=1, keepdims=True).clip(min=1e-30)).astype(np.float32),
    )


def given_for(locator: Locator, run: UsualRun, balancing: tuple[float, ...] = ()) -> Given:
    """Collect the kernels' constants, and allocate their scratch. The core holds both pulses, so
    their charges come from the segments, whose gains are multiplied by any `balancing`."""
    model, detector, samples = locator.basis.packed, locator.detector, locator.resampled.samples
    if balancing:
        detector = detector._replace(gain=detector.gain * np.array(balancing, np.float32))
    work = new_work(detector, samples, model.axes.channels.shape[1])
    latest = latest_start(samples, detector.lead, detector.rise)
    return Given(model, shapes_of(locator.basis), detector, run, latest, work)


def second_fit(
    locator: Locator,
    searched: Searched,
    first: Located,
    is_odd: Array,
    usual: UsualEvent,
    padding_ns: float = 0.0,
    conservative: bool = False,
) -> SecondFit:
    """Fit again the events that may hold a second pulse.

    `first` are the tables of what was `searched`, and the mask `is_odd` adds events that the
    caller suspects. The tables' times count from `padding_ns` before the searched traces.

    If the traces end while a usual pulse may still rise, the rest of its rise would pass for a
    later pulse. Only the events with an earlier second pulse are then changed, and they are lost.
    """
    (traces, pulses, found), detector = searched, locator.detector
    run = run_for(locator, usual, padding_ns)
    is_suspect = is_odd | pulses.second_edge | _MAY_BE_PILED_UP[pulses.status]
    mark_suspects(Fit(pulses, found), run, is_suspect)
    rows = np.flatnonzero(is_suspect)
    if not len(rows):
        return SecondFit(first)

    # In the order of their largest segments, whose part of the basis then stays in the cache.
    rows, count = rows[np.argsort(pulses.segments[rows, 0], kind="stable")], len(rows)
    period_ns = locator.basis.layout.sample_period_ns
    settings = fit_settings(locator.options, period_ns)._replace(conservative=conservative)
    fit = Fit(new_pulses(count, 1, True), nothing_found(count, count * MAX_HITS))
    out = Separated(np.zeros(count, np.uint8), fit, np.full((count, 2), np.nan, np.float32))
    given, fitter = given_for(locator, run, usual.balancing), new_fitter(detector, settings)
    separate(traces, Fit(pulses, found), rows, given, new(EVENT), fitter, out)

    if run.trigger.times[-1, USUAL] > given.latest_start:
        has_earlier = out.other[:, 0] < -detector.rise * _CLEARLY_EARLIER
        out.outcomes[:] = np.where(has_earlier, INSEPARABLE, KEPT)
        out.other[~has_earlier] = np.nan

    is_lost = out.outcomes != REFITTED
    fit.pulses.status[is_lost] = Status.PILE_UP
    own_charges = fit.pulses.energy.copy()
    fit.pulses.energy[is_lost] = pulses.energy[rows[is_lost]]
    changed, source = np.flatnonzero(out.outcomes != KEPT), np.arange(first.size)
    source[rows[changed]] = first.size + changed
    again = locator.tables(*fit)
    again.events["shift_ns"] += padding_ns
    located = joined([first, again]).select(source)
    # The first fit's net charge is measured after its window, where a later pulse may have begun.
    kept = (out.outcomes == KEPT) & (pulses.status[rows] == Status.GOOD) & (out.other[:, 0] > 0)
    located.events["total_energy"][rows[kept]] = own_charges[kept] * locator.energy_unit
    located.events["pile_up_ns"][rows] = out.other[:, 0] * period_ns
    located.events["pile_up_energy"][rows] = out.other[:, 1] * locator.energy_unit
    return SecondFit(located, int(np.count_nonzero(out.outcomes == AMBIGUOUS)))
