"""Take one crystal's chunks from their samples to their results. A worker does this."""

import io
import pickle
from collections import Counter
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.columns import IS_REPEAT
from psatool.core.emitter import Emitter
from psatool.core.findings import Finding
from psatool.core.located import Located, joined
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.core.status import Status
from psatool.decomposition.locator import is_piled_up, no_results
from psatool.detector.layout import DETECTOR, ChannelOrder
from psatool.electronics.readout import with_measured_crosstalk
from psatool.io.files.array_file import ArrayFile
from psatool.kernels.timing.interpolate import move_back
from psatool.pipeline.chunks import Chunk
from psatool.pipeline.configuration import configuration_of
from psatool.postprocess.energy import DigitiserEnergies, EnergyConversion
from psatool.postprocess.postprocessor import Postprocessor
from psatool.quality.decomposer import for_output
from psatool.quality.monitor import Monitor
from psatool.quality.state import ChunkResult, CrystalEvents, CrystalState


class Settings(NamedTuple):
    """What the processors of a run have in common."""

    array: ArrayFile
    options: Options
    emitter: Emitter
    recording: Recording
    family: str | None  # of the run's crystal ids, if its format tells
    origin_ns: int  # on the input's clock, from which times count


@dataclass(frozen=True)
class CrystalReport:
    """What has become of a crystal's events so far."""

    has_basis: bool
    statuses: Counter[int] = field(default_factory=Counter)  # how many have had each `Status`
    piled_up: int = 0  # events with a second pulse, whether or not it could be separated
    left_in_counts: bool = False  # whether any hits were written without a scale in keV
    findings: list[Finding] = field(default_factory=list)  # with the run's channel numbers

    @property
    def events(self) -> int:
        return self.statuses.total()


class ProcessedChunk(NamedTuple):
    processor: "CrystalProcessor"
    chunk: Chunk
    fits: list[ChunkResult]  # one for each state; none for a crystal without a basis
    located: Located

    def with_traces(self) -> Located:
        """The results with the column `waveforms`: the corrected traces, each moved back by its
        event's shift, and continued level to the run's longest. Without a basis they are NaN."""
        shape, samples = self.chunk.waveforms.shape, self.processor.settings.recording.samples
        parts = [] if self.fits else [np.full(shape, np.nan, np.float32)]
        for result in self.fits:
            corrected, period_ns = for_output(result.events.waveforms, result.first)
            parts.append(move_back(corrected, result.located.events["shift_ns"] / period_ns))
        traces = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if lacking := samples - shape[2]:
            traces = np.pad(traces, ((0, 0), (0, 0), (0, lacking)), "edge")
        events = self.located.events | {"waveforms": self.processor.in_run_order(traces)}
        # A basis holds the signals of a unit charge.
        amplitude = np.where(events["status"] == 0, events["total_energy"], np.float32(np.nan))
        return self.located._replace(events=events | {"amplitude": amplitude})


