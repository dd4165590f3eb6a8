"""`locate`, `correct` and `convert` from one file to another."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from operator import call
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psatool.basis.store import basis_identity
from psatool.core.emitter import Emitter
from psatool.core.errors import PsaError
from psatool.core.findings import Finding
from psatool.core.options import GATHER_MB, Format, Options, unused_option
from psatool.core.status import Status
from psatool.core.threads import Progress, Workers, default_threads, no_progress
from psatool.detector.crystal_ids import Family
from psatool.electronics.store import calibration_identity
from psatool.io.files.array_file import ArrayFile
from psatool.io.files.pipes import following
from psatool.io.formats import sink_for
from psatool.io.hdf5.links import identity
from psatool.io.hdf5.matches import write_matches
from psatool.io.hdf5.reading import about
from psatool.io.hdf5.source import TraceFile
from psatool.io.hdf5.traces import write_traces
from psatool.io.hdf5.writing import provenance
from psatool.io.sink import ResultBlock, ResultSink
from psatool.io.source import InputLayout, TraceBlock
from psatool.io.summary import count_statuses
from psatool.io.timeline import followed
from psatool.pipeline.chunks import advice_on_batch_size
from psatool.pipeline.configuration import array_for, array_identity, library_of
from psatool.pipeline.head_start import head_start
from psatool.pipeline.libraries import match_to_library, unused_with_library
from psatool.pipeline.main_loop import process_run
from psatool.pipeline.processors import Processors
from psatool.pipeline.references import align_to_references
from psatool.pipeline.runs import open_events
from psatool.quality.lost import lost_run

MEAN = "mean"  # as the reference: the events' own mean pulse


class Report(NamedTuple):
    """What there is to tell the user once an output has been written."""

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
    pass_through: bool = False  # other detectors' records, into mode 2
    sidecar: Path | None = None

    def read_array(self) -> ArrayFile:
        """The array file, or an empty one, with `basis` and `calibration` as its defaults."""
        return array_for(self.array, self.basis, self.calibration)

    @property
    def other_inputs(self) -> list[Path]:
        """The files that are read besides the events, and so must not be written over."""
        files = self.read_array().files
        return [*files, self.reference] if isinstance(self.reference, Path) else files

    def shared_provenance(self) -> dict[str, Any]:
        """The provenance without the file of events. Fails if another input is unusable."""
        options, inputs = asdict(self.options) | self.layout.recorded(), dict[str, Any]()
        options = {k: v for k, v in options.items() if k not in Emitter._fields}
        options |= json.loads(json.dumps(self.options.emitter.given()))  # lists, as when read back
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
        if self.pass_through:
            options["pass_through"] = True
        return provenance(self.command, options, inputs)

    def provenance_for(self, events: Path, *later: Path) -> dict[str, Any]:
        """What an output records, and what a batch compares to see whether it is current."""
        record = self.shared_provenance()
        record["inputs"]["events"] = identity(events)
        if later:
            record["inputs"]["later_parts"] = list(map(identity, later))
        return record

    @property
    def sink(self) -> ResultSink:
        return sink_for(self.format)

    def run(
        self,
        events: Path,
        output: Path,
        progress: Progress = no_progress,
        later: Sequence[Path] = (),
    ) -> Report:
        """Process the file `events` and its `later` parts, and write `output`. A file appears
        whole or not at all."""
        record, array, findings = (
            self.provenance_for(events, *later),
            self.read_array(),
            list[Finding](),
        )

        def tallied(
            blocks: Iterable[ResultBlock], crystals: Processors | None = None
        ) -> Iterator[ResultBlock]:
            """Count the events on their way out, and fill in `findings` before the file closes."""
            with about(events):
                for block in blocks:
                    counts.update(count_statuses(block.events["status"]))
                    progress(events.name, *source.progress(counts.total()))
                    yield block
            if crystals:
                findings.extend(crystals.findings())
            else:
                statuses = {status: counts[status.label] for status in Status}
                findings.extend(source.findings + lost_run(statuses, source.accounts.lost.total()))

        with ExitStack() as stack:
            is_fit = (
                self.command != "convert" and not self.reference and self.options.method == "fit"
            )
            library = None if self.reference else library_of(array)
            if library and self.format != Format.HDF5:
                raise PsaError(
                    f"--format {self.format} needs hits, which a labelled library does not give"
                )
            if (
                is_fit
                and not library
                and array.first_basis
                and (self.threads or default_threads()) > 1
            ):
                stack.enter_context(head_start(array.first_basis))
            if self.layout.follow_seconds is not None:
                following.set()
                stack.callback(following.clear)
            source = open_events([events, *later], self.layout, array, self.crystal_id)
            counts = stack.enter_context(source).accounts.statuses
            source.accounts.passes_through = self.pass_through
            if self.pass_through and not (source.drops_repeats and source.family == Family.GRETINA):
                findings.append(
                    unused_option("pass_through", f"on {source.title}, which has no such records")
                )
                source.accounts.passes_through = False
            references = None
            if isinstance(self.reference, Path):
                layout = InputLayout(self.reference_dataset)
                references = stack.enter_context(TraceFile(self.reference, layout, self.layout))
            workers = stack.enter_context(Workers(self.threads))  # they end before the files close

            blocks: Iterator[ResultBlock]
            with_traces = self.command == "correct"
            if self.command == "convert":
                blocks = map(
                    _unchanged,
                    followed(workers.map(call, source.blocks(source.block_rows(4))), source),
                )
                write_traces(output, record, source, tallied(blocks), findings)
            elif self.reference:
                with about(events):
                    blocks, mean = align_to_references(source, references, self.options, workers)
                write_traces(output, record, source, tallied(blocks), findings, mean)
            elif library:
                findings += unused_with_library(self.options).values()
                with about(events):
                    blocks = match_to_library(source, library, self.options, workers, with_traces)
                if with_traces:
                    write_traces(output, record, source, tallied(blocks), findings)
                else:
                    write_matches(output, record, source, tallied(blocks), findings, library.labels)
            else:
                with_emitter = self.format == Format.HDF5 and not with_traces
                with about(events):
                    crystals = Processors(source, array, self.options, with_emitter)
                if with_emitter and crystals.emitter.source_mm:  # for `evaluate`
                    record["emitter"] = crystals.emitter.given()
                blocks = tallied(
                    process_run(crystals, workers, with_traces, self.gather_mb), crystals
                )
                if with_traces:
                    write_traces(output, record, source, blocks, findings)
                else:
                    run = crystals.describe_run(record, findings)._replace(sidecar=self.sidecar)
                    self.sink.write(output, run, blocks)
                    sizes = [crystal.events for crystal in crystals.by_crystal.values()]
                    source.notes += advice_on_batch_size(
                        source.recording, sizes, self.gather_mb, workers.threads
                    )
        return Report(dict(counts), source.notes + source.accounts.notes(), findings)


def _unchanged(block: TraceBlock) -> ResultBlock:
    """Pass a block's traces through as results, for `convert`."""
    first_row, waveforms, columns, *_ = block
    events = {"status": np.zeros(len(waveforms), np.uint8), "waveforms": waveforms}
    return ResultBlock(first_row, columns, events, {})
