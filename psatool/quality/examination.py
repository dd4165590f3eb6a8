"""Measure a crystal's state on some of its events. Every field is measured each time.

An estimator keeps the value that it had only if the events agree with that, or cannot tell.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from psatool.core.arrays import Array, Table, median_and_sigma, take
from psatool.core.findings import Finding
from psatool.core.located import Located
from psatool.core.options import CorrectionMode, LocateMethod
from psatool.core.status import Status
from psatool.decomposition.locator import is_piled_up
from psatool.decomposition.mismatch import mismatch_finding, remeasured_mismatch
from psatool.decomposition.usual import (
    UNMEASURED,
    WORST_IMBALANCE,
    balancing_factors,
    differences,
    usual_event,
)
from psatool.quality.clipping import Censored
from psatool.quality.corrections import Correction, Rescale
from psatool.quality.diagnosis import Diagnosis
from psatool.quality.energy_scale import measured_conversion
from psatool.quality.front_end import with_measured_front_end
from psatool.quality.good import fits_poorly, is_unfinished, preamplifier_limit
from psatool.quality.profile import change_point, monitored
from psatool.quality.screening import cause_of_mismatch
from psatool.quality.state import CrystalEvents, CrystalState

_POOR_MISMATCH = 0.012  # a `Mismatch.size` above which the fit would add false hits
_POOR_CHI2 = 1.25  # a median above which the fit does not describe the events
_CHANCE_CHI2 = 4.0  # by which one event in a hundred exceeds `_POOR_CHI2` with the right basis
# The trigger is reported if it cannot tell the event's pulse in so many, and this share, of pairs.
_FEWEST_AMBIGUOUS, _AMBIGUOUS_SHARE = 3, 0.08
_SHORTEST_SPAN = 40  # events between two changes of faults; fewer keep their neighbour's state
_SCREENED_EVENTS = 1000  # among which the causes of a new mismatch are looked for
_RATIO_STEP, _CHI2_STEP = 0.005, 1.3  # a share and a factor by which two parts' events may differ
_MISFIT_STEP, _TINY_MISFIT = 2.5, 3e-6  # the same for the misfit, to which the second is added


def examine(events: CrystalEvents, state: CrystalState) -> dict[int, CrystalState]:
    """Find where the run changes within `events`, and return each part's state by its first row.
    `state` is that of the events before them."""
    states = _states(events, state)
    for row, stop in pairwise([*states, int(events.rows[-1]) + 1]):
        if states[row].mismatch and not state.mismatch:
            lasting = [fault for fault in states[row].faults if not isinstance(fault, Censored)]
            probe = states[row].decomposer.probe.corrected_by(lasting)
            rows = np.flatnonzero((events.rows >= row) & (events.rows < stop))[:_SCREENED_EVENTS]
            if cause := cause_of_mismatch(probe, events.waveforms[rows]):
                return _states(events, state.with_faults((*state.faults, cause)))
    return states


def _states(events: CrystalEvents, state: CrystalState) -> dict[int, CrystalState]:
    diagnosis = Diagnosis(events, state)
    state, spans, states = diagnosis.state, diagnosis.spans(), {}
    if len(spans) > 1 and not state.usual:  # so that a short first span has a state to keep
        rows, faults = max(spans, key=lambda span: span[0].stop - span[0].start)
        state = _measured(events[rows], state.with_faults(faults), diagnosis.chi2[rows])
    for rows, faults in spans:
        span, chi2, state = events[rows], diagnosis.chi2[rows], state.with_faults(faults)
        columns = monitored(span, span.first_fit(state.decomposer))
        for part in _steady_parts(columns, 0, len(span)):
            if (steady := span[part]) is events or len(steady) >= _SHORTEST_SPAN:
                if steady is not events or state.decomposer is not diagnosis.surveyed:
                    state = with_measured_front_end(state, steady.waveforms)
                state = _measured(steady, state, chi2[part])
            states[int(steady.rows[0])] = state
    return states


def _steady_parts(columns: Table, start: int, stop: int) -> list[slice]:
    """Cut these rows of the monitored `columns` at every change point, and join the neighbours
    that can share a state. A brief change shows only once both of its ends are cut."""
    cut = start + change_point(take(columns, slice(start, stop)))
    if cut == start:
        return [slice(start, stop)]
    *earlier, left = _steady_parts(columns, start, cut)
    right, *later = _steady_parts(columns, cut, stop)
    differ = _differ(take(columns, left), take(columns, right))
    return [*earlier, *([left, right] if differ else [slice(left.start, right.stop)]), *later]


def _differ(earlier: Table, later: Table) -> bool:
    """Whether two parts' monitored columns call for different states."""
    (ratio, sigma), (other, _) = (median_and_sigma(t["energy_ratio"]) for t in (earlier, later))
    if abs(other - ratio) > _RATIO_STEP * ratio + sigma:
        return True
    if not ((old := usual_event(earlier)) and (new := usual_event(later))):
        return False
    smaller, larger = sorted([old.noise_chi2, new.noise_chi2])
    better, worse = sorted([old.misfit, new.misfit])
    is_worse = larger > _CHI2_STEP * smaller or worse > _MISFIT_STEP * (better + _TINY_MISFIT)
    return is_worse or bool(differences(old, new))


