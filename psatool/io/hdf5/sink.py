"""psatool's own tables: `/events`, and `/hits` or a labelled library's `/library`."""

import json
from collections.abc import Iterable
from pathlib import Path

from psatool.io.event_builder import Delivery, EventBuilder
from psatool.io.hdf5.tables import TableWriter
from psatool.io.hdf5.traces import write_findings, written_columns
from psatool.io.hdf5.writing import create_hdf5
from psatool.io.sink import ResultSink, Run


class Hdf5Sink(ResultSink):
    name, suffix, has_sidecar = "hdf5", ".h5", False

    def write(self, path: Path, run: Run, results: Iterable[Delivery]) -> None:
        source = run.source
        with create_hdf5(path, "located", run.record) as output:
            labels = run.labels or {}
            events, details = (
                TableWriter(output, name, run.energy_unit, labels)
                for name in ("events", "library" if labels else "hits")
            )
            events.may_grow = details.may_grow = run.is_followed

            named = len(run.parts.files)

            def complete(is_last: bool) -> None:
                nonlocal named
                if run.is_followed and (is_last or named < (named := len(run.parts.files))):
                    output.file.attrs["provenance"] = json.dumps(run.provenance())
                events.close(source)
                details.close()
                write_findings(output, run.findings, source)

            if labels:
                details.append(labels)
            rows = 0
            # With one event held back, a pause always brings a block, and so a chance to publish.
            builder = EventBuilder((), int(run.is_followed), path.resolve().parent)
            for block in builder(results):
                events.append(written_columns(source, block.events))
                if not labels:
                    details.append(block.hits | {"event": block.hits["event"] + rows})
                rows += block.size
                if run.is_followed and output.disk.is_due(source.has_paused):
                    complete(is_last=False)
                    output.publish()
            complete(is_last=True)
