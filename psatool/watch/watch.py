"""One crystal's stretches of events, in order."""

from collections.abc import Callable
from typing import NamedTuple

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.chain import Readout
from psatool.core.findings import Finding
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.decomposition.locator import Located, Locator
from psatool.decomposition.mismatch import allow_for_mismatch


class Attempt(NamedTuple):
    located: Located


class Watch:
    def __init__(
        self,
        basis: Basis,
        recording: Recording,
        options: Options,
        readout: Readout | None,
        gains: Array | None,
    ) -> None:
        self._basis, self._recording, self._options = basis, recording, options
        self._readout, self._gains = readout, gains

    def prepare(self, first: Array) -> None:
        readout = self._readout or first
        self.locator = Locator(self._basis, self._recording, self._options, readout, self._gains)
        self._found = self.locator.findings(first)
        self._found += allow_for_mismatch(self.locator, self._options, first)

    def attempt(self, waveforms: Array) -> Attempt:
        return Attempt(self.locator(waveforms))

    def review(self, attempt: Attempt, again: Callable[[], Array], rows: Array) -> Located:
        return attempt.located

    def findings(self, numbers: Array) -> list[Finding]:
        return self._found
