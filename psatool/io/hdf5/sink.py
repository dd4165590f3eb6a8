"""psatool's own tables: `/events`, and `/hits` or a labelled library's `/library`."""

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
            labels = run.labels or {}
            events, details = (
                TableWriter(output, name, run.energy_unit, labels)
                for name in ("events", "library" if labels else "hits")
            )
            rows = 0
            for block in blocks:
                events.append(written_columns(source, block.events))
                if not labels:
                    details.append(block.hits | {"event": block.hits["event"] + rows})
                rows += block.size
            if labels:
                details.append(labels)
            events.close(source)
            details.close()
            write_findings(output, run.findings, source)
