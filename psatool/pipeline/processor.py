"""What psatool knows of one crystal before a run, and what it keeps for it during the run."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array, Table
from psatool.core.chain import EnergyScale
from psatool.core.emitter import Emitter
from psatool.core.findings import Finding
from psatool.core.options import LocateMethod, Options
from psatool.core.recording import Recording
from psatool.core.status import Status
from psatool.decomposition.locator import Located, is_piled_up, with_status
from psatool.detector.layout import DETECTOR, ChannelOrder
from psatool.electronics.readout import Calibration, with_measured_crosstalk
from psatool.io.source import IS_REPEAT
from psatool.postprocess.energy import Energies
from psatool.postprocess.postprocessor import Postprocessor
from psatool.quality.corrections import Rescale
from psatool.quality.lost import lost_run
from psatool.quality.monitor import Monitor
from psatool.quality.spans import Masks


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
        self.monitor = self._new_monitor(given.basis, recording, options) if given.basis else None
        self._core = core = given.basis.layout.core if given.basis else recording.channels - 1
        energies = Energies(given.energies, recording.channels, core, bool(recording.kev_per_count))
        onset_ns = given.basis.layout.onset_ns if given.basis else 0.0
        self.postprocessor = Postprocessor(
            self.numbers, core, energies, given.frame, emitter, onset_ns
        )
        self._is_fit = options.method == LocateMethod.FIT

    def _new_monitor(self, basis: Basis, recording: Recording, options: Options) -> Monitor:
        calibration, crosstalk = self.configuration.calibration, self.configuration.crosstalk
        gains = None if self.configuration.gains is None else self.configuration.gains[self.numbers]
        if crosstalk is not None and not (calibration or basis.learnt):
            segments = DETECTOR.renumbering(ChannelOrder.BY_SECTOR, basis.layout.channel_order)[:-1]
            crosstalk = crosstalk[np.ix_(segments, segments)]
            basis = with_measured_crosstalk(basis, crosstalk)
            gains = np.r_[np.diag(crosstalk) != 0, 1.0] * (1 if gains is None else gains)
        return Monitor(basis, recording, options, calibration and calibration.readout, gains)

    @property
    def events(self) -> int:
        return self.statuses.total()

    def in_basis_order(self, waveforms: Array) -> Array:
        """Traces with their channels numbered as the basis numbers them."""
        return waveforms if self._is_same_order else waveforms.take(self.numbers, axis=1)

    def in_run_order(self, values: Array) -> Array:
        """The reverse of `in_basis_order`, for any array whose second axis is the channel."""
        return values if self._is_same_order else values.take(np.argsort(self.numbers), axis=1)

    def postprocess(self, located: Located, columns: Table, masks: Masks | None = None) -> Located:
        """Convert a chunk's hits to the run's units and numbering, and count its events.

        `masks` are the events to which each correction was applied.
        """
        if IS_REPEAT in columns:
            located = with_status(located, columns[IS_REPEAT], Status.DUPLICATE)
        self.statuses.update(dict(enumerate(np.bincount(located.events["status"]).tolist())))
        self.piled_up += int(is_piled_up(located.events).sum())
        nominal_scale = None
        if self.monitor and (per_count := self.configuration.kev_per_core_count):
            locators = self.monitor.corrections.locators
            core_gain = locators.readout.response.gain[locators.basis.layout.core]
            nominal_scale = per_count * abs(core_gain)
        trusts_fit = self._is_fit and not (self.monitor and self.monitor.corrections.conservative)
        rescaled = [
            rows
            for c, rows in (masks or {}).items()
            if isinstance(c, Rescale) and self._core in c.channels
        ]
        return self.postprocessor(located, columns, trusts_fit, nominal_scale, rescaled)

    def findings(self, crystal_id: int | None, unread: int) -> list[Finding]:
        """The monitor's findings, with the run's channel numbers and labelled with `crystal_id`.
        `unread` of its events were lost in the reader."""
        if not self.monitor:
            return []
        found = self.monitor.findings(self.numbers) + lost_run(self.statuses, unread)
        found += self.postprocessor.energies.findings()
        return [replace(finding, crystal=crystal_id) for finding in found]
