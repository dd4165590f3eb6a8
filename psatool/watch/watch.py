"""One crystal's stretches of events, in order: each is located with the mends then in force, and
is examined, and located again, if the run seems to have changed."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.chain import Readout
from psatool.core.findings import Finding
from psatool.core.options import LocateMethod, Options
from psatool.core.recording import SURVEY_ROWS, Recording, blocks
from psatool.core.status import Status
from psatool.decomposition.locator import Located, Locator, rows_of, widened, with_status
from psatool.decomposition.mismatch import MismatchTally
from psatool.electronics.response import ideal_response
from psatool.watch.censored import Censored
from psatool.watch.diagnosis import FEWEST_EVENTS, Diagnosis
from psatool.watch.ledger import Ledger
from psatool.watch.lost import lost_run
from psatool.watch.mends import LeaveOut, Mend
from psatool.watch.profile import Profile
from psatool.watch.rig import Mended, Rig, for_inspection, probe_of
from psatool.watch.samples import mends_of_samples, require_time_axis
from psatool.watch.spans import Masks
from psatool.watch.symptoms import symptoms_of

_PROBATION = 300  # events that are examined after a start or a change, however short the stretches
_SURVEY_AGAIN_BELOW = 100  # events
_WARY_CHI2, _WARY_MISMATCH = 1.25, 0.012
_CHANCE_CHI2 = 4.0  # by which one event in a hundred exceeds that with the right basis
_MOST_ASTRAY, _WORST_CHI2_ASTRAY = 0.2, 3.0


class _State(NamedTuple):
    rig: Rig
    mends: tuple[Mend, ...]

    def masks(self, events: int) -> Masks:
        return {mend: np.ones(events, bool) for mend in self.mends}


class Attempt(NamedTuple):
    state: _State
    mended: Mended

    @property
    def located(self) -> Located:
        return self.mended.located


class Watch:
    """What it returns follows from the stretches alone: an attempt that was made before the
    mends changed is made again."""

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
        self._profile: Profile | None = None
        self._usual_core: float | None = None
        self._on_probation, self._astray = _PROBATION, list[Finding]()
        self._mismatch, self.ledger = MismatchTally(), Ledger()
        self.statuses = np.zeros(len(Status), np.int64)
        self.masks: Masks = {}  # of the latest stretch

    def prepare(self, first: Array) -> None:
        """From the run's first usable events."""
        require_time_axis(first, self._basis.channels)
        masks, readout = mends_of_samples(first, self._recording, {}), self._calibrated
        traces = for_inspection(first, masks)
        recording = replace(self._recording, samples=traces.shape[2])
        if any(mend.kind == "baseline" for mend in masks):
            recording = replace(recording, baseline_subtracted=False)
        surveyed = Locator(self._basis, recording, self._probe, readout or traces, self._gains)
        response = surveyed.readout.response
        if not readout:  # these have a mend of their own, which may end
            dead = response.dead & ~self._shows_pulses(surveyed, traces)
            dead[[c for mend in masks if isinstance(mend, LeaveOut) for c in mend.channels]] = False
            response = response._replace(dead=dead)
        rig = Rig(self._basis, self._recording, surveyed.readout._replace(response=response))
        lasting = tuple(mend for mend, own in masks.items() if own.all())
        self._state, self._surveyed = _State(rig, lasting), len(first)
        self.locator = rig.locator(self._options, [])

    def _shows_pulses(self, surveyed: Locator, traces: Array) -> Array:
        """By channel. One that the survey takes for dead may only be in the wrong place."""
        response = surveyed.readout.response
        known = np.zeros_like(response.dead) if self._gains is None else self._gains == 0
        known |= self._basis.learnt.readout.response.dead if self._basis.learnt else False
        if not (response.dead & ~known).any() or len(traces) < FEWEST_EVENTS:
            return np.zeros_like(known)
        readout = surveyed.readout._replace(response=ideal_response(len(known)))
        plain = Locator(self._basis, surveyed.recording, self._probe, readout)
        seen = symptoms_of(plain.resample(traces), plain)
        pulses = seen.power > 10 * np.maximum(seen.floor, seen.scatter.mean(axis=0))
        return (pulses.mean(axis=0) > 0.02) & ~known

    def attempt(self, waveforms: Array) -> Attempt:
        state = self._state
        return Attempt(
            state, state.rig.locate(waveforms, state.masks(len(waveforms)), self._options)
        )

    def attempts(self, waveforms: Array, size: int) -> list[Attempt]:
        """One for each stretch of `size` events. Together they fetch less of the basis, but a mend
        may look at all the events that it is given."""
        state, stretches = self._state, blocks(len(waveforms), size)
        if state.mends or len(stretches) == 1:
            return [self.attempt(waveforms[own]) for own in stretches]
        located = state.rig.locate(waveforms, {}, self._options).located
        return [Attempt(state, Mended(rows_of(located, own), {})) for own in stretches]

    def review(self, attempt: Attempt, again: Callable[[], Array], rows: Array) -> Located:
        if self._surveyed < min(_SURVEY_AGAIN_BELOW, len(rows) // 4):  # a crystal that woke late
            self.prepare(self._recording.first_of(again(), SURVEY_ROWS))
        if attempt.state is not self._state:
            attempt = self.attempt(again())
        mended, self.masks = attempt.mended, self._state.masks(len(rows))
        if len(rows) and self._profile and self._profile.has_changed(mended.located.events):
            self._on_probation, self._mismatch = _PROBATION, self._mismatch.afresh()
        if self._on_probation > 0 and len(rows) >= FEWEST_EVENTS:
            mended = self._examine(mended, again())
            self._on_probation -= len(rows)
        elif not self._profile and self._options.method == LocateMethod.FIT:
            mended = self._glance(mended, again)
        # A mend that tells for itself where it is needed ends after a long stretch without.
        idle = [m for m, own in mended.needed.items() if len(own) >= _PROBATION and not own.any()]
        if set(idle) & set(self._state.mends):
            self._state = self._state._replace(
                mends=tuple(m for m in self._state.mends if m not in idle)
            )

        located = self._state.rig.without_the_unseen(mended.located, self.masks)
        for finding in (
            self._astray if len(rows) else ()
        ):  # where most events are affected, the rest fit by chance
            share = max(
                finding.facts.get("share", 1), np.mean(located.events["status"] == Status.POOR_FIT)
            )
            worst = 0 if share > _MOST_ASTRAY else _WORST_CHI2_ASTRAY
            located = with_status(located, located.events["chi2"] >= worst, Status.DAMAGED)
        self.ledger.add(mended.needed, rows)
        self.statuses += np.bincount(located.events["status"], minlength=len(Status))
        events = {k: v for k, v in located.events.items() if k not in ("noise", "imbalance")}
        return widened(Located(events, located.hits), self._mismatch.extra_mm)

    def _examine(self, mended: Mended, waveforms: Array) -> Mended:
        (rig, before), events = self._state, mended.located.events
        is_probe = self._probe == self._options and not any(isinstance(m, Censored) for m in before)
        diagnosis = Diagnosis(rig, self._probe, waveforms, self.masks)
        self._usual_core = diagnosis.run(events["chi2"] if is_probe else None, self._usual_core)
        masks = diagnosis.masks
        if masks.keys() != self.masks.keys() or not all(own.all() for own in masks.values()):
            mended, self.masks = rig.locate(waveforms, masks, self._options), masks
            self._state = _State(rig, tuple(mend for mend, own in masks.items() if own[-1]))
            self._on_probation = _PROBATION
        if not any(isinstance(mend, Censored) for mend in masks):
            traces, locator = diagnosis.inspected()
            if masks:  # those that this locator suits
                traces = traces[
                    np.all([own == (2 * own.sum() > len(own)) for own in masks.values()], axis=0)
                ]
            noisy = any(mend.kind == "noisy" for mend in masks)
            self._astray = [] if noisy else locator.findings(traces[:SURVEY_ROWS])
            self.ledger.others |= {each.kind: each for each in self._astray}
            on_grid = self._options.method != LocateMethod.FIT
            self._mismatch.add(locator, traces, on_grid)
        if self._options.method == LocateMethod.FIT and not rig.wary and self._fits_ill(mended):
            rig = rig.made_wary()
            mended = rig.locate(waveforms, self.masks, self._options)
            self._state = self._state._replace(rig=rig)
        self._profile = Profile(mended.located.events)
        rig.keep_only(self._options, sorted(self._state.mends, key=lambda mend: mend.rank))
        if self._options.method != LocateMethod.FIT:
            self.locator.basis.forget("packed")
        return mended

    def _glance(self, mended: Mended, again: Callable[[], Array]) -> Mended:
        """At events that are too few to be examined."""
        events = mended.located.events
        if not self._fits_ill(mended, _CHANCE_CHI2):
            return mended
        noise = events["noise"] * self.locator.energy_unit / events["total_energy"].clip(min=1e-30)
        self._mismatch.add_few(self.locator, events["chi2"], noise)
        return self._state.rig.made_wary().locate(again(), self.masks, self._options)

    def _fits_ill(self, mended: Mended, by_chance: float = 0.0) -> bool:
        """So ill that second hits would be invented to make up for it."""
        chi2 = mended.located.events["chi2"]
        known = int(np.count_nonzero(np.isfinite(chi2)))
        high = np.count_nonzero(chi2 > _WARY_CHI2 + by_chance / max(known, 1)) > known / 2
        return bool(high or self._mismatch.exceeds(_WARY_MISMATCH))

    def findings(self, numbers: Array) -> list[Finding]:
        """`numbers` are the run's own for the basis's channels."""
        dead = np.flatnonzero(self._state.rig.readout.response.dead).tolist()
        found = self.ledger.findings(dead, numbers, self._recording.sample_period_ns)
        return found + self._mismatch.findings() + lost_run(dict(enumerate(self.statuses.tolist())))
