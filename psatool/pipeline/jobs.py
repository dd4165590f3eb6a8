"""`locate`, `correct` and `convert` from one file to another."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psatool.basis.store import basis_identity
from psatool.core.arrays import Array
from psatool.core.findings import Finding
from psatool.core.options import GATHER_MB, Format, Options
from psatool.core.recording import MEAN_ROWS
from psatool.core.status import Status
from psatool.core.threads import Progress, Workers, default_threads, no_progress
from psatool.electronics.store import calibration_identity
from psatool.io.array_file import ArrayFile
from psatool.io.hdf5 import about
from psatool.io.links import identity
from psatool.io.output import provenance
from psatool.io.results import write_traces
from psatool.io.sinks import ResultBlock, ResultSink, Run, sink_for
from psatool.io.sources import InputLayout, TraceBlock, TraceSource
from psatool.io.sources.hdf5 import TraceFile
from psatool.io.summary import count_statuses
from psatool.pipeline.gathering import advice_on_size
from psatool.pipeline.head_start import head_start
from psatool.pipeline.runs import array_for, array_identity, family_of, open_run
from psatool.pipeline.stretches import Stations
from psatool.timing.corrector import Corrector, check_references
from psatool.timing.mean_pulse import mean_pulse
from psatool.watch.lost import lost_run

MEAN = "mean"


class Report(NamedTuple):
    counts: dict[str, int]  # of events, by status
    notes: list[str]  # advice that does not bear on the results
    findings: list[Finding]


@dataclass(frozen=True)
class Job:
    """Everything about a run except the file of events."""

    command: str  # "locate", "correct" or "convert"
    options: Options
    layout: InputLayout = field(default_factory=InputLayout)
    basis: Path | None = None
    calibration: Path | None = None
    reference: Path | str | None = None  # a file, or MEAN
    reference_dataset: str | None = None
    format: str = Format.HDF5
    crystal_id: int | None = None
    threads: int | None = None
    array: Path | None = None
    gather_mb: int = GATHER_MB

    def read_array(self) -> ArrayFile:
        return array_for(self.array, self.basis, self.calibration)

    @property
    def other_inputs(self) -> list[Path]:
        files = self.read_array().files
        return [*files, self.reference] if isinstance(self.reference, Path) else files

    def shared_provenance(self) -> dict[str, Any]:
        """All but the events' identity. It fails if one of the other inputs is unusable."""
        options, inputs = asdict(self.options) | self.layout._asdict(), dict[str, Any]()
        if self.basis:
            inputs["basis"] = basis_identity(self.basis)
        if self.calibration:
            inputs["calibration"] = calibration_identity(self.calibration)
        if self.reference:
            options["reference_dataset"] = self.reference_dataset
            inputs["reference"] = (
                identity(self.reference) if isinstance(self.reference, Path) else MEAN
            )
        if self.array:
            inputs["array"] = array_identity(self.read_array())
        if self.format != Format.HDF5 or self.crystal_id is not None:
            options |= {"format": self.format, "crystal_id": self.crystal_id}
        if self.gather_mb != GATHER_MB:
            options["gather_mb"] = self.gather_mb
        return provenance(self.command, options, inputs)

    def provenance_for(self, events: Path) -> dict[str, Any]:
        """What an output records, and what a batch compares to see whether it is current."""
        record = self.shared_provenance()
        record["inputs"]["events"] = identity(events)
        return record

    @property
    def sink(self) -> ResultSink:
        return sink_for(self.format)

    def run(self, events: Path, output: Path, progress: Progress = no_progress) -> Report:
        record, counts, array = self.provenance_for(events), Counter[str](), self.read_array()
        findings, advice = list[Finding](), list[str]()
        with ExitStack() as stack:
            basis = array.first_basis if self.command != "convert" else None
            if basis and self.options.method == "fit" and (self.threads or default_threads()) > 1:
                stack.enter_context(head_start(basis))
            source, crystal = open_run(events, self.layout, array, self.crystal_id)
            stack.enter_context(source)
            stations = None
            if self.command == "convert" or self.reference:
                work, mean = self._without_basis(source, stack)
            workers = stack.enter_context(Workers(self.threads))  # they end before the files close
            if self.command != "convert" and not self.reference:
                moves = self.command == "correct"
                stations = Stations(source, crystal, array, self.options, moves, self.gather_mb)

            def counted(blocks: Iterable[ResultBlock]) -> Iterator[ResultBlock]:
                for block in blocks:
                    counts.update(count_statuses(block.events["status"]))
                    progress(events.name, *source.progress(counts.total()))
                    yield block
                findings.extend(source.findings)
                codes = {status: counts[status.label] for status in Status}
                if stations:
                    findings.extend(stations.findings())
                said = {each.kind for each in findings}
                findings.extend(each for each in lost_run(codes) if each.kind not in said)

            if stations and self.command == "locate":
                numbers = stations.channel_order, family_of(source, array)
                run = Run(source, record, findings, crystal, stations.energy_unit, *numbers)
                self.sink.write(output, run, counted(stations.results(workers)))
                if source.has_crystals:
                    sizes = stations.events, self.gather_mb, workers.threads
                    advice = advice_on_size(source.recording, *sizes)
            elif stations:
                write_traces(output, record, source, counted(stations.results(workers)), findings)
            else:
                parts = workers.map(lambda read: work(read()), source.blocks(source.block_rows(4)))
                write_traces(output, record, source, counted(parts), findings, mean)
        return Report(dict(counts), source.notes + advice, findings)

    def _without_basis(
        self, source: TraceSource, stack: ExitStack
    ) -> tuple[Callable[[TraceBlock], ResultBlock], Array | None]:
        """The work on a block; and the mean pulse, if that is the reference."""
        if self.command == "convert":

            def copy(block: TraceBlock) -> ResultBlock:
                waveforms = block.waveforms.copy() if source.reuses_memory else block.waveforms
                events = {"status": np.zeros(len(waveforms), np.uint8), "waveforms": waveforms}
                return ResultBlock(block.first_row, block.columns, events, {})

            return copy, None
        mean, references = None, None
        if isinstance(self.reference, Path):
            references = stack.enter_context(
                TraceFile(self.reference, InputLayout(self.reference_dataset), self.layout)
            )
            first = references.read(slice(0, min(references.rows, 1))).copy()
            with about(self.reference):
                rows = source.rows if references.rows == 1 else source.count()
                check_references(rows, references.rows, first)
        with about(source.path):
            corrector = Corrector(source.recording, (references or source).recording, self.options)
            if not references:
                first = mean = mean_pulse(source.first(MEAN_ROWS), source.recording)

        def correct(block: TraceBlock) -> ResultBlock:
            own = slice(block.first_row, block.first_row + len(block.waveforms))
            pulses = references.read(own) if references and references.rows != 1 else first
            events, moved = corrector(block.waveforms, pulses)
            return ResultBlock(block.first_row, block.columns, events | {"waveforms": moved}, {})

        return correct, mean
