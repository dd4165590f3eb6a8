"""A run's traces with its faults mended, so that none is learnt as the crystal's."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.findings import Finding
from psatool.core.options import Options
from psatool.core.recording import SURVEY_ROWS, Recording, blocks
from psatool.watch.mends import LeaveOut, Mend
from psatool.watch.rig import treated
from psatool.watch.watch import Watch

_REFUSED = ("clipped", "zero-suppressed", "sample-period", "padding", "baseline")
_LEARNT = ("gain-drift", "lag", "noisy")  # if they never change, they belong to the read-out
_THE_POINT = ("basis-mismatch", "gain", "lost-run")


class MendedRun:
    """Whatever is mended here, `locate` finds and mends again with the result."""

    def __init__(
        self, basis: Basis, recording: Recording, first: Array, gains: Array | None
    ) -> None:
        self._recording, self._rows = recording, 0
        self._watch = Watch(basis, recording, Options(), None, gains)
        self._watch.prepare(first[:SURVEY_ROWS])
        self._constant: list[Mend] | None = None

    def __call__(self, parts: Iterable[Array]) -> Iterator[Array]:
        for part in parts:
            for rows in blocks(len(part), self._recording.stretch_rows()):
                yield self._mended(part[rows])

    def _mended(self, waveforms: Array) -> Array:
        watch, rows = self._watch, self._rows + np.arange(len(waveforms))
        watch.review(watch.attempt(waveforms), lambda: waveforms, rows)
        self._rows += len(rows)
        for finding in self._all_findings():
            if finding.kind in _REFUSED or (finding.kind == "channel-order" and not finding.mended):
                cause, _, advice = finding.message.rpartition("; ")
                cause = re.split(", (?:so|which|and were) ", cause)[0]
                raise PsaError(
                    f"nothing can be learnt from this run ({finding.kind}): {cause}; {advice}"
                )
        if self._constant is None:
            self._constant = [mend for mend, own in watch.masks.items() if own.all()]
        masks = {m: own for m, own in watch.masks.items() if not self._is_learnt(m)}
        usable = np.ones(len(rows), bool)
        for mend, own in masks.items():  # one read-out must fit all the events
            if isinstance(mend, LeaveOut) and mend not in self._constant:
                usable &= ~own
        return treated(waveforms, masks)[0][usable] if masks else waveforms

    def _is_learnt(self, mend: Mend) -> bool:
        return (
            mend.kind in _LEARNT
            and mend in (self._constant or ())
            and not isinstance(mend, LeaveOut)
        )

    def _all_findings(self) -> list[Finding]:
        return self._watch.findings(np.arange(self._recording.channels))

    def findings(self) -> list[Finding]:
        learnt = {mend.kind for mend in self._constant or () if self._is_learnt(mend)} - {
            "gain-drift"
        }
        found = [each for each in self._all_findings() if each.kind not in (*_THE_POINT, *learnt)]
        return [replace(each, rows=None, facts={}) for each in found]
