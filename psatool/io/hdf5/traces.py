"""Write files of traces, as `correct`, `convert` and `simulate` make them, block by block."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from psatool.core.arrays import Array, Table
from psatool.core.columns import BY_CHANNEL, FROM_INPUT, UNWRITTEN
from psatool.core.findings import Finding
from psatool.core.located import Located
from psatool.core.recording import Recording
from psatool.core.status import SHIFT_COLUMNS
from psatool.io.hdf5.records import flatten, write_arrays
from psatool.io.hdf5.tables import TableWriter
from psatool.io.hdf5.writing import Output, create_hdf5
from psatool.io.source import TraceSource

_TICKS_APART = 10_000  # of simulated events: 100 µs, so that none seem to coincide


def write_findings(output: Output, findings: list[Finding], source: TraceSource) -> None:
    output.file.attrs["findings"] = json.dumps([finding.as_json() for finding in findings])
    output.file.attrs["accounts"] = json.dumps(source.accounts.as_json())
    if source.family:
        output.file.attrs["crystal_numbering"] = str(source.family)
    if source.channel_numbers:
        output.file.attrs["channel_numbers"] = json.dumps(source.channel_numbers)


def written_columns(source: TraceSource, events: Table, with_traces: bool = False) -> Table:
    """Select the columns that are written block by block. Those that the input has as datasets are
    copied whole at the end, and those by channel are of use only `with_traces`."""
    copied = source.carried.keys() & set(FROM_INPUT)
    others = *copied, *UNWRITTEN, *(() if with_traces else BY_CHANNEL)
    return {name: values for name, values in events.items() if name not in others}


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
    blocks: Iterable[Located],
    findings: list[Finding],
    mean: Array | None = None,
) -> None:
    """Write results whose events have the column `waveforms`, and any `mean` pulse."""
    converts, waveforms = record["command"] == "convert", None
    channels, samples = source.recording.channels, source.recording.samples
    shape = (source.rows, channels, samples) if source.has_channel_axis else (source.rows, samples)
    with create_hdf5(path, "events" if converts else "corrected", record) as output:
        events = TableWriter(output, "events")
        rows = 0
        for found, _ in blocks:
            traces = found["waveforms"]
            waveforms = waveforms or WaveformWriter(output, source.recording, shape, traces.dtype)
            waveforms.append(traces)
            if converts:
                table = {"event": rows + np.arange(len(traces))}
            else:
                table = {name: found[name] for name in SHIFT_COLUMNS}
            given = {name: found[name] for name in found if name in FROM_INPUT + BY_CHANNEL}
            given = written_columns(source, given, with_traces=True)
            events.append(table | given)
            rows += len(traces)
        if mean is not None:
            output.file["reference"] = (
                mean if source.has_channel_axis or mean.shape[1] > 1 else mean[:, 0]
            )
            output.file["reference"].attrs.update(output.file["waveforms"].attrs)
        write_findings(output, findings, source)
        places = {name: f"events/{name}" for name in given}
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
    parts: Iterable[tuple[Array, Table, Table, Table]],
    response: tuple | None,
) -> None:
    shape = (rows, recording.channels, recording.samples)
    storage = {"chunks": (min(rows, 64), *shape[1:]), "compression": "gzip", "shuffle": True}
    with create_hdf5(path, "events", record) as output:
        waveforms = WaveformWriter(output, recording, shape, dtype, **(storage if compress else {}))
        truth = TableWriter(output, "truth", "keV")
        for traces, truth_rows, columns, pile_up in parts:
            first = int(truth_rows["event"][0])
            ticks = _TICKS_APART * (first + 1 + np.arange(len(traces)))
            columns = columns | {f"truth_events/{name}": v for name, v in pile_up.items()}
            for name, values in ({"timestamp": ticks} | columns).items():
                column = output.file.require_dataset(name, (rows, *values.shape[1:]), values.dtype)
                column[first : first + len(traces)] = values
            waveforms.append(traces)
            truth.append(truth_rows)
        truth.close()
        if response:
            write_arrays(output, "events", flatten(response=response))
