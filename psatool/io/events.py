"""Files of traces: events, references, and the signals that a basis is built from."""

from pathlib import Path
from types import TracebackType
from typing import NamedTuple, Self

import h5py
import numpy as np

from psatool.arrays import Array
from psatool.errors import PsaError
from psatool.io.hdf5 import number_attribute, open_hdf5, reading, require_kind
from psatool.io.rows import RowReader
from psatool.recording import Recording, blocks
from psatool.threads import ordered_map


class InputLayout(NamedTuple):
    """What the user says about a file in another layout."""

    dataset: str | None = None
    sample_period_ns: float | None = None


class TraceFile:
    """An open file of traces. Threads may read it at once."""

    def __init__(self, path: Path, layout: InputLayout) -> None:
        self.path = path
        self._file = open_hdf5(path)
        try:
            with reading(path):
                self._inspect(layout)
        except PsaError:
            self._file.close()
            raise

    def _inspect(self, layout: InputLayout) -> None:
        remedy = "give a file with /waveforms"
        require_kind(self._file, "traces", remedy, "events", "signals", "corrected")
        name = layout.dataset or "waveforms"
        dataset = self._file.get(name)
        if not isinstance(dataset, h5py.Dataset):
            raise PsaError(f"there is no dataset {name!r}; name the traces with --dataset")
        if dataset.ndim not in (2, 3) or dataset.dtype.kind not in "iuf" or 0 in dataset.shape[1:]:
            raise PsaError(
                f"{dataset.name} is {dataset.dtype} of shape {dataset.shape}; "
                "store numbers of shape (rows, channels, samples) or (rows, samples)"
            )
        self._reader = RowReader(dataset)
        self.shape, self.dtype = self._reader.shape, self._reader.dtype
        self.rows = self.shape[0]

        def setting(name: str) -> float | None:
            holders = [node for node in (dataset, dataset.parent, self._file) if name in node.attrs]
            return number_attribute(holders[0], name) if holders else None

        period = layout.sample_period_ns or setting("sample_period_ns")
        if period is None:
            raise PsaError("the attribute sample_period_ns is missing; give --sample-period-ns")
        self.recording = Recording(
            self.shape[1] if len(self.shape) == 3 else 1,
            self.shape[-1],
            period,
            bool(setting("baseline_subtracted")),
            setting("kev_per_count"),
        )
        siblings = {name: dataset.parent.get(name) for name in dataset.parent}
        self.columns = {
            name: node
            for name, node in siblings.items()
            if isinstance(node, h5py.Dataset) and node.shape == (self.rows,)
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._file.close()

    def blocks(self, itemsize: int = 0) -> list[slice]:
        """Row ranges of a good size, for work that needs `itemsize` bytes a sample."""
        wanted = self.recording.block_rows(max(itemsize, self.dtype.itemsize))
        return blocks(self.rows, self._reader.block_rows(wanted))

    def read(self, rows: slice) -> Array:
        """(rows, channels, samples), valid until this thread's next read."""
        with reading(self.path):
            values = self._reader.read(rows)
        return values if values.ndim == 3 else values[:, None, :]

    def read_all(self, threads: int | None) -> Array:
        values = np.empty(self.shape, self.dtype)
        with reading(self.path):
            list(ordered_map(lambda r: self._reader.read(r, values[r]), self.blocks(), threads))
        return values

    def read_column(self, name: str) -> Array | None:
        """A numeric dataset on the root, whole."""
        with reading(self.path):
            node = self._file.get(name)
            if node is None:
                return None
            if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "iuf":
                raise PsaError(f"/{name} does not hold numbers; see docs/formats.md")
            if node.ndim == 0 or len(node) != self.rows or node.size > 3 * self.rows:
                raise PsaError(
                    f"/{name} has shape {node.shape} but there are {self.rows} rows of traces; "
                    "store one entry per row"
                )
            return node[()]


class SignalSet(NamedTuple):
    """The arguments of `build_basis`."""

    waveforms: Array
    position_mm: Array
    sample_period_ns: float
    segment: Array | None
    baseline_subtracted: bool


def read_signals(path: Path, layout: InputLayout, threads: int | None) -> SignalSet:
    with TraceFile(path, layout) as file, reading(path):
        positions = file.read_column("position_mm")
        if positions is None:
            raise PsaError("there is no /position_mm; store each reference signal's x, y and z")
        return SignalSet(
            file.read_all(threads),
            positions,
            file.recording.sample_period_ns,
            file.read_column("segment"),
            file.recording.baseline_subtracted,
        )
