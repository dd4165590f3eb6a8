"""Create psatool's HDF5 files."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from psatool.core.version import __version__
from psatool.io.files.atomic import atomic_path
from psatool.io.files.live import LiveFile
from psatool.io.hdf5.schemas import SCHEMAS


class _Disk(LiveFile):
    """A file on which HDF5 never sees a write fail.

    After a failed write HDF5 cannot close the file, and may crash on exit. So the failure is
    remembered, later writes stay in memory for HDF5 to read back, and `check` raises it.
    """

    def __init__(self, temporary: Path, output: Path) -> None:
        super().__init__(temporary, output)
        self._failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        start = self.tell()
        try:
            if self._failure is None:
                super().write(view)
        except OSError as error:
            self._failure = error.with_traceback(None)
        if self._failure is not None:
            self._unwritten.append((start, bytes(view)))
        self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start = self.tell()
        got = super().readinto(view) or 0
        view[got:] = bytes(len(view) - got)
        for offset, data in self._unwritten:
            low, high = max(offset, start), min(offset + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error.with_traceback(None)
        return size or 0

    def check(self) -> None:
        """Raise the error of the first write that failed, if any did."""
        if self._failure is not None:
            raise self._failure


class Output(NamedTuple):
    """An HDF5 file that is being written."""

    file: h5py.File
    disk: _Disk  # call `disk.check()` between blocks, to stop as soon as a write has failed

    def publish(self) -> None:
        """Put what has been written so far under the output's name, marked as `unfinished`."""
        self.file.attrs["unfinished"] = 1
        self.file.flush()
        self.disk.check()
        self.disk.publish()
        del self.file.attrs["unfinished"]


def provenance(command: str, options: dict[str, Any], inputs: dict[str, Any]) -> dict[str, Any]:
    """Build the record of what made a file, in the form in which it reads back from JSON."""
    record = {"psatool": __version__, "command": command, "options": options, "inputs": inputs}
    return json.loads(json.dumps(record))


@contextmanager
def create_hdf5(path: Path, kind: str, record: dict[str, Any]) -> Iterator[Output]:
    """Create a file of this `kind` with the provenance `record`. It appears only when complete."""
    with atomic_path(path) as temporary, _Disk(temporary, path) as disk:
        with h5py.File(disk, "w") as file:
            file.attrs["psatool_kind"] = kind
            file.attrs["format_version"] = SCHEMAS[kind].version
            file.attrs["provenance"] = json.dumps(record)
            yield Output(file, disk)
        disk.check()
