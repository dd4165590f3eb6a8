"""Follow a run whose noise or pulses change after the first events, on which its timing was set up.

Every event is timed as the first ones are. Where most events then fit badly, they are timed again,
with filters that were designed there.
"""

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.findings import Finding, counted
from psatool.timing.corrector import FITS_BADLY, FITS_WELL, Corrector

_NEIGHBOURS = 64  # pulses on each side of one, of which most must fit badly
_FEWEST_ROWS = 48  # fewer are too few to design filters on
_LONGEST_PAUSE = 64  # blocks, after designs that have not helped


def changed_rows(fits: Array) -> Array:
    """The rows of pulses among which most fit badly. `fits` are from `Corrector.measure`."""
    if np.count_nonzero(fits == FITS_BADLY) < _NEIGHBOURS // 2:
        return np.zeros(0, np.intp)
    rows = np.flatnonzero(fits)
    votes = np.convolve(np.where(fits[rows] == FITS_BADLY, 1.0, -1.0), np.ones(2 * _NEIGHBOURS + 1))
    return rows[votes[_NEIGHBOURS:-_NEIGHBOURS] > 0]


class ChangeFollower:
    """Times again the pulses that do not suit the `first` corrector. Give it a run in order."""

    def __init__(self, first: Corrector) -> None:
        self._first = first
        self._latest: Corrector | None = None
        self._failures = 0  # designs in a row that have not helped
        self._pause = 0  # blocks to let pass before the next design
        self._count = 0
        self._rows = (0, 0)

    def measure(self, waveforms: Array, rows: Array) -> tuple[Table, Array] | None:
        """Time one block's `changed_rows`, whose numbers in the run are `rows`. Returns the results
        and the moved traces, or None if no filters make most of the pulses fit well."""
        found = self._try(self._latest, waveforms) if self._latest else None
        if not found and len(waveforms) >= _FEWEST_ROWS:
            self._pause -= 1
            if self._pause < 0:
                corrector = self._first.adapted_to(waveforms)
                found = self._try(corrector, waveforms)
                self._latest = corrector if found else self._latest
                self._failures = 0 if found else self._failures + 1
                self._pause = min(2**self._failures - 1, _LONGEST_PAUSE)
        if found:
            self._rows = self._rows[0] if self._count else int(rows[0]), int(rows[-1])
            self._count += len(rows)
        return found

    @staticmethod
    def _try(corrector: Corrector, waveforms: Array) -> tuple[Table, Array] | None:
        moved, fits = np.empty(waveforms.shape, np.float32), np.empty(len(waveforms), np.uint8)
        events = corrector.measure(waveforms, None, moved, fits)
        does_help = np.count_nonzero(fits == FITS_WELL) > 2 * np.count_nonzero(fits == FITS_BADLY)
        return (events, moved) if does_help else None

    def findings(self) -> list[Finding]:
        """Report the pulses that were timed again."""
        problem = (
            f"the noise or the pulses' shape differs from that of the first events, so "
            f"{counted(self._count, 'pulse')} had filters designed for them"
        )
        return [Finding("run-change", problem, rows=self._rows, mended=True)] if self._count else []
