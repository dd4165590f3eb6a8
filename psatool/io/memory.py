"""Traces that are already in memory, as a source."""

from collections.abc import Iterator
from pathlib import Path

from psatool.core.arrays import Array
from psatool.core.recording import Recording, blocks
from psatool.io.source import Pending, TraceBlock, TraceSource


class TraceArray(TraceSource):
    """One crystal's `waveforms`, (rows, channels, samples)."""

    title = "a NumPy array"
    rows: int

    def __init__(self, waveforms: Array, recording: Recording) -> None:
        super().__init__(Path("waveforms"))
        self._waveforms, self.recording, self.rows = waveforms, recording, len(waveforms)

    def read(self, rows: slice) -> Array:
        return self._waveforms[rows]

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        for part in blocks(self.rows, rows):
            self.share_read = part.stop / max(self.rows, 1)
            yield TraceBlock(part.start, self.read(part), {}).pending
