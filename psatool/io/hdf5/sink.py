"""psatool's own tables of events and hits."""

from collections.abc import Iterable
from pathlib import Path

from psatool.core.located import Located
from psatool.io.hdf5.tables import TableWriter
from psatool.io.hdf5.traces import write_findings, written_columns
from psatool.io.hdf5.writing import create_hdf5
from psatool.io.sink import ResultSink, Run


class Hdf5Sink(ResultSink):
    name, suffix, has_sidecar = "hdf5", ".h5", False

    def write(self, path: Path, run: Run, blocks: Iterable[Located]) -> None:
        source = run.source
        with create_hdf5(path, "located", run.record) as output:
            events, hits = (
                TableWriter(output, name, run.energy_unit) for name in ("events", "hits")
            )
            rows = 0
            for block in blocks:
                events.append(written_columns(source, block.events))
                hits.append(block.hits | {"event": block.hits["event"] + rows})
                rows += block.size
            events.close(source)
            hits.close()
            write_findings(output, run.findings, source)
