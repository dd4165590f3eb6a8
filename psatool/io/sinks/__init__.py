"""Sinks of `locate`'s results. To add a format, add a file here with a subclass of `ResultSink`,
and its name to `options.Format`, which `--help` lists without loading these."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from psatool.core.arrays import Table
from psatool.core.findings import Finding
from psatool.io.atomic import check_destination
from psatool.io.plugins import formats_in
from psatool.io.sidecar import read_sidecar, sidecar
from psatool.io.sources import TraceSource


class ResultBlock(NamedTuple):
    first_row: int
    columns: Table  # those of its `TraceBlock`
    events: Table
    hits: Table


class Run(NamedTuple):
    """What a sink needs besides the results."""

    source: TraceSource
    record: dict[str, Any]  # the provenance
    findings: list[Finding]  # complete once the last block has come; a sink may add its own
    crystal_id: int | None = None  # of all the events, if they are one crystal's
    energy_unit: str = "counts"
    channel_order: str | None = None  # of `hits["segment"]`, if known
    family: str | None = None  # of the crystal ids, if known


class ResultSink(ABC):
    name: str  # after --format
    suffix: str
    has_sidecar = True  # for the provenance, if the format has no room for it

    @abstractmethod
    def write(self, path: Path, run: Run, blocks: Iterable[ResultBlock]) -> None:
        """The file appears whole or not at all. Blocks come in the source's order."""

    @abstractmethod
    def recognises(self, head: bytes) -> bool:
        """Whether a file that begins so is one of these, perhaps damaged."""

    def check(self, path: Path, inputs: list[Path], overwrite: bool, replace: bool = False) -> None:
        """Refuse to write over an input, or over someone's own file, before any computing.

        `replace` says that `path` itself is known to be psatool's.
        """
        check_destination(path, inputs, overwrite or replace)
        if self.has_sidecar:
            check_destination(sidecar(path), inputs, overwrite or bool(read_sidecar(path)[0]))


def sink_for(name: str) -> ResultSink:
    return next(kind() for kind in formats_in(__name__, ResultSink) if kind.name == name)


def begins_like_a_result(head: bytes) -> bool:
    return any(kind().recognises(head) for kind in formats_in(__name__, ResultSink))
