"""AGATA's traces in a ROOT tree."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.errors import PsaError
from psatool.core.numbering import CHANNELS, SEGMENTS, ChannelOrder, Family
from psatool.core.recording import Recording, blocks, require_sane_size
from psatool.io.root import is_root, open_tree, read_branch
from psatool.io.sources import InputLayout, Pending, TraceBlock, TraceSource

_COLUMNS = {
    "CrystalId": ("crystal_id", np.int32),
    "CrystalTS": ("timestamp", np.int64),
    "CoreE": ("core_energy", np.float32),
    "EntryID": ("entry_id", np.int64),
}


class AgataTree(TraceSource):
    title, family, has_crystals = "AGATA ROOT traces", Family.AGATA, True
    rows: int

    def __init__(self, path: Path, layout: InputLayout) -> None:
        super().__init__(path, layout)
        needed = ["SegTraces", "CoreTraces", "CrystalId", "CrystalTS"]
        self._tree = open_tree(path, layout.dataset or "TreeMaster", needed, "traces")
        self.has_energies = "CoreE" in self._tree
        self.rows = int(self._tree.num_entries)
        segments, cores = (self._read(name, slice(0, 1)).shape[1] for name in needed[:2])
        samples = segments // SEGMENTS
        if not samples or segments % SEGMENTS or cores < samples:
            self.close()
            raise PsaError(
                f"SegTraces has {segments} values and CoreTraces {cores}; "
                f"give {SEGMENTS} segments and a core of equal length"
            )
        require_sane_size((self.rows, CHANNELS, samples))
        period = layout.sample_period_ns or 10.0
        self.recording = Recording(CHANNELS, samples, period, True, 1.0, ChannelOrder.BY_SECTOR)

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return is_root(path)

    def close(self) -> None:
        self._tree.file.close()

    def _read(self, name: str, rows: slice) -> Array:
        return read_branch(self.path, self._tree, name, rows)

    def _columns(self, rows: slice) -> Table:
        return {
            name: self._read(branch, rows)[:, 0].astype(dtype)
            for branch, (name, dtype) in _COLUMNS.items()
            if branch in self._tree
        }

    def columns(self) -> Iterator[Table]:
        return map(self._columns, blocks(self.rows, 1 << 20))

    def blocks(self, rows: int) -> Iterator[Pending]:
        samples = self.recording.samples
        for piece in blocks(self.rows, rows):
            segments, cores = self._read("SegTraces", piece), self._read("CoreTraces", piece)
            waveforms = np.hstack([segments, cores[:, :samples]]).reshape(-1, CHANNELS, samples)
            self.share_read = piece.stop / max(self.rows, 1)
            yield TraceBlock(piece.start, waveforms, self._columns(piece)).pending
