"""Read results block by block, from psatool's HDF5 files or from any laboratory's mode 2."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from psatool.core.arrays import Table
from psatool.core.errors import FileError
from psatool.core.located import Located
from psatool.detector.crystal_ids import Family
from psatool.io.files.sidecar import matching_sidecar
from psatool.io.gretina.mode2 import mode2_blocks
from psatool.io.hdf5.reading import (
    attribute,
    kind_of,
    open_hdf5,
    provenance_of,
    reading,
    require_readable,
)
from psatool.io.hdf5.source import TraceFile
from psatool.io.hdf5.tables import located_blocks, read_truth


class ResultsFile(NamedTuple):
    """A file of events and their hits. `provenance` is empty if psatool did not write it."""

    path: Path
    is_mode2: bool
    provenance: dict[str, Any]
    is_in_kev: bool
    family: str | None  # of its crystal ids, if known
    is_corrected: bool = False  # whether it is `correct`'s, which has traces in place of hits

    def blocks(self) -> Iterator[Located]:
        """Yield consecutive events with their hits, whose `event` is a row of that block."""
        return mode2_blocks(self.path) if self.is_mode2 else located_blocks(self.path)


def open_results(path: Path) -> ResultsFile:
    require_readable(path)
    if not TraceFile.recognises(path):
        facts = matching_sidecar(path)
        in_counts = any(f.get("kind") == "energy-unit" for f in facts.get("findings", []))
        return ResultsFile(path, True, facts.get("provenance", {}), not in_counts, Family.GRETINA)
    with open_hdf5(path) as file, reading(path):
        in_counts = "hits/energy" in file and attribute(file["hits/energy"], "units") == "counts"
        is_corrected = kind_of(file) == "corrected"
        return ResultsFile(path, False, provenance_of(file), not in_counts, None, is_corrected)


def read_truth_for(truth: Path, results: Path, events: int) -> Table:
    """Read `/truth` from the file `truth`, which must hold as many `events` as `results`."""
    table, rows = read_truth(truth)
    if rows not in (None, events):
        raise FileError(
            truth,
            f"it holds {rows} events but {results} holds {events}; "
            "give the events that the results were made from",
        )
    return table
