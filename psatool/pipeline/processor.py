"""What psatool knows of one crystal before a run, and what it keeps for it during the run."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.chain import EnergyScale
from psatool.core.columns import IS_REPEAT
from psatool.core.emitter import Emitter
from psatool.core.findings import Finding
from psatool.core.located import Located, joined
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.core.status import Status
from psatool.decomposition.locator import is_piled_up, no_results
from psatool.detector.layout import DETECTOR, ChannelOrder
from psatool.electronics.readout import Calibration, with_measured_crosstalk
from psatool.pipeline.chunks import Chunk
from psatool.postprocess.energy import DigitiserEnergies, EnergyConversion
from psatool.postprocess.postprocessor import Postprocessor
from psatool.quality.lost import lost_run
from psatool.quality.monitor import Monitor
from psatool.quality.state import ChunkResult, CrystalEvents, CrystalState


class CrystalConfiguration(NamedTuple):
    """A crystal's entry in the array file, loaded.

    A calibration or a learnt basis has its own gains and crosstalk, which replace these.
    """

    basis: Basis | None
    calibration: Calibration | None = None
    gains: Array | None = None  # in the run's order of channels
    crosstalk: Array | None = None  # an xdir matrix, in AGATA's order
    kev_per_core_count: float | None = None
    frame: Array | None = None  # (3, 4) from the crystal to the laboratory

    @property
    def energies(self) -> EnergyScale | None:
        """The calibration's energy scale, or else the basis's."""
        own = self.calibration.energies if self.calibration else None
        return own or (self.basis.energies if self.basis else None)


class CrystalProcessor:
    """One crystal's monitor and postprocessing. Without a basis, `monitor` is None.

    `numbers` holds the run's number for each channel of the basis.
    """

    def __init__(
        self, given: CrystalConfiguration, recording: Recording, options: Options, emitter: Emitter
    ) -> None:
        order = given.basis.layout.channel_order if given.basis else None
        self.configuration = given
        self.statuses = Counter[int]()  # how many events have had each `Status`
        self.piled_up = 0  # events with a second pulse, whether or not it could be separated
        self.numbers = DETECTOR.renumbering(recording.channel_order, order, recording.channels)
        self._is_same_order = bool((np.diff(self.numbers) == 1).all())
        self._core = given.basis.layout.core if given.basis else recording.channels - 1
        self.monitor = (
            Monitor(self._state(given.basis, recording, options)) if given.basis else None
        )
        self.left_in_counts = False  # whether any hits were written without a scale in keV
        onset_ns = given.basis.layout.onset_ns if given.basis else 0.0
        self._postprocessor = Postprocessor(self.numbers, given.frame, emitter, onset_ns)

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

    @property
    def events(self) -> int:
        return self.statuses.total()

    def in_run_order(self, values: Array) -> Array:
        """Number the second axis of an array, the basis's channels, as the run does."""
        return values if self._is_same_order else values.take(np.argsort(self.numbers), axis=1)

    def events_of(self, chunk: Chunk) -> CrystalEvents:
        """Return a chunk's events with their channels numbered as the basis numbers them."""
        waveforms = chunk.waveforms
        waveforms = waveforms if self._is_same_order else waveforms.take(self.numbers, axis=1)
        digitiser = DigitiserEnergies.of(chunk.columns, self.numbers, self._core)
        return CrystalEvents(chunk.rows, waveforms, digitiser)

    def postprocess(self, results: list[ChunkResult], chunk: Chunk, origin_ns: int) -> Located:
        """Give a chunk's `results` the run's numbering and columns, and count its events. Without
        a basis there are no results. Times count from `origin_ns` on the input's clock."""
        if results:
            located = joined([result.located for result in results])
        else:
            located = no_results(len(chunk.rows), chunk.columns.get("core_energy"))
            if "segment_energy" in chunk.columns:
                located.events["segment_sum_energy"] = located.events["chi2"]  # all NaN
        if IS_REPEAT in chunk.columns:
            located = located.with_status(Status.DUPLICATE * chunk.columns[IS_REPEAT])
        self.statuses.update(dict(enumerate(np.bincount(located.events["status"]).tolist())))
        self.piled_up += int(is_piled_up(located.events).sum())
        for result in results:
            has_hits = bool(len(result.located.hits["event"]))
            self.left_in_counts |= has_hits and result.state.energies.kev_per_unit is None
        return self._postprocessor(located, chunk.columns, origin_ns)

    def findings(self, crystal_id: int | None, unread: int) -> list[Finding]:
        """The monitor's findings, with the run's channel numbers and labelled with `crystal_id`.
        `unread` of its events were lost in the reader."""
        if not self.monitor:
            return []
        found = self.monitor.log.findings(self.numbers)
        found += lost_run(self.statuses, unread, found)
        return [replace(finding, crystal=crystal_id) for finding in found]