def _measured(events: CrystalEvents, state: CrystalState, chi2: Array) -> CrystalState:
    """Measure the basis's error, the usual event and the energy scale. `chi2` is each event's,
    with all faults corrected."""
    if state.decomposer.options.corrections != CorrectionMode.OFF:
        state = _with_mismatch(events, state, chi2)
    first = events.first_fit(state.decomposer)
    if usual := usual_event(first.located.events):
        usual = usual._replace(limit=(state.usual or UNMEASURED).limit)
        usual = usual._replace(limit=preamplifier_limit(first.located.events, usual))
        if usual.imbalance > WORST_IMBALANCE:
            pulses = [group.searched.pulses for group in first.groups]
            usual = usual._replace(balancing=balancing_factors(pulses, events.waveforms.shape[1]))
    located, ambiguous = events.second_fit(state.decomposer, usual := usual or state.usual)
    if usual:
        state = state.with_finding("trigger", _trigger_finding(located, ambiguous))
    core_gain = _gain_fault(state.decomposer.corrections, state.energies.core)
    measured = measured_conversion(
        located, events.digitiser, state.energies, state.trusts_fit, core_gain
    )
    if measured:
        state = replace(state, energies=measured[0]).with_finding("energy-scale", measured[1])
    return replace(state, usual=usual)


def _trigger_finding(located: Located, ambiguous: int) -> Finding | None:
    """Report a trigger whose time varies so much that it loses these `ambiguous` events."""
    piled_up = np.count_nonzero(is_piled_up(located.events))
    if ambiguous < max(_FEWEST_AMBIGUOUS, _AMBIGUOUS_SHARE * piled_up):
        return None
    shifts_ns = located.events["shift_ns"][located.events["status"] == 0]
    span_ns = float(np.ptp(np.quantile(shifts_ns, [0.01, 0.99]))) if len(shifts_ns) else 0.0
    problem = (
        f"the pulses' time in the trace varies over {span_ns:.0f} ns, so the trigger does not tell "
        f"which of two pulses is the event's in {ambiguous / piled_up:.0%} of the piled-up events; "
        f"they have status {Status.PILE_UP.value}"
    )
    advice = "cut each crystal's traces at a fixed time before its own trigger"
    return Finding("trigger", problem, facts={"span_ns": span_ns}, advice=advice)


def _with_mismatch(events: CrystalEvents, state: CrystalState, chi2: Array) -> CrystalState:
    """Measure how far the run is from its basis, and whether the fit must be conservative."""
    decomposer, mismatch = state.decomposer, state.mismatch
    is_fit = decomposer.options.method == LocateMethod.FIT
    known = chi2[np.isfinite(chi2)]
    is_high = len(known) > 0 and np.median(known) > _POOR_CHI2 + _CHANCE_CHI2 / len(known)
    if not any(isinstance(fault, Censored) for fault in state.faults):
        first = events.first_fit(decomposer).located.events
        is_odd = fits_poorly(first, usual_event(first))  # as a pulser is, unless most events are
        rows = np.flatnonzero(~is_unfinished(first) & ~(is_odd & (is_odd.mean() < 0.5)))
        probe = decomposer.probe.corrected_by(state.faults)
        traces, locator = probe.inspected(events[rows].waveforms)
        mismatch = remeasured_mismatch(locator, traces, mismatch, bool(is_high))
        if not is_fit:
            locator.basis.forget("packed")
    is_poor = bool(is_high or (mismatch and mismatch.size > _POOR_MISMATCH))
    decomposer = decomposer.changed(conservative=is_fit and is_poor)
    finding = mismatch_finding(mismatch, has_sigma=is_fit) if mismatch else None
    state = replace(state, decomposer=decomposer, mismatch=mismatch)
    return state.with_finding("basis-mismatch", finding)


def _gain_fault(corrections: tuple[Correction, ...], channel: int) -> float:
    """Return the factor that these corrections take out of a channel's trace."""
    rescaled = (c for c in corrections if isinstance(c, Rescale) and channel in c.channels)
    return float(np.prod([correction.value for correction in rescaled]))
