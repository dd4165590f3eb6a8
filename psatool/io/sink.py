"""What every format of results provides. `formats.py` lists the formats."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from psatool.core.arrays import Table
from psatool.core.findings import Finding
from psatool.core.located import Located
from psatool.io.event_builder import Delivery
from psatool.io.files.atomic import check_destination
from psatool.io.files.parts import RunParts
from psatool.io.files.sidecar import read_sidecar, sidecar
from psatool.io.source import TraceSource


class Run(NamedTuple):
    """What a sink needs besides the results."""

    source: TraceSource
    record: dict[str, Any]  # the provenance at the start
    parts: RunParts
    findings: list[Finding]  # complete once the last block has come; a sink may add its own
    crystal_id: int | None = None  # of all the events, if they are one crystal's
    energy_unit: str = "counts"
    channel_order: str | None = None  # of `hits["segment"]`, if known
    family: str | None = None  # of the crystal ids, if known
    sidecar: Path | None = None  # a place for the provenance and the findings, as a pipe has none
    labels: Table | None = None  # of the library's rows, if the events were matched to a library
    is_followed: bool = False  # whether the output is to be readable while it grows

    def provenance(self) -> dict[str, Any]:
        """The provenance with all the files that have been read so far."""
        return self.parts.named_in(self.record)


Encode = Callable[[Located], Located]
"""Turns a chunk's results into what a sink needs of them. Workers call it, so it can be pickled."""


class ResultSink(ABC):
    name: str  # after --format
    suffix: str
    has_sidecar = True  # for the provenance, if the format has no room for it

    def encoder(self, run: Run) -> Encode | None:
        """The part of the writing that needs only one chunk, and so can be done in parallel."""
        return None

    @abstractmethod
    def write(self, path: Path, run: Run, results: Iterable[Delivery]) -> None:
        """Sort and write the encoded `results`, whose events have the input's columns too. Unless
        the run is followed, the file appears whole or not at all."""

    def check(self, path: Path, inputs: list[Path], overwrite: bool, replace: bool = False) -> None:
        """Refuse to write over an input, or over someone's own file, before any computing.

        `replace` says that `path` itself is known to be psatool's.
        """
        check_destination(path, inputs, overwrite or replace)
        if self.has_sidecar:
            check_destination(sidecar(path), inputs, overwrite or bool(read_sidecar(path)))
