"""Follow one crystal through a run: notice when it changes, and find the corrections it needs."""

from dataclasses import replace

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.chain import Readout
from psatool.core.findings import Finding
from psatool.core.options import CorrectionMode, LocateMethod, Options
from psatool.core.recording import SURVEY_ROWS, Recording
from psatool.core.status import Status
from psatool.decomposition.locator import Located, Locator, widened, with_status
from psatool.decomposition.mismatch import MismatchTally
from psatool.decomposition.pile_up import UsualEvent, usual_event
from psatool.electronics.survey import revived
from psatool.electronics.tails import measure_tails
from psatool.quality.clipping import Censored
from psatool.quality.correcting import (
    Corrections,
    Decomposed,
    decompose,
    flag_hits_among_dead_channels,
    for_inspection,
    probe_of,
)
from psatool.quality.corrections import LeaveOut
from psatool.quality.diagnosis import POOR_CHI2, Diagnosis
from psatool.quality.fault_log import Fault, FaultLog, named
from psatool.quality.locators import LocatorCache
from psatool.quality.order import miswiring
from psatool.quality.profile import Profile
from psatool.quality.samples import corrections_of_samples, require_time_axis
from psatool.quality.second_fit import final_results, shows_pile_up, with_second_fit

_FEWEST_EVENTS = 20  # in a chunk; fewer cannot show a fault
_EXAMINED_EVENTS = 300  # after the start or a change, however short the chunks are
_SURVEY_AGAIN_BELOW = 100  # usable events in the first survey
_REVIVAL_INTERVAL = 50  # one event in so many is searched for dead channels that work again
_TAILS_INTERVAL = 50_000  # events, after which the tails of earlier pulses are measured again
_POOR_MISMATCH = 0.012  # a `Mismatch.size` above which the fit would add false hits
_CHANCE_CHI2 = 4.0  # by which one event in a hundred exceeds `POOR_CHI2` with the right basis
_MOST_MISWIRED = 0.2  # of events; if more are affected, those that fit well do so by chance
_WORST_CHI2_MISWIRED = 3.0  # if fewer are affected, events above this χ² are flagged