class CrystalProcessor:
    """One crystal's monitor and postprocessing, made for its first `chunk`. Without a basis,
    `monitor` is None. `numbers` holds the run's number for each channel of the basis."""

    def __init__(self, settings: Settings, chunk: Chunk) -> None:
        recording = replace(settings.recording, samples=chunk.waveforms.shape[2])
        given = configuration_of(settings.array, chunk.crystal_id, recording, settings.family)
        order = given.basis.layout.channel_order if given.basis else None
        self.settings, self.configuration = settings, given
        self.report = CrystalReport(has_basis=given.basis is not None)
        self.numbers = DETECTOR.renumbering(recording.channel_order, order, recording.channels)
        self._is_same_order = bool((np.diff(self.numbers) == 1).all())
        self._core = given.basis.layout.core if given.basis else recording.channels - 1
        self.monitor = (
            Monitor(self._state(given.basis, recording, settings.options)) if given.basis else None
        )
        onset_ns = given.basis.layout.onset_ns if given.basis else 0.0
        self._postprocessor = Postprocessor(self.numbers, given.frame, settings.emitter, onset_ns)

    def _state(self, basis: Basis, recording: Recording, options: Options) -> CrystalState:
        """Return the crystal's state as its files give it."""
        given = self.configuration
        gains = None if given.gains is None else given.gains[self.numbers]
        if given.crosstalk is not None and not (given.calibration or basis.learnt):
            segments = DETECTOR.renumbering(ChannelOrder.BY_SECTOR, basis.layout.channel_order)[:-1]
            crosstalk = given.crosstalk[np.ix_(segments, segments)]
            basis = with_measured_crosstalk(basis, crosstalk)
            gains = np.r_[np.diag(crosstalk) != 0, 1.0] * (1 if gains is None else gains)
        is_in_kev = bool(recording.kev_per_count)
        energies = EnergyConversion(self._core, given.energies, is_in_kev, given.kev_per_core_count)
        readout = given.calibration and given.calibration.readout
        return CrystalState.given(basis, recording, options, readout, gains, energies)

    def in_run_order(self, values: Array) -> Array:
        """Number the second axis of an array, the basis's channels, as the run does."""
        return values if self._is_same_order else values.take(np.argsort(self.numbers), axis=1)

    def events_of(self, chunk: Chunk) -> CrystalEvents:
        """Return a chunk's events with their channels numbered as the basis numbers them."""
        waveforms = chunk.waveforms
        waveforms = waveforms if self._is_same_order else waveforms.take(self.numbers, axis=1)
        digitiser = DigitiserEnergies.of(chunk.columns, self.numbers, self._core)
        return CrystalEvents(chunk.rows, waveforms, digitiser)

    def process(self, chunk: Chunk, earlier: Future[Any] | None = None) -> ProcessedChunk:
        """Locate the crystal's next chunk. If the one before is still under way on another thread,
        `earlier` is its future: this one is fitted meanwhile, and monitored afterwards."""
        events = self.events_of(chunk)
        early = self.monitor.fit_ahead(events) if self.monitor else None
        if earlier:
            earlier.result()
        fits = self.monitor.process(events, early) if self.monitor else []
        return ProcessedChunk(self, chunk, fits, self._postprocess(fits, chunk))

    def _postprocess(self, results: list[ChunkResult], chunk: Chunk) -> Located:
        """Give a chunk's `results` the run's numbering and columns, and add them to the report."""
        if results:
            located = joined([result.located for result in results])
        else:
            located = no_results(len(chunk.rows), chunk.columns.get("core_energy"))
            if "segment_energy" in chunk.columns:
                located.events["segment_sum_energy"] = located.events["chi2"]  # all NaN
        if IS_REPEAT in chunk.columns:
            located = located.with_status(Status.DUPLICATE * chunk.columns[IS_REPEAT])
        report, counts = self.report, np.bincount(located.events["status"]).tolist()
        unscaled = (result for result in results if result.state.energies.kev_per_unit is None)
        self.report = replace(
            report,
            statuses=report.statuses + Counter(dict(enumerate(counts))),
            piled_up=report.piled_up + int(is_piled_up(located.events).sum()),
            left_in_counts=report.left_in_counts
            or any(r.located.hits["event"].size for r in unscaled),
            findings=self.monitor.log.findings(self.numbers) if self.monitor else [],
        )
        return self._postprocessor(located, chunk.columns, self.settings.origin_ns)

    def saved(self) -> bytes:
        """Pickle all that the events have changed, without the basis, for `restore`."""

        class WithoutBasis(pickle.Pickler):
            def persistent_id(self, value: object) -> str | None:
                return "basis" if isinstance(value, Basis) else None

        WithoutBasis(file := io.BytesIO()).dump((self.monitor, self.report))
        return file.getvalue()

    def restore(self, saved: bytes) -> None:
        """Go on from where another processor of the same crystal had come."""
        basis = self.monitor and self.monitor.state.decomposer.basis

        class WithBasis(pickle.Unpickler):
            def persistent_load(self, name: str) -> object:
                return basis

        self.monitor, self.report = WithBasis(io.BytesIO(saved)).load()
