"""Read one crystal's run for `learn` and `calibrate`, and take its events through the fits."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.chain import Readout
from psatool.core.errors import PsaError
from psatool.core.findings import Finding
from psatool.core.options import Isotope, require_choice
from psatool.core.recording import CALIBRATION_ROWS, SURVEY_ROWS, Recording
from psatool.core.threads import Progress, no_progress
from psatool.detector.layout import DETECTOR
from psatool.electronics.readout import Calibration
from psatool.io.source import TraceBlock, TraceSource, with_first_events
from psatool.learning.calibrate import fit_readout
from psatool.learning.energies import FittedEnergies, SourceEvents, fit_energies
from psatool.learning.learn import FitResult, learn
from psatool.learning.lines import find_lines
from psatool.pipeline.chunks import chunks_by_crystal
from psatool.postprocess.energy import DigitiserEnergies
from psatool.quality.state import prepare_for_fit
from psatool.simulation.description import Crystal

_MOST_ROWS = 1_000_000  # that are looked at
_SOURCE_BYTES = 200 << 20  # of the run's first traces, from which the energies are learnt
_Part = tuple[Array, DigitiserEnergies]  # a chunk's traces and energies


def rows_needed(command: str, recording: Recording) -> int:
    """How many of a crystal's first events "learn" or "calibrate" may look at. The second allows
    for half of them to be flat."""
    of_source = _SOURCE_BYTES // recording.row_bytes() + 1
    return _MOST_ROWS if command == "learn" else max(2 * CALIBRATION_ROWS, of_source)


class _Opened(NamedTuple):
    """A run with its channels in the basis's order."""

    recording: Recording
    chunks: Iterator[Array]
    gains: Array | None
    with_source: SourceEvents | None


class LearningInput(NamedTuple):
    """One crystal's open run, with the laboratory's gains in the run's order of channels.

    With an `isotope`, the energies are learnt too, from its lines.
    """

    source: TraceSource
    gains: Array | None
    isotope: str | None
    threads: int | None
    progress: Progress

    def _open(self, order: str | None, core: int, progress: Progress) -> _Opened:
        """Start reading, with the channels in the basis's `order`. `core` is its core channel."""
        source, stored = self.source, self.source.recording
        channels = DETECTOR.renumbering(stored.channel_order, order, stored.channels)

        def read() -> Iterator[_Part]:
            total = source.rows and min(source.rows, _MOST_ROWS)
            for chunk in chunks_by_crystal(source):
                energies = DigitiserEnergies.of(chunk.columns, channels, core)
                yield chunk.waveforms.take(channels, axis=1), energies
                done = int(chunk.rows[-1:].sum()) + 1
                progress(f"Reading {source.path.name}", done, total)
                if done >= _MOST_ROWS:
                    break

        parts, with_source = _set_aside(read(), self.isotope, core)
        gains = None if self.gains is None else self.gains[channels]
        recording = replace(stored, channel_order=order or stored.channel_order)
        return _Opened(recording, (waveforms for waveforms, _ in parts), gains, with_source)

    def _energies(
        self, run: _Opened, basis: Basis, readout: Readout | None, crystal: Crystal | None
    ) -> tuple[FittedEnergies | None, list[Finding]]:
        """Fit the energies if that was asked for. A failure must not lose the other fits."""
        findings = self.source.findings.copy()
        if not (events := run.with_source):
            return None, findings
        self.progress("Fitting the energies", 0, 1)
        try:
            fitted = fit_energies(events, basis, run.recording, readout, crystal, self.threads)
        except PsaError as error:
            return None, [*findings, Finding("no-lines", f"the energies were not learnt: {error}")]
        return fitted, findings

    def calibrate(
        self, basis: Basis, crystal: Crystal | None
    ) -> tuple[Calibration, FittedEnergies | None, list[Finding]]:
        """Fit the read-out. `crystal` is the basis's description, if that is known."""
        run = self._open(basis.layout.channel_order, basis.layout.core, no_progress)
        first = run.recording.first_usable(run.chunks, CALIBRATION_ROWS)
        with threadpool_limits(1):  # so that the rounding is the same from Python as in the command
            fitted, findings = fit_readout(
                first, basis, run.recording, self.threads, self.progress, run.gains
            )
            energies, others = self._energies(run, basis, fitted.readout, crystal)
        return fitted._replace(energies=energies and energies.scale), energies, others + findings

    def learn(
        self,
        start: tuple[Basis | None, Crystal | None],
        grid_mm: float,
        kept_rows: int = SURVEY_ROWS,
    ) -> tuple[FitResult, Array]:
        """Learn from a basis, a nominal geometry, or both. Also returns the first `kept_rows`."""
        basis, crystal = start
        order = basis.layout.channel_order if basis else crystal and crystal.segmentation.numbering
        core = basis.layout.core if basis else self.source.recording.channels - 1
        run = self._open(order or None, core, self.progress)
        blocks = (TraceBlock(0, waveforms, {}).pending for waveforms in run.chunks)
        first, again = with_first_events(blocks, run.recording, kept_rows)
        chunks = (pending().waveforms for pending in again)
        with threadpool_limits(1):
            result = learn(
                first, chunks, run.recording, start, grid_mm, self.threads, self.progress, run.gains
            )
            energies, findings = self._energies(run, result.basis, None, result.description)
            prepare_for_fit(result.basis, run.recording)
        result.basis.energies = energies.scale if energies else result.basis.energies
        return result._replace(energies=energies, findings=result.findings + findings), first


def _set_aside(
    parts: Iterator[_Part], isotope: str | None, core: int
) -> tuple[Iterator[_Part], SourceEvents | None]:
    """Set the first events aside for the energies. Returns all the `parts` again, and those.

    If the digitiser's spectrum is not the source's, the run is refused before any fit.
    """
    if not isotope:
        return parts, None
    require_choice("source", isotope, list(Isotope))
    if core < 0:
        raise PsaError("--source needs a detector with a core; leave it out")
    held = []
    for part in parts:
        held.append(part)
        if sum(waveforms.nbytes for waveforms, _ in held) > _SOURCE_BYTES:
            break
    traces, given = zip(*held, strict=True)
    columns = DigitiserEnergies.joined(given)  # of which all zero or NaN is as good as none
    readings = DigitiserEnergies(*(c if c is not None and np.any(c > 0) else None for c in columns))
    if readings.core is not None:
        find_lines(readings.core, isotope, in_kev=True)
    return chain(held, parts), SourceEvents(isotope, np.concatenate(traces), readings)
