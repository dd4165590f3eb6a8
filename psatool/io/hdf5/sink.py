"""psatool's own tables of events and hits."""

from collections.abc import Iterable
from pathlib import Path

from psatool.io.hdf5.tables import TableWriter
from psatool.io.hdf5.traces import converted_columns, write_findings
from psatool.io.hdf5.writing import create_hdf5
from psatool.io.sink import ResultBlock, ResultSink, Run


class Hdf5Sink(ResultSink):
    name, suffix, has_sidecar = "hdf5", ".h5", False

    def write(self, path: Path, run: Run, blocks: Iterable[ResultBlock]) -> None:
        source = run.source
        with create_hdf5(path, "located", run.record) as output:
            events, hits = (
                TableWriter(output, name, run.energy_unit) for name in ("events", "hits")
            )
            for block in blocks:
                events.append(block.events | converted_columns(source, block.columns, False))
                hits.append(block.hits)
            events.close(source)
            hits.close()
            write_findings(output, run.findings, source)
