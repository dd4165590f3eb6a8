"""Correct a run's faults before learning from it, so that none is learnt as the crystal's."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.findings import Finding, counted
from psatool.core.options import Options
from psatool.core.recording import Recording, blocks
from psatool.core.status import Status
from psatool.decomposition.locator import is_piled_up
from psatool.quality.clipping import Clipped
from psatool.quality.correcting import corrected_copy, decompose
from psatool.quality.corrections import Correction, LeaveOut
from psatool.quality.monitor import Monitor
from psatool.quality.samples import corrections_of_samples

# Kinds of finding.
_REFUSED = ("zero-suppressed", "sample-period", "padding", "baseline")
_LEARNT = ("gain-drift", "lag", "noisy")  # if they never change, they belong to the read-out
_NOT_REPORTED = ("basis-mismatch", "gain", "revived", "clipped")  # learning deals with these
_MOST_CLIPPED = 0.5  # of events; if more are clipped, the rest are a biased sample


class CorrectedRun:
    """Yields a run's corrected traces, without the events that would mislead a fit.

    `locate` finds and corrects the same faults again when it uses the result. `first` are the
    run's first events, and `gains` the laboratory's.
    """

    def __init__(
        self, basis: Basis, recording: Recording, first: Array, gains: Array | None
    ) -> None:
        self._recording, self._numbers = recording, np.arange(recording.channels)
        self._events = self._clipped = 0
        self._constant: list[Correction] | None = None  # those of the whole first chunk
        found = corrections_of_samples(first, recording, {})
        self._limits = {correction for correction in found if isinstance(correction, Clipped)}
        self._require_few_clipped(np.count_nonzero(clipped := self._is_clipped(first)), len(first))
        self._monitor = Monitor(basis, recording, Options(), None, gains)
        self._monitor.survey_once(first[~clipped] if self._limits else first)

    def __call__(self, parts: Iterable[Array]) -> Iterator[Array]:
        """Correct the run's `parts`, each (events, channels, samples), and yield it in chunks."""
        for part in parts:
            for rows in blocks(len(part), self._recording.chunk_rows()):
                yield self._corrected(part[rows])

    def _is_clipped(self, waveforms: Array) -> Array:
        clipped = np.zeros(len(waveforms), bool)
        for limit in self._limits:
            clipped |= limit.apply(waveforms)
        return clipped

    def _require_few_clipped(self, clipped: int | np.integer, events: int) -> None:
        if clipped > _MOST_CLIPPED * events:
            text = min(self._limits, key=lambda limit: limit.value).describe("", 0)
            raise _refusal(Finding("clipped", text.problem, advice=text.advice))

    def _corrected(self, recorded: Array) -> Array:
        # Clipped events are kept from the monitor, which cannot judge gains or delays beside them.
        rows = np.flatnonzero(~self._is_clipped(recorded))
        monitor, waveforms = self._monitor, recorded[rows] if self._limits else recorded
        result = decompose(monitor.corrections.apply(waveforms))
        result = monitor.check(waveforms, self._events + rows, result)
        applied = result.traces.masks
        self._limits |= {correction for correction in applied if isinstance(correction, Clipped)}
        usable = ~self._is_clipped(waveforms)
        self._events += len(recorded)
        self._clipped += len(recorded) - int(usable.sum())
        self._require_few_clipped(self._clipped, max(self._events, self._recording.chunk_rows()))
        for finding, _ in monitor.faults(self._numbers):
            if finding.kind in _REFUSED or (finding.kind == "channel-order" and not finding.mended):
                raise _refusal(finding)

        if self._constant is None and len(waveforms):
            self._constant = [correction for correction, mask in applied.items() if mask.all()]
        masks = {c: mask for c, mask in applied.items() if not self._is_learnt(c)}
        for correction, mask in masks.items():  # one read-out must fit all the events
            if isinstance(correction, LeaveOut) and correction not in (self._constant or ()):
                usable &= ~mask
        usable &= ~is_piled_up(result.located.events)
        traces = corrected_copy(waveforms, masks)[0] if masks else waveforms
        if tails := monitor.corrections.locators.tails:
            usable &= monitor.locator.preprocess(traces)[1].status != Status.SATURATED
            per_sample = (
                self._recording.sample_period_ns / monitor.locator.basis.layout.sample_period_ns
            )
            traces = tails.removed(traces, per_sample)
        return traces if usable.all() else traces[usable]

    def _is_learnt(self, correction: Correction) -> bool:
        is_constant = correction in (self._constant or ())
        return is_constant and correction.kind in _LEARNT and not isinstance(correction, LeaveOut)

    def findings(self) -> list[Finding]:
        """Return the faults that were corrected or avoided, and that the result does not hold."""
        learnt = {c.kind for c in self._constant or () if self._is_learnt(c)} - {"gain-drift"}
        found = [
            replace(finding, rows=None, facts={})
            for finding in self._monitor.findings(self._numbers)
            if finding.kind not in (*_NOT_REPORTED, *learnt)
        ]
        if self._clipped:
            problem = f"{counted(self._clipped, 'event')} with clipped samples, and left out"
            advice = "check the digitiser's range and baselines"
            found.append(Finding("clipped", problem, mended=True, advice=advice))
        return found


def _refusal(finding: Finding) -> PsaError:
    return PsaError(f"nothing can be learnt from this run ({finding.kind}): {finding.message}")
