"""Keep the locators that a crystal's corrections call for, since each is slow to set up."""

import threading
from collections.abc import Iterable
from dataclasses import replace

from psatool.basis.model import Basis
from psatool.core.chain import Readout
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.decomposition.locator import Locator
from psatool.electronics.tails import Tails
from psatool.quality.corrections import Correction

_MOST_LOCATORS = 6  # each may hold a copy of the basis


def _changing_setup(corrections: Iterable[Correction]) -> tuple[Correction, ...]:
    changing = (correction for correction in corrections if correction.changes_setup)
    return tuple(sorted(changing, key=lambda correction: correction.step))


class LocatorCache:
    """The most recently used locators of one basis and read-out. Threads may share it."""

    def __init__(
        self, basis: Basis, recording: Recording, readout: Readout, tails: Tails | None = None
    ) -> None:
        self.basis, self.recording, self.readout, self.tails = basis, recording, readout, tails
        self._locators: dict[tuple[Options, tuple[Correction, ...], int], Locator] = {}
        self._lock = threading.Lock()

    def with_tails(self, tails: Tails | None) -> "LocatorCache":
        return LocatorCache(self.basis, self.recording, self.readout, tails)

    def locator(
        self, options: Options, corrections: Iterable[Correction] = (), samples: int | None = None
    ) -> Locator:
        """The locator for traces that have had these corrections, and are `samples` long."""
        changes, samples = _changing_setup(corrections), samples or self.recording.samples
        key = options, changes, samples
        with self._lock:
            locator = self._locators.pop(key, None)
            if locator is None:
                recording = replace(self.recording, samples=samples)
                response = self.readout.response
                for correction in changes:
                    recording, response = correction.adjust((recording, response))
                readout = self.readout._replace(response=response)
                locator = Locator(self.basis, recording, options, readout, tails=self.tails)
            self._locators = dict([*self._locators.items(), (key, locator)][-_MOST_LOCATORS:])
            return locator

    def keep_only(self, options: Options, corrections: Iterable[Correction]) -> None:
        """Free the locators of all other options and corrections."""
        wanted = options, _changing_setup(corrections)
        with self._lock:
            self._locators = {k: v for k, v in self._locators.items() if k[:2] == wanted}
