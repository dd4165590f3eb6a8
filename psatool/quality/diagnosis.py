"""Find the corrections that one chunk needs. A candidate is kept only where it improves the fit."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.decomposition.locator import Locator
from psatool.quality import candidates
from psatool.quality.clipping import Censored
from psatool.quality.correcting import Corrections, alike, decompose, for_inspection
from psatool.quality.corrections import Correction, Downweight, LeaveOut, OtherPeriod, Step
from psatool.quality.order import reorderings
from psatool.quality.outliers import disagreeing
from psatool.quality.samples import corrections_of_samples
from psatool.quality.spans import Masks, best_span, spread

POOR_CHI2 = 1.25  # a median above which the fit does not describe the events
_FOUND_BY_TRIAL = (Step.REORDER, Step.RESCALE, Step.REALIGN, Step.LEAVE_OUT)
_MOST_TRIALS = 30  # each fits the whole chunk again

# An event's cost is its log χ², and evidence is a fall in that cost.
_GOOD_CHI2 = 0.8  # a lower χ² is luck, and counts as this
_WORST_CHI2, _WORST_OVER_MEDIAN = 30.0, 15.0  # a lost event counts as the larger of these
_PENALTY = 0.002  # for each corrected event, so that a correction that changes nothing ends
_LEAST_EVIDENCE, _EVIDENCE_SIGMAS = 5.0, 5.0  # in all, and over the scatter of the events' changes
# A wrong basis, or slow charge in a corner, lets a few events fit better with a changed gain or
# delay. Healthy runs reach a third of this evidence; a fault's grows with each event it spoils.
_LEAST_EVIDENCE_OF_KIND = {"gain-drift": 12.0, "lag": 12.0}
_LOUD_PENALTY = 20.0  # for calling a channel dead in an event where it shows a signal
_LOST_TO_NOISE = 0.02  # of events; if more are lost, a noisy channel may be better left out

_USUAL_PERIODS_NS = np.array([1, 2, 2.5, 4, 5, 6.25, 8, 10, 12.5, 16, 20, 25, 32, 40, 50, 100])
_PERIOD_RATIOS = (0.05, 4.1)  # those tried differ from the stated by over 5%, and up to a factor 4
_PERIOD_EVENTS = 100  # enough, as a wrong period spoils every event
_PERIOD_SHARE, _PERIOD_EVIDENCE = 0.45, 0.15  # of the mean cost: the most left, the least removed


class Diagnosis:
    """The examination of one chunk of (events, channels, samples), with the fit of `probe`.

    `masks` start as the corrections that were in force; after `run` they are the needed ones.
    `traces`, `locator` and `statistics` then describe the corrected chunk.
    """

    def __init__(self, probe: Corrections, waveforms: Array, masks: Masks) -> None:
        self._probe, self._waveforms, self._inherited = probe, waveforms, list(masks)
        self.masks = corrections_of_samples(waveforms, probe.locators.recording, masks)
        self.censored = any(isinstance(correction, Censored) for correction in self.masks)
        self._tried: set[frozenset[Correction]] = set()
        self._trials, self._worst_chi2, self._chi2 = 0, _WORST_CHI2, np.zeros(len(waveforms))
        self._measure()

    def _measure(self) -> None:
        """Correct the traces, and measure them with the locator that most of them need."""
        self.traces = for_inspection(self._waveforms, self.masks)
        _, corrections = max(alike(self.masks, len(self.traces)), key=lambda group: len(group[0]))
        locators, samples = self._probe.locators, self.traces.shape[2]
        self.locator: Locator = locators.locator(self._probe.options, corrections, samples)
        self.statistics = self.locator.statistics(self.traces)
        self._measured = self.masks.copy()

    def run(self, chi2: Array | None, usual_core: float | None) -> float:
        """Try candidates until none helps, and return the run's `candidates.usual_core_gain`.

        `chi2` are the events' with the inherited corrections, if known. `usual_core` is what the
        previous chunk's diagnosis returned, or None for the first.
        """
        if not self.censored:
            self.masks |= candidates.noisy_channels(self.statistics, self.locator)
        for correction, span in candidates.inverted_core(self.statistics, self.locator).items():
            self.masks = self._toggled([correction], span)
        unchanged = list(self.masks) == self._inherited and self._everywhere(self._inherited)
        self._chi2 = chi2 if chi2 is not None and unchanged else self._fit(self.masks)
        if (known := self._chi2[np.isfinite(self._chi2)]).size:
            self._worst_chi2 = max(_WORST_CHI2, _WORST_OVER_MEDIAN * float(np.median(known)))
        if usual_core is None and np.median(np.nan_to_num(self._chi2, nan=_WORST_CHI2)) > POOR_CHI2:
            self._try_periods()
            self._measure()
        while True:
            core = candidates.usual_core_gain(self.statistics) if usual_core is None else usual_core
            if not any(map(self._trial, self._candidates(core))):
                break
            self._measure()
        if any(self._measured.get(c) is not mask for c, mask in self.masks.items()):
            self._measure()
        return core

    def _fit(self, masks: Masks, rows: Array | slice = slice(None)) -> Array:
        """Return the events' χ². Censored samples stay unfilled, which is quicker."""
        masks = {c: mask[rows] for c, mask in masks.items() if not isinstance(c, Censored)}
        return decompose(self._probe.apply(self._waveforms[rows], masks)).located.events["chi2"]

    def _cost(self, chi2: Array) -> Array:
        return np.log(np.nan_to_num(chi2, nan=self._worst_chi2).clip(_GOOD_CHI2, self._worst_chi2))

    def _toggled(self, corrections: list[Correction], rows: Array) -> Masks:
        masks = self.masks | {c: self.masks.get(c, False) ^ rows for c in corrections}
        return {correction: mask for correction, mask in masks.items() if mask.any()}

    def _everywhere(self, corrections: list[Correction]) -> bool:
        return all(self.masks[correction].all() for correction in corrections)

    def _trial(self, corrections: list[Correction]) -> bool:
        """Switch these corrections on, or off, in the span where that helps. Tell if one does."""
        if frozenset(corrections) in self._tried or self._trials >= _MOST_TRIALS:
            return False
        self._tried.add(frozenset(corrections))
        self._trials += 1
        chi2 = self._fit(self._toggled(corrections, np.ones(len(self._chi2), bool)))
        gains = self._cost(self._chi2) - self._cost(chi2)
        evidence = gains - _PENALTY
        if corrections[0].kind == "dead" and corrections[0] not in self.masks:
            channels = [correction.channels[0] for correction in corrections]
            evidence[self.statistics.loud[:, channels].any(axis=1)] = -_LOUD_PENALTY
        span, total = best_span(evidence)
        chance = np.sqrt(2 * (gains[span].clip(max=0) ** 2).sum())
        least = _LEAST_EVIDENCE_OF_KIND.get(corrections[0].kind, _LEAST_EVIDENCE)
        if total < max(least, _EVIDENCE_SIGMAS * chance):
            return False
        self.masks, self._chi2 = self._toggled(corrections, span), np.where(span, chi2, self._chi2)
        if not span.all():  # they may be needed in another span too
            self._tried.discard(frozenset(corrections))
        return True

    def _candidates(self, usual_core: float) -> Iterator[list[Correction]]:
        statistics, locator = self.statistics, self.locator
        noisy = [c.channels for c in self.masks if isinstance(c, Downweight)]
        loses_events = np.isnan(self._chi2).mean() > _LOST_TO_NOISE
        proposed = chain[list[Correction]](
            self._possibly_ended(),
            reorderings(statistics, locator.basis.layout, locator.detector.gain != 0),
            candidates.dead(statistics, locator),
            candidates.inverted(statistics),
            candidates.gains(statistics, locator, usual_core),
            candidates.lags(statistics, locator),
            candidates.surplus(statistics, locator),
            ([LeaveOut("noisy", channels)] for channels in noisy if loses_events),
        )
        if self.censored:  # missing samples break the sum rule, and leave channels silent
            return (found for found in proposed if found[0].kind in ("inverted", "swapped"))
        return chain(proposed, disagreeing(locator, self.traces, self._chi2))

    def _possibly_ended(self) -> Iterator[list[Correction]]:
        """Yield the inherited corrections by kind, as those that began together may end so."""
        inherited = [c for c in self._inherited if c in self.masks and c.step in _FOUND_BY_TRIAL]
        for kind in dict.fromkeys(correction.kind for correction in inherited):
            if self._everywhere(group := [c for c in inherited if c.kind == kind]):
                yield group

    def _try_periods(self) -> None:
        """Adopt another sample period if it removes most of the misfit."""
        rows, everywhere = spread(len(self._chi2), _PERIOD_EVENTS), np.ones(len(self._chi2), bool)
        ratios = _USUAL_PERIODS_NS / self._probe.locators.recording.sample_period_ns
        nearest, farthest = _PERIOD_RATIOS
        tried = (np.abs(ratios - 1) > nearest) & (np.abs(np.log(ratios)) < np.log(farthest))
        now = float(np.mean(self._cost(self._chi2[rows]).clip(min=0)))
        best, least = Masks(), min(_PERIOD_SHARE * now, now - _PERIOD_EVIDENCE)
        for period in _USUAL_PERIODS_NS[tried].tolist():
            masks = self.masks | {OtherPeriod("sample-period", (), period): everywhere}
            try:
                cost = float(np.mean(self._cost(self._fit(masks, rows)).clip(min=0)))
            except PsaError:  # this period would leave too few samples
                continue
            if cost < least:
                best, least = masks, cost
        if best:
            self.masks, self._chi2 = best, self._fit(best)
