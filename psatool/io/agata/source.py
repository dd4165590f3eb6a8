"""AGATA's traces in a ROOT tree."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.errors import PsaError
from psatool.core.recording import Recording, blocks, require_sane_size
from psatool.detector.crystal_ids import Family
from psatool.detector.layout import DETECTOR, ChannelOrder
from psatool.io.agata.root import has_branch, open_tree, read_branch
from psatool.io.files.identity import InputFile
from psatool.io.source import InputLayout, Pending, TraceBlock, TraceSource

_TREE = "TreeMaster"
_COLUMNS = {
    "CrystalId": ("crystal_id", np.int32),
    "CrystalTS": ("timestamp", np.int64),
    "CoreE": ("core_energy", np.float32),
    "EntryID": ("entry_id", np.int64),
}


class AgataTree(TraceSource):
    title, family, has_crystals = "AGATA ROOT traces", Family.AGATA, True
    rows: int

    def __init__(self, file: InputFile, layout: InputLayout) -> None:
        super().__init__(file.path)
        needed = ["SegTraces", "CoreTraces", "CrystalId", "CrystalTS"]
        with ExitStack() as on_failure:
            self._checked = partial(file.checked, on_failure.enter_context(file.opened()))
            with file.checked():
                self._tree = open_tree(file.path, layout.dataset or _TREE, needed, "traces")
                on_failure.callback(self._tree.file.close)
            self._opened = on_failure.pop_all()
        self.has_energies = "CoreE" in self._tree
        self.rows = int(self._tree.num_entries)
        segments, cores = (self._read(name, slice(0, 1)).shape[1] for name in needed[:2])
        samples = segments // DETECTOR.segments
        if not samples or segments % DETECTOR.segments or cores < samples:
            self.close()
            raise PsaError(
                f"SegTraces has {segments} values and CoreTraces {cores}; "
                f"give {DETECTOR.segments} segments and a core of equal length"
            )
        require_sane_size((self.rows, DETECTOR.channels, samples))
        period = layout.sample_period_ns or 10.0
        self.recording = Recording(
            DETECTOR.channels, samples, period, True, 1.0, ChannelOrder.BY_SECTOR
        )

    @staticmethod
    def is_in(path: Path, dataset: str | None) -> bool:
        """Whether a ROOT file has such a tree, under the name `dataset` if that is given."""
        return has_branch(path, dataset or _TREE, "SegTraces")

    def _read(self, name: str, rows: slice) -> Array:
        with self._checked():
            return read_branch(self.path, self._tree, name, rows)

    def _columns(self, rows: slice) -> Table:
        return {
            name: self._read(branch, rows)[:, 0].astype(dtype)
            for branch, (name, dtype) in _COLUMNS.items()
            if branch in self._tree
        }

    def columns(self) -> Iterator[Table]:
        return map(self._columns, blocks(self.rows, 1 << 20))

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        samples = self.recording.samples
        for part in blocks(self.rows, rows):
            segments, cores = self._read("SegTraces", part), self._read("CoreTraces", part)
            waveforms = np.hstack([segments, cores[:, :samples]]).reshape(
                -1, DETECTOR.channels, samples
            )
            self.share_read = part.stop / max(self.rows, 1)
            columns = self._columns(part)
            if "SegE" in self._tree:
                columns["segment_energy"] = self._read("SegE", part).astype(np.float32)
            yield TraceBlock(part.start, waveforms, columns).pending
