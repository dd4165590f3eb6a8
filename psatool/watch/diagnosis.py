"""Find the mends of one stretch. A suspect is believed only where the events then fit better."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.options import Options
from psatool.decomposition.locator import Locator
from psatool.watch import suspects
from psatool.watch.censored import Censored
from psatool.watch.mends import Downweight, LeaveOut, Mend, OtherPeriod
from psatool.watch.order import misplaced
from psatool.watch.outliers import disagreeing
from psatool.watch.rig import Rig, alike, for_inspection
from psatool.watch.samples import mends_of_samples
from psatool.watch.spans import Masks, best_span, spread
from psatool.watch.symptoms import Symptoms, symptoms_of

FEWEST_EVENTS = 20
_MOST_TRIALS = 30
_COST_OF_MEND, _LEAST_GAIN = 0.002, 5.0  # in log χ²: for each event, and in all
_POOR = 1.25  # a median χ² above which the sample period is doubted
_USUAL_PERIODS_NS = np.array([1, 2, 2.5, 4, 5, 6.25, 8, 10, 12.5, 16, 20, 25, 32, 40, 50, 100])


class Diagnosis:
    """`masks` start with the mends that were in force, and end with those that are needed."""

    def __init__(self, rig: Rig, probe: Options, waveforms: Array, masks: Masks) -> None:
        self._rig, self._probe, self._waveforms = rig, probe, waveforms
        self._inherited = list(masks)
        self.masks = mends_of_samples(waveforms, rig.recording, masks)
        self._tried: set[frozenset[Mend]] = set()
        self._cap, self.chi2 = 0.0, np.zeros(len(waveforms))

    def inspected(self) -> tuple[Array, Locator]:
        """The mended traces, and the locator that most of them need."""
        traces = for_inspection(self._waveforms, self.masks)
        _, mends = max(alike(self.masks, len(traces)), key=lambda each: len(each[0]))
        return traces, self._rig.locator(self._probe, mends, traces.shape[2])

    def _chi2(self, masks: Masks, rows: Array | slice = slice(None)) -> Array:
        """Censored samples are left as they are, which is quicker and serves to compare."""
        masks = {m: own[rows] for m, own in masks.items() if not isinstance(m, Censored)}
        return self._rig.locate(self._waveforms[rows], masks, self._probe).located.events["chi2"]

    def _cost(self, chi2: Array) -> Array:
        return np.log(np.nan_to_num(chi2, nan=1.5 * self._cap).clip(0.8, 1.5 * self._cap))

    def _toggled(self, mends: list[Mend], rows: Array) -> Masks:
        masks = self.masks | {mend: self.masks.get(mend, False) ^ rows for mend in mends}
        return {mend: own for mend, own in masks.items() if own.any()}

    def _trial(self, mends: list[Mend], seen: Symptoms) -> bool:
        """Switch these mends on, or off, in the span where that helps."""
        if frozenset(mends) in self._tried or len(self._tried) >= _MOST_TRIALS:
            return False
        self._tried.add(frozenset(mends))
        chi2 = self._chi2(self._toggled(mends, np.ones(len(self.chi2), bool)))
        gains = self._cost(self.chi2) - self._cost(chi2)
        evidence = gains - _COST_OF_MEND
        if mends[0].kind == "dead" and mends[0] not in self.masks:
            evidence[seen.loud[:, [mend.channels[0] for mend in mends]].any(axis=1)] = -20
        span, total = best_span(evidence)
        chance = np.sqrt(2 * (gains[span].clip(max=0) ** 2).sum())
        if total < max(_LEAST_GAIN, 5 * chance):
            return False
        self.masks, self.chi2 = self._toggled(mends, span), np.where(span, chi2, self.chi2)
        if not span.all():  # it may be needed in another span too
            self._tried.add(frozenset([Mend("", (len(self._tried),))]))
            self._tried.discard(frozenset(mends))
        return True

    def _suspects(
        self, seen: Symptoms, locator: Locator, usual_core: float
    ) -> Iterator[list[Mend]]:
        # Several mends of one kind began together, and probably end together.
        for kind in dict.fromkeys(mend.kind for mend in self._inherited):
            own = [
                m
                for m in self._inherited
                if m.kind == kind and m in self.masks and 10 <= m.rank <= 14
            ]
            if own and not isinstance(own[0], Downweight) and self._still_on(own):
                yield own
        noisy = [mend.channels for mend in self.masks if isinstance(mend, Downweight)]
        yield from chain(
            misplaced(seen, locator),
            suspects.silent(seen, locator),
            suspects.inverted(seen, locator),
            suspects.gains(seen, locator, usual_core),
            suspects.lags(seen, locator),
            suspects.surplus(seen, locator),
            ([LeaveOut("noisy", each)] for each in noisy if np.isnan(self.chi2).mean() > 0.02),
        )

    def _still_on(self, mends: list[Mend]) -> bool:
        return all(self.masks[mend].all() for mend in mends)

    def run(self, chi2: Array | None, usual_core: float | None) -> float:
        """`chi2` are the events' with the inherited mends, if known. Returns `usual_core`, the
        run's `suspects.core_gain`, which the first stretch sets."""
        traces, locator = self.inspected()
        seen = symptoms_of(locator.resample(traces), locator)
        censored = any(isinstance(mend, Censored) for mend in self.masks)
        self.masks |= {} if censored else suspects.noisy_channels(seen, locator)
        for mend, span in suspects.inverted_core(seen, locator).items():
            self.masks = self._toggled([mend], span)
        unchanged = list(self.masks) == self._inherited and self._still_on(self._inherited)
        self.chi2 = chi2 if chi2 is not None and unchanged else self._chi2(self.masks)
        known = self.chi2[np.isfinite(self.chi2)]
        self._cap = max(20.0, 10 * float(np.median(known))) if known.size else 20.0
        if usual_core is None and (
            not known.size or np.median(np.nan_to_num(self.chi2, nan=99)) > _POOR
        ):
            self._try_periods()
            traces, locator = self.inspected()
            seen = symptoms_of(locator.resample(traces), locator)
        core = suspects.core_gain(seen) if usual_core is None else usual_core
        while True:
            candidates = self._suspects(seen, locator, core)
            if not censored:
                candidates = chain(candidates, disagreeing(locator, traces, self.chi2))
            # Censored samples break the sum rule, and leave channels silent.
            sound = (m for m in candidates if not censored or m[0].kind in ("inverted", "swapped"))
            if not any(self._trial(mends, seen) for mends in sound):
                return core
            traces, locator = self.inspected()
            seen = symptoms_of(locator.resample(traces), locator)
            core = suspects.core_gain(seen) if usual_core is None else usual_core

    def _try_periods(self) -> None:
        """A wrong one is believed only if another takes away most of the misfit."""
        rows, stated = (
            spread(len(self.chi2), 100),
            self._rig.recording.sample_period_ns,
        )
        near = _USUAL_PERIODS_NS[np.abs(np.log(_USUAL_PERIODS_NS / stated)) < np.log(4.1)]
        everywhere, costs = np.ones(len(self.chi2), bool), {}

        def cost(period: float) -> float:
            try:
                chi2 = self._chi2(
                    self.masks | {OtherPeriod("sample-period", (), period): everywhere}, rows
                )
            except PsaError:  # it would leave too few samples
                return np.inf
            return float(np.mean(self._cost(chi2).clip(min=0)))

        costs = {
            period: cost(period) for period in near.tolist() if abs(period / stated - 1) > 0.05
        }
        now = float(np.mean(self._cost(self.chi2[rows]).clip(min=0)))
        if costs and min(costs.values()) < min(0.45 * now, now - 0.15):
            self.masks[OtherPeriod("sample-period", (), min(costs, key=costs.__getitem__))] = (
                everywhere
            )
            self.chi2 = self._chi2(self.masks)