class Monitor:
    """Finds one crystal's faults, and keeps the `corrections` that are in force.

    Call `survey_once` with the first chunk, then `check` with every chunk in the run's order. All
    traces have their channels in the basis's order. `readout` is that of a calibration, if there
    is one; `gains` are the laboratory's, with 0 for a dead channel.
    """

    corrections: Corrections
    usual: UsualEvent | None = None  # once it is known, and if the method can fit pile-up

    def __init__(
        self,
        basis: Basis,
        recording: Recording,
        options: Options,
        readout: Readout | None,
        gains: Array | None,
    ) -> None:
        self._basis, self._recording, self._options = basis, recording, options
        self._calibrated, self._gains, self._probe = readout, gains, probe_of(options)
        self._fitted = readout or (basis.learnt.readout if basis.learnt else None)
        self._profile: Profile | None = None
        self._usual_core: float | None = None
        self._miswired: Finding | None = None  # in the chunk that was examined last
        self._miswirings: list[Fault] = []  # the last that was found, for the report
        self._revived = np.zeros(basis.channels, bool)
        self._to_examine, self._until_revival = _EXAMINED_EVENTS, 0
        self._mismatch, self._log = MismatchTally(), FaultLog()
        self._short_chunks: list[Array] = []
        self.has_surveyed, self._needs_usual = False, True

    @property
    def locator(self) -> Locator:
        """The locator for events that need no correction."""
        return self.corrections.locators.locator(self._options)

    def survey_once(self, waveforms: Array) -> None:
        """Find the polarity, the decay and any lasting faults from the first usable events."""
        if not self.has_surveyed:
            self._survey(waveforms)

    def _survey(self, waveforms: Array) -> None:
        first = self._recording.first_of(waveforms, SURVEY_ROWS)
        require_time_axis(first, self._basis.channels)
        is_off = self._options.corrections == CorrectionMode.OFF
        masks = {} if is_off else corrections_of_samples(first, self._recording, {})
        traces = for_inspection(first, masks)
        recording = replace(self._recording, samples=traces.shape[2])
        if any(correction.kind == "baseline" for correction in masks):
            recording = replace(recording, baseline_subtracted=False)
        given = self._calibrated or traces
        readout = Locator(self._basis, recording, self._probe, given, self._gains).readout

        found = readout.response.dead.copy()
        # A channel that a correction leaves out only looks dead, and may come back.
        found[[k for c in masks if isinstance(c, LeaveOut) for k in c.channels]] = False
        stated = np.zeros_like(found) if self._gains is None else self._gains == 0
        known = self._fitted.response.dead if self._fitted else stated

        def locators(dead: Array) -> LocatorCache:
            response = readout.response._replace(dead=dead)
            return LocatorCache(self._basis, self._recording, readout._replace(response=response))

        lasting = tuple(correction for correction, mask in masks.items() if mask.all())
        self.corrections = self._uncorrected = Corrections(locators(known), self._options)
        if not is_off:
            self.corrections = Corrections(locators(known | found), self._options, lasting)
        self._follow_tails(waveforms)
        self._surveyed, self.has_surveyed = len(first), True

    def _follow_tails(self, waveforms: Array) -> bool:
        """Measure the tails of earlier pulses. Returns whether the corrections have changed."""
        self._until_tails = _TAILS_INTERVAL
        if self._recording.baseline_subtracted:
            return False
        groups = self.corrections.apply(waveforms[:: len(waveforms) // SURVEY_ROWS + 1]).groups
        _, traces, locator, *_ = max(groups, key=lambda group: len(group.rows))
        resampled, known = locator.resample(traces), self.corrections.locators.tails
        tails = measure_tails(resampled, locator.detector, known)
        if tails is not known:
            self.corrections, self._uncorrected = (
                replace(each, locators=each.locators.with_tails(tails))
                for each in (self.corrections, self._uncorrected)
            )
        return tails is not known

    def check(self, waveforms: Array, rows: Array, result: Decomposed) -> Decomposed:
        """Look for faults in a decomposed chunk, and decompose it again if the corrections change.

        `rows` are the events' numbers in the run. What is returned depends on the chunks alone,
        not on the threads: a result that was made with earlier corrections is made again.
        """
        self._examine_together(waveforms)
        if self._surveyed < min(_SURVEY_AGAIN_BELOW, len(rows) // 4):  # a crystal that woke late
            self._survey(waveforms)
        if result.traces.corrections is not self.corrections:
            result = decompose(self.corrections.apply(waveforms))
        if self._options.corrections != CorrectionMode.OFF:
            result = self._with_new_corrections(waveforms, result)
            self._look_at_dead_channels(result)
            self._log.add(result.traces.changed, rows)
        if self._options.corrections == CorrectionMode.REPORT and self._is_corrected(result):
            plain = replace(self._uncorrected, conservative=result.traces.corrections.conservative)
            result = decompose(plain.apply(waveforms))
        result = result._replace(located=final_results(self._with_second_fit(result)))
        located = self._flag_miswired(flag_hits_among_dead_channels(result))
        return result._replace(located=widened(located, self._mismatch.extra_mm))

    def _is_corrected(self, result: Decomposed) -> bool:
        """Whether a chunk was fitted with a correction, or without a channel found to be dead."""
        used, plain = result.traces.corrections.locators, self._uncorrected.locators
        has_more_dead = (used.readout.response.dead != plain.readout.response.dead).any()
        return bool(result.traces.masks or has_more_dead)

    def _examine_together(self, waveforms: Array) -> None:
        """Keep chunks that are too short to show a fault, as a slow input gives, and examine them
        once they are enough. What that finds is corrected from then on."""
        if len(waveforms) >= _FEWEST_EVENTS or not (self._to_examine > 0 and len(waveforms)):
            return
        self._short_chunks.append(waveforms.copy())
        if sum(map(len, self._short_chunks)) >= _SURVEY_AGAIN_BELOW:
            joined, self._short_chunks = np.concatenate(self._short_chunks), []
            if self._surveyed < _SURVEY_AGAIN_BELOW:
                self._survey(joined)
            result = decompose(self.corrections.apply(joined))
            if self._options.corrections == CorrectionMode.OFF:
                self._to_examine = 0
            else:
                result = self._with_new_corrections(joined, result)
            self._with_second_fit(result)

    def _with_second_fit(self, result: Decomposed) -> Decomposed:
        """Learn what the run's events are usually like, and fit pile-up again if that is new."""
        is_due = self._needs_usual and (
            not self.usual or len(result.located.events["status"]) >= _FEWEST_EVENTS
        )
        if is_due and self._options.method == LocateMethod.FIT and self.locator.aligns:
            usual = usual_event(result.located.events, self.locator.energy_unit)
            piles_up = bool(self.usual and self.usual.piles_up)
            self.usual = usual._replace(piles_up=piles_up) if usual else self.usual
            self._needs_usual = not usual or len(result.located.events["status"]) < _FEWEST_EVENTS
        result = with_second_fit(result, self.usual)
        if self.usual and not self.usual.piles_up and shows_pile_up(result):
            self.usual = self.usual._replace(piles_up=True)
        return with_second_fit(result, self.usual)

    def _look_at_dead_channels(self, result: Decomposed) -> None:
        """Note, now and then, any channel that is left out of the whole run but works again."""
        group = max(result.traces.groups, key=lambda group: len(group.rows))
        readout, events = self.corrections.locators.readout, len(result.located.events["status"])
        self._until_revival -= events
        if self._until_revival < 0 and readout.response.dead.any():
            traces = group.locator.resample(group.traces[-SURVEY_ROWS:])
            self._revived |= revived(traces, self._basis.layout, group.locator.resampled, readout)
            self._until_revival = _REVIVAL_INTERVAL * len(traces)

    def _with_new_corrections(self, waveforms: Array, result: Decomposed) -> Decomposed:
        """Examine the chunk if it comes soon after the run's start, or after a change."""
        if len(waveforms) and self._profile and self._profile.has_changed(result.located.events):
            self._to_examine = _EXAMINED_EVENTS
            self._mismatch.forget_events()
        self._until_tails -= len(waveforms)
        is_due = self._profile and (self._to_examine > 0 or self._until_tails < 0)
        if is_due and len(waveforms) >= _FEWEST_EVENTS and self._follow_tails(waveforms):
            result = decompose(self.corrections.apply(waveforms))
        if self._to_examine > 0 and len(waveforms) >= _FEWEST_EVENTS:
            result = self._examine(waveforms, result)
            self._to_examine, self._until_revival = self._to_examine - len(waveforms), 0
        elif not self._profile and self._options.method == LocateMethod.FIT:
            result = self._examine_few(result)
        # A correction that has found nothing to change in a long chunk ends.
        changed, in_force = result.traces.changed, self.corrections.in_force
        idle = {c for c, mask in changed.items() if not mask.any()}
        if len(waveforms) >= _EXAMINED_EVENTS and idle & set(in_force):
            lasting = tuple(correction for correction in in_force if correction not in idle)
            self.corrections = replace(self.corrections, in_force=lasting)
        return result

    def _examine(self, waveforms: Array, result: Decomposed) -> Decomposed:
        """Diagnose a chunk, and return its results with the corrections that it needs."""
        before, is_fit = result.traces.masks, self._options.method == LocateMethod.FIT
        is_probe = self._probe == self._options and not any(isinstance(c, Censored) for c in before)
        diagnosis = Diagnosis(replace(self.corrections, options=self._probe), waveforms, before)
        chi2 = result.located.events["chi2"] if is_probe else None
        self._usual_core = diagnosis.run(chi2, self._usual_core)
        masks = diagnosis.masks
        if masks.keys() != before.keys() or not all(mask.all() for mask in masks.values()):
            lasting = tuple(correction for correction, mask in masks.items() if mask[-1])
            self.corrections = replace(self.corrections, in_force=lasting)
            result = decompose(self.corrections.apply(waveforms, masks))
            self._to_examine = _EXAMINED_EVENTS
        if not diagnosis.censored:
            self._judge_what_is_left(diagnosis)
        if is_fit and not self.corrections.conservative and self._fits_badly(result):
            self.corrections = replace(self.corrections, conservative=True)
            result = decompose(result.traces._replace(corrections=self.corrections))
        self._profile, self._needs_usual = Profile(result.located.events), True
        self.corrections.locators.keep_only(self._options, self.corrections.in_force)
        if not is_fit:
            self.locator.basis.forget("packed")
        return result

    def _judge_what_is_left(self, diagnosis: Diagnosis) -> None:
        """Test the corrected traces for a wrong order of channels, and for a wrong basis."""
        masks, traces = diagnosis.masks, diagnosis.traces
        is_noisy = any(correction.kind == "noisy" for correction in masks)
        self._miswired = None if is_noisy else miswiring(diagnosis.statistics, self._basis.layout)
        self._miswirings = [Fault(self._miswired)] if self._miswired else self._miswirings
        if masks:  # keep the events that the diagnosis's locator suits
            usual = [mask == (2 * mask.sum() > len(mask)) for mask in masks.values()]
            traces = traces[np.all(usual, axis=0)]
        self._mismatch.add(diagnosis.locator, traces, self._options.method != LocateMethod.FIT)

    def _examine_few(self, result: Decomposed) -> Decomposed:
        """Judge the basis by χ² alone, in a chunk that is too short to show any fault."""
        if not self._fits_badly(result, _CHANCE_CHI2):
            return result
        events = result.located.events
        noise = events["noise"] * self.locator.energy_unit / events["total_energy"].clip(min=1e-30)
        self._mismatch.add_few(self.locator, events["chi2"], noise)
        conservative = replace(self.corrections, conservative=True)
        return decompose(result.traces._replace(corrections=conservative))

    def _fits_badly(self, result: Decomposed, by_chance: float = 0.0) -> bool:
        """Whether the basis fits so badly that the fit would add false hits."""
        chi2 = result.located.events["chi2"]
        known = int(np.count_nonzero(np.isfinite(chi2)))
        high = np.count_nonzero(chi2 > POOR_CHI2 + by_chance / max(known, 1)) > known / 2
        return bool(high or self._mismatch.exceeds(_POOR_MISMATCH))

    def _flag_miswired(self, located: Located) -> Located:
        """Mark the events that an uncorrected fault of the wiring may have misplaced."""
        status, chi2 = located.events["status"], located.events["chi2"]
        if not self._miswired or not len(status):
            return located
        share = max(self._miswired.facts.get("share", 1), np.mean(status == Status.POOR_FIT))
        worst = 0 if share > _MOST_MISWIRED else _WORST_CHI2_MISWIRED
        return with_status(located, chi2 >= worst, Status.DAMAGED)

    def faults(self, numbers: Array) -> list[Fault]:
        """List the faults so far. `numbers` are the run's numbers for the basis's channels."""
        dead = self.corrections.locators.readout.response.dead
        known = self._uncorrected.locators.readout.response.dead
        back = self._revived & (True if self._fitted else ~known)  # a gain of 0 is the user's wish
        dead, period_ns = dead & ~(back & known), self._recording.sample_period_ns
        if self._options.corrections == CorrectionMode.REPORT:
            action = "nothing was corrected (--corrections report)"
            found = self._log.faults(np.flatnonzero(dead & ~known).tolist(), numbers, period_ns)
            found = [Fault(replace(finding, mended=False), action) for finding, _ in found]
            found += FaultLog().faults(np.flatnonzero(dead & known).tolist(), numbers, period_ns)
            back = back & known
        else:
            found = self._log.faults(np.flatnonzero(dead).tolist(), numbers, period_ns)
        for mask, when, advice in (
            (back & known, "when the read-out was fitted", "run psatool calibrate on this run"),
            (back & ~known, "at the run's start", "locate the later events as a run of their own"),
        ):
            if channels := sorted(numbers[mask].tolist()):
                problem = f"{named(channels)} dead {when}, but working now"
                finding = Finding("revived", problem, tuple(channels), advice=advice)
                found.append(Fault(finding, "still left out"))
        return found + self._miswirings + [Fault(f) for f in self._mismatch.findings()]

    def findings(self, numbers: Array) -> list[Finding]:
        """Return the `faults` as findings, each of which also says what was done."""
        return [
            replace(finding, problem=f"{finding.problem}, and {action}") if action else finding
            for finding, action in self.faults(numbers)
        ]
