"""Write files of traces, as `correct`, `convert` and `simulate` make them, block by block."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from psatool.core.arrays import Array, Table
from psatool.core.findings import Finding
from psatool.core.recording import Recording
from psatool.core.status import SHIFT_COLUMNS
from psatool.io.output import Output, create_hdf5
from psatool.io.records import flatten, write_arrays
from psatool.io.sources import TraceSource
from psatool.io.tables import TableWriter

_TICKS_APART = 10_000  # of simulated events: 100 µs, so that none seem to coincide


def write_findings(output: Output, findings: list[Finding], source: TraceSource) -> None:
    output.file.attrs["findings"] = json.dumps([each.as_json() for each in findings])
    if source.family:
        output.file.attrs["crystal_numbering"] = str(source.family)


def own_columns(source: TraceSource, columns: Table) -> Table:
    """Those of a block that are not copied bit for bit at the end."""
    return {name: values for name, values in columns.items() if name not in source.carried}


class WaveformWriter:
    """Fills `/waveforms` and the root attributes that make a file valid input.

    The number of rows in `shape` is None for a stream.
    """

    def __init__(
        self,
        output: Output,
        recording: Recording,
        shape: tuple[Any, ...],
        dtype: DTypeLike,
        **storage: Any,
    ) -> None:
        self._output, self._rows = output, 0
        attributes = output.file.attrs
        attributes["sample_period_ns"] = recording.sample_period_ns
        if recording.kev_per_count:
            attributes["kev_per_count"] = recording.kev_per_count
        if recording.baseline_subtracted:
            attributes["baseline_subtracted"] = 1
        if recording.channel_order:
            attributes["channel_order"] = str(recording.channel_order)
        if shape[0] is None:
            rows = max((1 << 20) // int(np.prod(shape[1:])), 1)
            storage = {"maxshape": shape, "chunks": (rows, *shape[1:])} | storage
            shape = (0, *shape[1:])
        self._dataset = output.file.create_dataset("waveforms", shape, dtype, **storage)
        self._dataset.attrs["units"] = "counts"
        self._dataset.attrs["datatype"] = (
            "array<3>{real}" if len(shape) == 3 else "array_of_equalsized_arrays<1,1>{real}"
        )

    def append(self, waveforms: Array) -> None:
        first, self._rows = self._rows, self._rows + len(waveforms)
        if self._rows > len(self._dataset):
            self._dataset.resize(self._rows, axis=0)
        if len(waveforms):
            self._dataset[first : self._rows] = waveforms.reshape(-1, *self._dataset.shape[1:])
        self._output.disk.check()


def write_traces(
    path: Path,
    record: dict[str, Any],
    source: TraceSource,
    blocks: Iterable[tuple[int, Table, Table, Table]],
    findings: list[Finding],
    mean: Array | None = None,
) -> None:
    """`blocks` are `ResultBlock`s whose events have the column `waveforms`."""
    converts, waveforms = record["command"] == "convert", None
    with create_hdf5(path, "events" if converts else "corrected", record) as output:
        events, shape = TableWriter(output, "events"), (source.rows, *source.event_shape)
        for first, columns, found, _ in blocks:
            traces = found["waveforms"]
            waveforms = waveforms or WaveformWriter(output, source.recording, shape, traces.dtype)
            waveforms.append(traces)
            if converts:
                own = {"event": first + np.arange(len(traces))}
            else:
                own = {name: found[name] for name in SHIFT_COLUMNS}
            events.append(own | own_columns(source, columns))
        if mean is not None:
            output.file["reference"] = mean.reshape(1, *source.event_shape)
            output.file["reference"].attrs.update(output.file["waveforms"].attrs)
        write_findings(output, findings, source)
        places = {name: f"events/{name}" for name in own_columns(source, columns)}
        for name, place in (places | events.close(source)).items():
            if name not in output.file:  # on the root too, for whatever reads this file next
                output.file[name] = output.file[place]


def write_simulated(
    path: Path,
    record: dict[str, Any],
    recording: Recording,
    rows: int,
    dtype: type,
    compress: bool,
    parts: Iterable[tuple[Array, Table]],
    response: tuple | None,
) -> None:
    shape = (rows, recording.channels, recording.samples)
    storage = {"chunks": (min(rows, 64), *shape[1:]), "compression": "gzip", "shuffle": True}
    with create_hdf5(path, "events", record) as output:
        waveforms = WaveformWriter(output, recording, shape, dtype, **(storage if compress else {}))
        truth = TableWriter(output, "truth", "keV")
        ticks = output.file.create_dataset("timestamp", (rows,), np.int64)
        for traces, truth_rows in parts:
            first = int(truth_rows["event"][0])
            ticks[first : first + len(traces)] = _TICKS_APART * (first + 1 + np.arange(len(traces)))
            waveforms.append(traces)
            truth.append(truth_rows)
        truth.close()
        if response:
            write_arrays(output, "events", flatten(response=response))
