"""The files of matching against a labelled library: its labels, the results and their truth."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import h5py

from psatool.core.arrays import Table
from psatool.core.columns import Column
from psatool.core.errors import PsaError
from psatool.core.findings import Finding
from psatool.core.located import Located
from psatool.io.hdf5.reading import open_hdf5, reading, require_stored
from psatool.io.hdf5.tables import TableWriter, read_column
from psatool.io.hdf5.traces import write_findings, written_columns
from psatool.io.hdf5.writing import create_hdf5
from psatool.io.source import TraceSource

_LABEL = Column("", "a label of the library's row")


def labels_among(columns: dict[str, Any], names: Sequence[str]) -> Table:
    """Read the labels `names` from a library's `columns`: the datasets beside its pulses."""
    for name in names:
        if not isinstance(columns.get(name), h5py.Dataset):
            others = ", ".join(columns) or "none"
            raise PsaError(
                f"there is no dataset {name} with a value for each pulse; it has: {others}"
            )
        require_stored(columns[name])
    return {name: read_column(columns[name]) for name in names}


def write_matches(
    path: Path,
    record: dict[str, Any],
    source: TraceSource,
    blocks: Iterable[Located],
    findings: list[Finding],
    labels: Table,
) -> None:
    """Write `/events`, and the library's `labels` as the table `/library`."""
    with create_hdf5(path, "located", record) as output:
        described = dict.fromkeys(labels, _LABEL)
        events, library = (TableWriter(output, n, "", described) for n in ("events", "library"))
        for block in blocks:
            events.append(written_columns(source, block.events))
        events.close(source)
        library.append(labels)
        library.close()
        write_findings(output, findings, source)


def read_library_labels(path: Path) -> Table:
    """The table `/library` of a result. It is empty unless the basis was a labelled library."""
    with open_hdf5(path) as file, reading(path):
        return {name: read_column(node) for name, node in file.get("library", {}).items()}


def read_true_labels(path: Path, names: Sequence[str], events: int) -> Table:
    """Read the events' true values of the labels `names`, from `/truth_events` or else from the
    file's root. A label that is in neither place is left out."""
    with open_hdf5(path) as file, reading(path):
        nodes = {name: file.get(f"truth_events/{name}", file.get(name)) for name in names}
        truth = {k: node for k, node in nodes.items() if isinstance(node, h5py.Dataset)}
        if not truth:
            raise PsaError(
                "there is no /truth_events/row, and no label; give events with known answers"
            )
        if any(node.shape != (events,) for node in truth.values()):
            raise PsaError(f"its truth is not of {events} events; give those that were matched")
        return {name: read_column(node) for name, node in truth.items()}
