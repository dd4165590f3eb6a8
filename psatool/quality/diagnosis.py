"""Find the faults of some events. A candidate is kept only where it improves the fit."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables
from psatool.core.findings import Finding
from psatool.core.options import CorrectionMode
from psatool.decomposition.usual import usual_event
from psatool.electronics.estimators import core_relative_to_segments
from psatool.quality import candidates
from psatool.quality.clipping import Censored, Suppressed
from psatool.quality.corrections import Correction, Downweight, LeaveOut, Step, leaves_many_out
from psatool.quality.decomposer import corrected
from psatool.quality.front_end import with_measured_front_end
from psatool.quality.good import fits_poorly
from psatool.quality.order import miswiring, reorderings
from psatool.quality.outliers import disagreeing
from psatool.quality.samples import corrections_of_samples, require_time_axis
from psatool.quality.spans import Masks, best_span, spans_of
from psatool.quality.state import CrystalEvents, CrystalState

# These do harm once their fault has ended, so a trial ends them. A dead channel ends when it shows
# signals. Every other correction is dropped when events are examined, and must be found again.
_ENDED_BY_TRIAL = (Step.REORDER, Step.RESCALE, Step.REALIGN, Step.PERIOD)
_FEWEST_TO_FIND = 150  # events, in which a fault that lasts is sure to be found again
_MOST_TRIALS, _MOST_SPANS = 30, 3  # candidates, each of which costs a fit; and spans for each

# An event's cost is its log χ², and evidence is a fall in that cost.
_GOOD_CHI2 = 0.8  # a lower χ² is luck, and counts as this
_WORST_CHI2, _WORST_OVER_MEDIAN = 30.0, 15.0  # a lost event counts as the larger of these
_PENALTY = 0.002  # for each corrected event, so that a correction that changes nothing ends
_LEAST_EVIDENCE, _EVIDENCE_SIGMAS = 5.0, 5.0  # in all, and over the scatter of the events' changes
# A wrong basis, or slow charge in a corner, lets a few events fit better with a changed gain or
# delay. Healthy runs reach a third of this evidence; a fault's grows with each event it spoils.
_LEAST_EVIDENCE_OF_KIND = {"gain-drift": 12.0, "lag": 12.0, "disagrees": 20.0}
# A wrong gain or delay shows where the channel has a signal. If those events give less than this
# share of the least evidence, the others are not fitted.
_SHOWN_BY_SIGNALS, _PROMISING = ("gain-drift", "lag"), 0.25
_WORKING_PENALTY = 20.0  # for leaving a channel out of an event in which it plainly works
_LOST_TO_NOISE = 0.02  # of events; if more are lost, a noisy channel may be better left out

_UNCALIBRATED = Finding(
    "uncalibrated",
    "{channels} dead when the read-out was fitted, but working now, and used with typical values",
    advice="run psatool calibrate on this run",
)


class Diagnosis:
    """The search for faults in `events`, which follow those that `state` was measured on.

    Afterwards, `spans` gives the faults, and `chi2` is each event's with them corrected. `state`
    has the front end that was measured on all the events, with the decomposer `surveyed`.
    """

    def __init__(self, events: CrystalEvents, state: CrystalState) -> None:
        self._events, self.state, decomposer = events, state, state.decomposer
        self._everywhere = np.ones(len(events), bool)
        looks = decomposer.options.corrections != CorrectionMode.OFF
        require_time_axis(events.waveforms, decomposer.basis.channels)
        kept = [
            fault
            for fault in state.faults
            if fault.step in _ENDED_BY_TRIAL
            or fault.kind == "dead"
            or len(events) < _FEWEST_TO_FIND
        ]
        dead = [fault for fault in kept if fault.kind == "dead" and looks]
        self._masks: Masks = {fault: self._everywhere for fault in kept if fault not in dead}
        if looks:
            self._masks = corrections_of_samples(
                events.waveforms, decomposer.recording, self._masks
            )
        self._censored = any(isinstance(correction, Censored) for correction in self._masks)
        self._survey()
        surveyed = self.state.decomposer
        self._set_core_range()
        if any(isinstance(correction, Suppressed) for correction in self._masks):
            self._masks |= dict.fromkeys(dead, self._everywhere)  # silence then tells nothing
        elif looks:
            self._masks |= candidates.dead_so_far(self._statistics, self._locator, dead)
        if self.state.decomposer is not surveyed or self._longest_span()[1] != surveyed.corrections:
            self._survey()
        self.surveyed, self.chi2 = self.state.decomposer, np.full(len(events), np.nan)
        if looks:
            self._try_candidates(kept)
            self._report_what_is_left()

    def _survey(self) -> None:
        """Measure the front end where the faults are steady, and then the channels."""
        rows, faults = self._longest_span()
        self.state = replace(self.state, decomposer=self.state.decomposer.corrected_by(faults))
        self.state = with_measured_front_end(self.state, self._events.waveforms[rows])
        self._measure()

    def spans(self) -> list[tuple[slice, tuple[Correction, ...]]]:
        """Return the consecutive spans of the events, each with its faults."""
        return spans_of(self._masks, len(self._events))

    def _longest_span(self) -> tuple[slice, tuple[Correction, ...]]:
        return max(self.spans(), key=lambda span: span[0].stop - span[0].start)

    def _measure(self) -> None:
        """Correct the traces, and measure them with the locator that most of them need."""
        waveforms = self._events.waveforms
        parts = [corrected(waveforms[rows], faults)[0] for rows, faults in self.spans()]
        probe = self.state.decomposer.probe.corrected_by(self._longest_span()[1])
        traces = parts[0] if len(parts) == 1 else np.concatenate(parts)
        self._traces, self._locator = probe.inspected(waveforms, traces)
        self._statistics = self._locator.statistics(self._traces)

    def _set_core_range(self) -> None:
        """Take the core's sign and gain range from the first events that show them. They are the
        reference from then on, and any later change is a fault with its own correction."""
        decomposer, core = self.state.decomposer, self._locator.detector.core
        if self.state.core_gain is not None or not (
            found := core_relative_to_segments(self._statistics, core)
        ):
            return
        if found != 1 and not self.state.calibrated:
            gain = decomposer.readout.response.gain.copy()
            gain[core] *= abs(found)
            response = decomposer.readout.response._replace(gain=gain)
            readout = decomposer.readout._replace(response=response, polarity=np.sign(found))
            energies = self.state.energies
            energies = energies._replace(nominal=energies.nominal and energies.nominal * abs(found))
            decomposer = decomposer.changed(readout=readout)
            self.state = replace(self.state, decomposer=decomposer, energies=energies)
            self._measure()
        self.state = replace(self.state, core_gain=candidates.usual_core_gain(self._statistics))

    def _try_candidates(self, inherited: list[Correction]) -> None:
        """Try candidates until none helps."""
        measured = self._masks.copy()
        if not self._censored:
            self._masks |= candidates.noisy_channels(self._statistics, self._locator)
        for correction, span in candidates.inverted_core(self._statistics, self._locator).items():
            self._masks = self._toggled([correction], span)
        events = self._fit(self._masks)
        self.chi2, self._worst_chi2 = events["chi2"], _WORST_CHI2
        self._fits = np.isfinite(self.chi2) & ~fits_poorly(events, usual_event(events))
        self._trials = Counter[frozenset[Correction]]()  # the spans that each candidate has used up
        if len(known := self.chi2[np.isfinite(self.chi2)]):
            self._worst_chi2 = max(_WORST_CHI2, _WORST_OVER_MEDIAN * float(np.median(known)))
        if self._masks.keys() != measured.keys():
            self._measure()
        while any(map(self._trial, self._candidates(inherited))):
            self._measure()
        for drift in [c for c in self._masks if c.kind == "gain-drift" and c not in inherited]:
            span, core = self._masks.pop(drift), self._locator.detector.core
            usual_core = self.state.core_gain or 0.0
            better = candidates.refined_gain(drift, span, self._statistics, core, usual_core)
            self._masks[better] = self._masks.get(better, False) | span

    def _fit(self, masks: Masks, chosen: slice | Array = slice(None)) -> Table:
        """Return the `chosen` events' columns. Censored samples stay unfilled, which is quicker."""
        masks = {c: mask[chosen] for c, mask in masks.items() if not isinstance(c, Censored)}
        events, tables = self._events[chosen], []
        for rows, faults in spans_of(masks, len(events)):
            probe, span = self.surveyed.probe.corrected_by(faults), events[rows]
            # The events keep one fit, which must be the one that their results may need.
            first = span.first_fit(probe) if probe is self.surveyed else probe(span.waveforms)
            tables.append(first.located.events)
        return concatenate_tables(tables)

    def _cost(self, chi2: Array) -> Array:
        return np.log(np.nan_to_num(chi2, nan=self._worst_chi2).clip(_GOOD_CHI2, self._worst_chi2))

    def _toggled(self, corrections: list[Correction], rows: Array) -> Masks:
        masks = self._masks | {c: self._masks.get(c, False) ^ rows for c in corrections}
        return {correction: mask for correction, mask in masks.items() if mask.any()}

    def _is_hopeless(self, corrections: list[Correction], least: float) -> bool:
        """Whether new gains or delays give far less than the `least` evidence on the few events in
        which their channels show a signal. Most candidates of a healthy run end here."""
        if any(c.kind not in _SHOWN_BY_SIGNALS or c in self._masks for c in corrections):
            return False
        channels = [channel for correction in corrections for channel in correction.channels]
        rows = np.flatnonzero(self._statistics.loud[:, channels].any(axis=1))
        if not 0 < len(rows) < len(self._events) / 2:
            return False
        chi2 = self._fit(self._toggled(corrections, self._everywhere), rows)["chi2"]
        return best_span(self._cost(self.chi2[rows]) - self._cost(chi2))[1] < _PROMISING * least

    def _trial(self, corrections: list[Correction]) -> bool:
        """Switch these corrections on, or off, in the span where that helps. Tell if one does."""
        key = frozenset(corrections)
        is_used_up = self._trials.total() >= _MOST_TRIALS * _MOST_SPANS
        if not key or self._trials[key] >= _MOST_SPANS or is_used_up:
            return False
        least = _LEAST_EVIDENCE_OF_KIND.get(corrections[0].kind, _LEAST_EVIDENCE)
        if self._is_hopeless(corrections, least):
            self._trials[key] += _MOST_SPANS
            return False
        chi2 = self._fit(self._toggled(corrections, self._everywhere))["chi2"]
        gains = self._cost(self.chi2) - self._cost(chi2)
        evidence = gains - _PENALTY
        if isinstance(corrections[0], LeaveOut):
            core = self._locator.detector.core
            works = candidates.plainly_working(corrections, self._statistics, core, self._fits)
            evidence[works] = -_WORKING_PENALTY
        span, total = best_span(evidence)
        chance = np.sqrt(2 * (gains[span].clip(max=0) ** 2).sum())
        helps = total >= max(least, _EVIDENCE_SIGMAS * chance)
        self._trials[key] += 1 if helps and not span.all() else _MOST_SPANS
        if helps:
            self._masks = self._toggled(corrections, span)
            self.chi2 = np.where(span, chi2, self.chi2)
        return bool(helps)

    def _candidates(self, inherited: list[Correction]) -> Iterator[list[Correction]]:
        statistics, locator = self._statistics, self._locator
        noisy = [c.channels for c in self._masks if isinstance(c, Downweight)]
        loses_events = np.isnan(self.chi2).mean() > _LOST_TO_NOISE
        lasting = [c for c in inherited if c.step in _ENDED_BY_TRIAL and np.all(self._masks.get(c))]
        proposed = chain[list[Correction]](
            candidates.possibly_ended(lasting),
            reorderings(statistics, locator.basis.layout, locator.detector.gain != 0),
            candidates.dead(statistics, locator),
            candidates.inverted(statistics),
            candidates.gains(statistics, locator, self.state.core_gain or 0.0),
            candidates.lags(statistics, locator),
            candidates.surplus(statistics, locator),
            ([LeaveOut("noisy", channels)] for channels in noisy if loses_events),
        )
        if self._censored:  # missing samples break the sum rule, and leave channels silent
            return (found for found in proposed if found[0].kind in ("inverted", "swapped"))
        return chain(proposed, disagreeing(locator, self._traces, self.chi2))

    def _report_what_is_left(self) -> None:
        """Note a wrong order of channels that is left, and channels that lack their calibration."""
        # Missing or noisy image charges make a distant one the largest, too.
        is_noisy = any(correction.kind == "noisy" for correction in self._masks)
        is_judged = not (self._censored or is_noisy or leaves_many_out(self._masks))
        order = miswiring(self._statistics, self._locator.basis.layout) if is_judged else None
        ended = [c.channels[0] for c in self.state.known_dead if c not in self.spans()[-1][1]]
        uncalibrated = replace(_UNCALIBRATED, channels=tuple(ended)) if ended else None
        self.state = self.state.with_finding("channel-order", order)
        self.state = self.state.with_finding(_UNCALIBRATED.kind, uncalibrated)
