"""Write what `locate`, `correct` and `simulate` make, block by block."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from psatool.arrays import Array, Table
from psatool.io.events import TraceFile
from psatool.io.output import Output, create_hdf5
from psatool.io.records import write_records
from psatool.io.tables import TableWriter
from psatool.recording import Recording
from psatool.response import Response


def energy_unit(recording: Recording) -> str:
    return "keV" if recording.kev_per_count else "counts"


def write_located(
    path: Path, record: dict[str, Any], source: TraceFile, parts: Iterable[tuple[Table, Table]]
) -> None:
    with create_hdf5(path, "located", record) as output:
        events = TableWriter(output, "events")
        hits = TableWriter(output, "hits", energy_unit(source.recording))
        for event_rows, hit_rows in parts:
            events.append(event_rows)
            hits.append(hit_rows)
        events.close(source.path, source.columns)
        hits.close()


class WaveformWriter:
    """Fills `/waveforms` and the root attributes that make a file valid input."""

    def __init__(
        self,
        output: Output,
        recording: Recording,
        shape: tuple[int, ...],
        dtype: type,
        **storage: Any,
    ) -> None:
        self._output, self._rows = output, 0
        attributes = output.file.attrs
        attributes["sample_period_ns"] = recording.sample_period_ns
        if recording.kev_per_count:
            attributes["kev_per_count"] = recording.kev_per_count
        if recording.baseline_subtracted:
            attributes["baseline_subtracted"] = 1
        self._dataset = output.file.create_dataset("waveforms", shape, dtype, **storage)
        self._dataset.attrs["units"] = "counts"
        self._dataset.attrs["datatype"] = (
            "array<3>{real}" if len(shape) == 3 else "array_of_equalsized_arrays<1,1>{real}"
        )

    def append(self, waveforms: Array) -> None:
        first, self._rows = self._rows, self._rows + len(waveforms)
        if len(waveforms):
            self._dataset[first : self._rows] = waveforms.reshape(-1, *self._dataset.shape[1:])
        self._output.disk.check()


def write_corrected(
    path: Path,
    record: dict[str, Any],
    source: TraceFile,
    parts: Iterable[tuple[Table, Array]],
    mean: Array | None,
) -> None:
    with create_hdf5(path, "corrected", record) as output:
        events = TableWriter(output, "events")
        waveforms = WaveformWriter(output, source.recording, source.shape, np.float32)
        if mean is not None:
            output.file["reference"] = mean.reshape(1, *source.shape[1:])
            output.file["reference"].attrs.update(output.file["waveforms"].attrs)
        for event_rows, moved in parts:
            events.append(event_rows)
            waveforms.append(moved)
        for name, place in events.close(source.path, source.columns).items():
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
    response: Response | None,
) -> None:
    shape = (rows, recording.channels, recording.samples)
    storage = {"chunks": (min(rows, 64), *shape[1:]), "compression": "gzip", "shuffle": True}
    with create_hdf5(path, "events", record) as output:
        waveforms = WaveformWriter(output, recording, shape, dtype, **(storage if compress else {}))
        truth = TableWriter(output, "truth", "keV")
        for traces, truth_rows in parts:
            waveforms.append(traces)
            truth.append(truth_rows)
        truth.close()
        if response:
            write_records(output, {"response": response})
