"""psatool's own tables of events and hits."""

from collections.abc import Iterable
from pathlib import Path

from psatool.io.output import create_hdf5
from psatool.io.results import own_columns, write_findings
from psatool.io.sinks import ResultBlock, ResultSink, Run
from psatool.io.tables import TableWriter

_MARKS = (b'"command": "locate"', b'"command": "correct"')
HEAD_BYTES = 8192  # hold the provenance


class Hdf5Sink(ResultSink):
    name, suffix, has_sidecar = "hdf5", ".h5", False

    def recognises(self, head: bytes) -> bool:
        """One too short to hold anyone's data is given the benefit of the doubt."""
        return head.startswith(b"\x89HDF") and (
            len(head) < HEAD_BYTES or any(mark in head for mark in _MARKS)
        )

    def write(self, path: Path, run: Run, blocks: Iterable[ResultBlock]) -> None:
        source = run.source
        with create_hdf5(path, "located", run.record) as output:
            events, hits = (
                TableWriter(output, name, run.energy_unit) for name in ("events", "hits")
            )
            for block in blocks:
                events.append(block.events | own_columns(source, block.columns))
                hits.append(block.hits)
            events.close(source)
            hits.close()
            write_findings(output, run.findings, source)
