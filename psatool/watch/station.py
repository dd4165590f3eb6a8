"""One crystal's events, as its run numbers and scales them, to tables of results."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array, Table
from psatool.core.findings import Finding
from psatool.core.numbering import SEGMENTS, ChannelOrder, renumbering
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.decomposition.energy import in_kev, kev_per_unit
from psatool.decomposition.locator import Located
from psatool.electronics.readout import Calibration, with_measured_crosstalk
from psatool.watch.watch import Attempt, Watch


class Equipment(NamedTuple):
    """What is known of a crystal beforehand. A calibration or a learnt basis has its own gains and
    crosstalk, which replace these."""

    basis: Basis
    calibration: Calibration | None = None
    gains: Array | None = None  # in the run's order of channels
    crosstalk: Array | None = None  # an xdir, in AGATA's order
    kev_per_core_count: float | None = None
    frame: Array | None = None  # (3, 4) to the laboratory


class Station:
    """Call `prepare` once. Then any thread may `attempt` a stretch of events, and one thread
    must `review` the attempts in the run's order."""

    def __init__(
        self, equipment: Equipment, recording: Recording, options: Options, crystal: int | None
    ) -> None:
        basis, self._equipment, self.crystal = equipment.basis, equipment, crystal
        order, gains = basis.layout.channel_order, equipment.gains
        self.numbers = renumbering(recording.channel_order, order, recording.channels)
        self._reorders = bool((self.numbers != np.arange(recording.channels)).any())
        gains = None if gains is None else gains[self.numbers]
        if equipment.crosstalk is not None and not (equipment.calibration or basis.learnt):
            own = renumbering(ChannelOrder.BY_SECTOR, order)[:SEGMENTS]
            matrix = equipment.crosstalk[np.ix_(own, own)]
            basis = with_measured_crosstalk(basis, matrix)
            gains = np.r_[np.diag(matrix) != 0, 1.0] * (1 if gains is None else gains)
        readout = equipment.calibration.readout if equipment.calibration else None
        self.watch = Watch(basis, recording, options, readout, gains)
        self._scale = 1.0 if recording.kev_per_count else None
        self.in_counts = False  # whether any hits had to be left so

    def in_basis_order(self, waveforms: Array) -> Array:
        return waveforms.take(self.numbers, axis=1) if self._reorders else waveforms

    def prepare(self, first: Array) -> None:
        self.watch.prepare(self.in_basis_order(first))

    def attempt(self, waveforms: Array) -> Attempt:
        return self.watch.attempt(self.in_basis_order(waveforms))

    def attempts(self, waveforms: Array, size: int) -> list[Attempt]:
        return self.watch.attempts(self.in_basis_order(waveforms), size)

    def review(
        self, attempt: Attempt, again: Callable[[], Array], rows: Array, columns: Table
    ) -> Located:
        """`again` gives the attempt's waveforms, and `rows` their numbers in the run."""
        located = self.watch.review(attempt, lambda: self.in_basis_order(again()), rows)
        measured = columns.get("core_energy")
        if self._scale is None and (located.events["n_hits"] > 0).any():
            self._scale = (
                measured is not None and kev_per_unit(located, measured)
            ) or self._nominal()
            self.in_counts |= self._scale is None
        if self._scale not in (None, 1.0) or measured is not None:
            located = in_kev(located, self._scale or 1.0, measured)
        events, hits = located
        if self._reorders:
            hits = hits | {"segment": self.numbers[hits["segment"]].astype(np.int16)}
        return Located(events, with_laboratory(hits, self._equipment.frame))

    def _nominal(self) -> float | None:
        locator, per_count = self.watch.locator, self._equipment.kev_per_core_count
        return per_count and per_count * abs(
            locator.readout.response.gain[locator.basis.layout.core]
        )

    def findings(self) -> list[Finding]:
        return [replace(each, crystal=self.crystal) for each in self.watch.findings(self.numbers)]


def with_laboratory(hits: Table, frame: Array | None) -> Table:
    if frame is None:
        return hits
    x, y, z = (hits[f"{axis}_mm"] for axis in "xyz")
    places = (a * x + b * y + c * z + offset for a, b, c, offset in frame.astype(np.float32))
    return hits | {f"lab_{axis}_mm": each for axis, each in zip("xyz", places, strict=True)}
