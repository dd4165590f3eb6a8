"""`locate` and `correct` from one file to another."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from psatool.basis.model import Basis
from psatool.basis.store import basis_identity, load_basis
from psatool.core.arrays import Array, Table
from psatool.core.findings import Finding
from psatool.core.options import Format, Options
from psatool.core.recording import MEAN_ROWS, SURVEY_ROWS
from psatool.core.threads import Progress, no_progress, ordered_map
from psatool.decomposition.locator import Locator
from psatool.decomposition.prepare import prepare_locator
from psatool.electronics.store import calibration_identity, load_calibration
from psatool.io.hdf5 import about
from psatool.io.links import identity
from psatool.io.output import provenance
from psatool.io.results import write_corrected
from psatool.io.sinks import ResultBlock, ResultSink, Run, sink_for
from psatool.io.sources import InputLayout, TraceBlock, TraceSource, open_source
from psatool.io.sources.hdf5 import TraceFile
from psatool.io.summary import count_statuses
from psatool.timing.corrector import Corrected, Corrector, check_references
from psatool.timing.mean_pulse import mean_pulse

MEAN = "mean"
_LOADING = threading.Lock()


class _CorrectedBlock(NamedTuple):
    columns: Table
    events: Table
    waveforms: Array


Part = TypeVar("Part", ResultBlock, _CorrectedBlock)


class Report(NamedTuple):
    counts: dict[str, int]  # of events, by status
    notes: list[str]  # advice that does not bear on the results
    findings: list[Finding]


@lru_cache(maxsize=2)
def _shared_basis(path: str, id: str) -> Basis:
    """One copy in each process, however many files use it."""
    return load_basis(path)


@dataclass(frozen=True)
class Job:
    """Everything about a run except the file of events."""

    command: str  # "locate" or "correct"
    options: Options
    layout: InputLayout = field(default_factory=InputLayout)
    basis: Path | None = None
    calibration: Path | None = None
    reference: Path | str | None = None  # a file, or MEAN
    reference_dataset: str | None = None
    format: str = Format.HDF5
    crystal_id: int = 0
    threads: int | None = None

    @property
    def other_inputs(self) -> list[Path]:
        return [
            path
            for path in (self.basis, self.calibration, self.reference)
            if isinstance(path, Path)
        ]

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
        if self.format != Format.HDF5:
            options |= {"format": self.format, "crystal_id": self.crystal_id}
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
        record, counts = self.provenance_for(events), Counter[str]()
        findings: list[Finding] = []
        with ExitStack() as stack:
            source = stack.enter_context(open_source(events, self.layout))

            def through(work: Callable[[TraceBlock], Part], itemsize: int) -> Iterator[Part]:
                pending = source.blocks(source.block_rows(itemsize))
                parts = ordered_map(lambda read: work(read()), pending, self.threads)
                # Closed, and its threads joined, before the files that they read.
                for part in stack.enter_context(closing(parts)):
                    counts.update(count_statuses(part.events["status"]))
                    progress(events.name, counts.total(), source.rows)
                    yield part
                findings.extend(source.findings)

            if self.command == "correct":
                correct, mean = self._correction(source, stack, findings)
                parts = through(lambda block: _CorrectedBlock(block.columns, *correct(block)), 4)
                write_corrected(output, record, source, parts, mean, findings)
            else:
                locator = self.locator(source, findings)

                def locate(block: TraceBlock) -> ResultBlock:
                    located = locator(block.waveforms, block.first_row)
                    return ResultBlock(block.first_row, block.columns, *located)

                run = Run(source, record, findings, self.crystal_id)
                self.sink.write(output, run, through(locate, locator.itemsize))
        return Report(dict(counts), source.notes, findings)

    def locator(self, source: TraceSource, findings: list[Finding]) -> Locator:
        assert self.basis is not None
        with _LOADING:
            basis = _shared_basis(**basis_identity(self.basis))
        calibration = load_calibration(self.calibration) if self.calibration else None
        if calibration and self.calibration:
            with about(self.calibration):
                calibration.check(basis.layout, source.recording)
        with about(source.path):
            first = source.first(SURVEY_ROWS)
            locator, found = prepare_locator(
                basis, source.recording, self.options, calibration, first
            )
        findings += found
        return locator

    def _correction(
        self, source: TraceSource, stack: ExitStack, findings: list[Finding]
    ) -> tuple[Callable[[TraceBlock], Corrected], Array | None]:
        """What corrects a block; and the mean pulse, if that is the reference."""
        if self.reference is None:
            locator = self.locator(source, findings)
            return lambda block: locator.correct(block.waveforms), None
        if not isinstance(self.reference, Path):
            with about(source.path):
                corrector = Corrector(source.recording, source.recording, self.options)
                mean = mean_pulse(source.first(MEAN_ROWS), source.recording)
            return lambda block: corrector(block.waveforms, mean), mean
        references = stack.enter_context(
            TraceFile(self.reference, InputLayout(self.reference_dataset), self.layout)
        )
        first = references.read(slice(0, min(references.rows, 1))).copy()
        with about(self.reference):
            rows = source.rows if references.rows == 1 else source.count()
            check_references(rows, references.rows, first)
        with about(source.path):
            corrector = Corrector(source.recording, references.recording, self.options)

        def correct(block: TraceBlock) -> Corrected:
            own = slice(block.first_row, block.first_row + len(block.waveforms))
            return corrector(
                block.waveforms, first if references.rows == 1 else references.read(own)
            )

        return correct, None
