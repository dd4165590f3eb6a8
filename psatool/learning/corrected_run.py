"""Correct a run's faults before learning from it, so that none is learnt as the crystal's."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.findings import Finding, counted
from psatool.core.options import Options
from psatool.core.recording import CALIBRATION_ROWS, Recording, blocks
from psatool.core.status import Status
from psatool.decomposition.locator import Locator, is_piled_up
from psatool.quality.clipping import Clipped
from psatool.quality.corrections import Correction, LeaveOut
from psatool.quality.decomposer import corrected
from psatool.quality.monitor import Monitor
from psatool.quality.samples import corrections_of_samples
from psatool.quality.state import ChunkResult, CrystalEvents, CrystalState

# Kinds of finding.
_REFUSED = ("zero-suppressed", "sample-period", "padding", "baseline")
_LEARNT = ("gain-drift", "lag", "noisy")  # if they last, they belong to the read-out
_NOT_REPORTED = ("basis-mismatch", "gain", "uncalibrated", "clipped")  # learning deals with these
_MOST_CLIPPED = 0.5  # of events; if more are clipped, the rest are a biased sample


class CorrectedRun:
    """Yields a run's corrected traces, without the events that would mislead a fit.

    `locate` finds and corrects the same faults again when it uses the result. `first` are the
    run's first events, `parts` are all of them, and `gains` are the laboratory's. The attribute
    `locator` has the read-out that the run shows without a fit, to start from.
    """

    def __init__(
        self,
        basis: Basis,
        recording: Recording,
        first: Array,
        parts: Iterable[Array],
        gains: Array | None,
    ) -> None:
        self._recording, self._numbers = recording, np.arange(recording.channels)
        self._events = self._clipped = 0
        found = corrections_of_samples(first, recording, {})
        self._limits = {correction for correction in found if isinstance(correction, Clipped)}
        self._require_few_clipped(np.count_nonzero(self._is_clipped(first)), len(first))
        self._monitor = Monitor(CrystalState.given(basis, recording, Options(), None, gains))
        chunks = (p[rows] for p in parts for rows in blocks(len(p), recording.chunk_rows()))
        self._results = chain.from_iterable(map(self._processed, chunks))

        # One read-out must fit all the events: that with the faults which most of them have.
        self._opening, events = list[ChunkResult](), Counter[tuple[Correction, ...]]()
        for result in self._results:
            self._opening.append(result)
            events[result.state.faults] += len(result.events)
            if events.total() >= CALIBRATION_ROWS // 2:
                break
        self._lasting = events.most_common(1)[0][0]
        usual = max(self._opening, key=lambda r: (r.state.faults == self._lasting, len(r.events)))
        left_out = [fault for fault in self._lasting if isinstance(fault, LeaveOut)]
        readout = usual.state.decomposer.corrected_by(left_out).locator().readout
        self.locator = Locator(basis, recording, Options(), readout)

    def __iter__(self) -> Iterator[Array]:
        opening = (self._opening.pop(0) for _ in range(len(self._opening)))
        return map(self._corrected, chain(opening, self._results))

    def _is_clipped(self, waveforms: Array) -> Array:
        clipped = np.zeros(len(waveforms), bool)
        for limit in self._limits:
            clipped |= limit.apply(waveforms)
        return clipped

    def _require_few_clipped(self, clipped: int | np.integer, events: int) -> None:
        if clipped > _MOST_CLIPPED * events:
            raise _refusal(min(self._limits, key=lambda limit: limit.value), self._recording)

    def _processed(self, recorded: Array) -> list[ChunkResult]:
        """Take a chunk through the main loop, and refuse a run that nothing can be learnt from."""
        # Clipped events are kept from the monitor, which cannot judge gains or delays beside them.
        rows = np.flatnonzero(~self._is_clipped(recorded))
        waveforms = recorded[rows] if self._limits else recorded
        results = self._monitor.process(CrystalEvents(self._events + rows, waveforms))
        faults = {fault for result in results for fault in result.state.faults}
        self._limits |= {fault for fault in faults if isinstance(fault, Clipped)}
        self._events += len(recorded)
        self._clipped += int(self._is_clipped(recorded).sum())
        self._require_few_clipped(self._clipped, max(self._events, self._recording.chunk_rows()))
        for fault in (fault for fault in faults if fault.kind in _REFUSED):
            raise _refusal(fault, self._recording)
        for finding in self._monitor.log.findings(self._numbers):
            if finding.kind == "channel-order" and not finding.mended:
                raise _refusal(finding, self._recording)
        return results

    def _corrected(self, result: ChunkResult) -> Array:
        faults, decomposer = result.state.faults, result.state.decomposer
        waveforms = result.events.waveforms
        if any(isinstance(fault, LeaveOut) and fault not in self._lasting for fault in faults):
            return waveforms[:0]
        usable = ~self._is_clipped(waveforms) & ~is_piled_up(result.located.events)
        traces = corrected(waveforms, (fault for fault in faults if not self._is_learnt(fault)))[0]
        if tails := decomposer.tails:
            usable &= result.first.located.events["status"] != Status.SATURATED
            period = self._recording.sample_period_ns / decomposer.basis.layout.sample_period_ns
            traces = tails.removed(traces, period)
        return traces if usable.all() else traces[usable]

    def _is_learnt(self, fault: Correction) -> bool:
        return fault in self._lasting and fault.kind in _LEARNT and not isinstance(fault, LeaveOut)

    def findings(self) -> list[Finding]:
        """Return the faults that were corrected or avoided, and that the result does not hold."""
        learnt = {fault.kind for fault in self._lasting if self._is_learnt(fault)} - {"gain-drift"}
        found = [
            replace(finding, rows=None, facts={})
            for finding in self._monitor.log.findings(self._numbers)
            if finding.kind not in (*_NOT_REPORTED, *learnt)
        ]
        if self._clipped:
            problem = f"{counted(self._clipped, 'event')} with clipped samples, and left out"
            advice = "check the digitiser's range and baselines"
            found.append(Finding("clipped", problem, mended=True, advice=advice))
        return found


def _refusal(fault: Correction | Finding, recording: Recording) -> PsaError:
    text = fault if isinstance(fault, Finding) else fault.describe("", recording.sample_period_ns)
    message = f"({fault.kind}): {text.problem}; {text.advice}"
    return PsaError(f"nothing can be learnt from this run {message}")
