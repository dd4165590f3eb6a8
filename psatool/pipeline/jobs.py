"""`locate`, `correct` and `convert` from one file to another."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from enum import StrEnum
from operator import call
from pathlib import Path
from typing import Any, TypeVar

from psatool.core.emitter import Emitter
from psatool.core.errors import PsaError
from psatool.core.findings import Finding
from psatool.core.located import Located
from psatool.core.options import GATHER_MB, Format, Options, unused_option
from psatool.core.status import Status
from psatool.core.threads import Progress, Workers, no_progress
from psatool.detector.crystal_ids import Family
from psatool.io.event_builder import Delivery, EventBuilder
from psatool.io.files.array_file import ArrayFile
from psatool.io.files.parts import RunParts, listed
from psatool.io.files.pipes import is_pipe
from psatool.io.formats import sink_for
from psatool.io.hdf5.links import identify
from psatool.io.hdf5.reading import about
from psatool.io.hdf5.traces import write_traces
from psatool.io.hdf5.writing import provenance
from psatool.io.references import open_references
from psatool.io.sink import ResultSink, Run
from psatool.io.source import InputLayout, LongerTracesError, TraceSource
from psatool.io.timeline import followed
from psatool.pipeline.analysis import Analysis
from psatool.pipeline.configuration import array_for, array_identity
from psatool.pipeline.runs import open_events
from psatool.pipeline.scheduler import Scheduler
from psatool.quality.lost import lost_run

Block = TypeVar("Block")


class State(StrEnum):
    DONE = "done"
    SKIPPED = "skipped"
    FAILED = "failed"
    PLANNED = "planned"  # in a dry run


@dataclass
class Outcome:
    """What became of one input file, or of one crystal."""

    input: str
    status: State
    output: str | None = None
    reason: str = ""
    events: dict[str, int] | None = None  # their number, by status
    notes: list[str] = field(default_factory=list)  # advice that does not bear on the results
    findings: list[Finding] = field(default_factory=list)
    needs_attention: bool = False  # report the reason even with --quiet
    has_no_result: bool = False  # the output holds no good event

    def __post_init__(self) -> None:
        self.has_no_result = self.events is not None and not self.events.get(Status.GOOD.label)

    def as_json(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("input", "status", "output", "reason")}
        notes = self.notes + [
            f"warning: {finding}" for finding in self.findings if self.status == State.DONE
        ]
        findings = [finding.as_json() for finding in self.findings]
        return plain | {"events": self.events or {}, "notes": notes, "findings": findings}


@dataclass(frozen=True)
class Job:
    """Everything about a run except the file of events."""

    command: str  # "locate", "correct" or "convert"
    options: Options
    layout: InputLayout = field(default_factory=InputLayout)
    basis: Path | None = None
    calibration: Path | None = None
    reference: Path | str | None = None  # a file, or "mean" for the events' mean pulse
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

    def provenance_for(
        self, parts: RunParts | None, array: ArrayFile | None = None
    ) -> dict[str, Any]:
        """What the output of a run's `parts` records, and what a batch compares to see whether
        that is current. It names the files that `array` has read. Fails if an input is unusable."""
        array = array or self.read_array()
        options, inputs = asdict(self.options) | self.layout.recorded(), dict[str, Any]()
        options = {k: v for k, v in options.items() if k not in Emitter._fields}
        options |= json.loads(json.dumps(self.options.emitter.given()))  # lists, as when read back
        if self.basis:
            inputs["basis"] = array.identity("basis", self.basis)
        if self.calibration:
            inputs["calibration"] = array.identity("calibration", self.calibration)
        if self.reference:
            options["reference_dataset"] = self.reference_dataset
            file = identify(self.reference) if isinstance(self.reference, Path) else None
            inputs["reference"] = file.record() if file else self.reference
        if self.array:
            inputs["array"] = array_identity(array)
        if self.format != Format.HDF5 or self.crystal_id is not None:
            options |= {"format": self.format, "crystal_id": self.crystal_id}
        if self.pass_through:
            options["pass_through"] = True
        record = provenance(self.command, options, inputs)
        return parts.named_in(record) if parts else record

    @property
    def sink(self) -> ResultSink:
        return sink_for(self.format)

    def run(
        self,
        events: Path,
        output: Path,
        progress: Progress = no_progress,
        later: Sequence[Path] = (),
        new_scheduler: Callable[[int | None], Scheduler] = Scheduler,
    ) -> Outcome:
        """Process the file `events` and its `later` parts, and write `output`. Unless the run is
        followed, a file appears whole or not at all. `new_scheduler` is given the threads."""
        parts = RunParts.of([events, *later])
        try:
            return self._run(parts, output, progress, new_scheduler(self.threads))
        except LongerTracesError as error:
            if parts.has_pipe or self.layout.follow_seconds:
                raise
            longer = replace(self, layout=self.layout._replace(samples=error.samples))
        return longer.run(events, output, progress, later, new_scheduler)

    def _run(
        self, parts: RunParts, output: Path, progress: Progress, scheduler: Scheduler
    ) -> Outcome:
        events, array = parts.files[0].path, self.read_array()
        record = self.provenance_for(parts, array)
        with ExitStack() as stack:
            source = open_events(parts, self.layout, array, self.crystal_id)
            accounts, findings = stack.enter_context(source).accounts, source.findings
            has_other_records = source.drops_repeats and source.family == Family.GRETINA
            accounts.passes_through = self.pass_through and has_other_records
            if self.pass_through and not has_other_records:
                reason = f"on {source.title}, which has no such records"
                findings.append(unused_option("pass_through", reason))
            references: Any = self.reference
            if isinstance(references, Path):
                references, record["inputs"]["reference"] = open_references(
                    references, self.reference_dataset, source, self.layout, stack
                )
            # Its workers end before the files close.
            stack.enter_context(scheduler)

            def shown(blocks: Iterable[Block]) -> Iterator[Block]:
                with about(events):
                    for block in blocks:
                        progress(events.name, *source.progress(accounts.statuses.total()))
                        yield block

            if self.command == "convert":
                blocks = shown(_unchanged(source, scheduler.workers))
                write_traces(output, record, source, blocks, findings)
            else:
                settings = references, self.command == "correct", self.format == Format.HDF5
                with about(events):
                    analysis = Analysis(source, array, self.options, scheduler, *settings)
                if not (analysis.crystals or scheduler.is_local):
                    problem = (
                        "--scheduler with -o spreads a run's crystals, so it needs their bases"
                    )
                    raise PsaError(f"{problem}; leave it out, or give --out-dir")
                self._write(analysis, shown, output, record, parts)
                findings = analysis.findings
        notes = source.notes + accounts.notes()
        if len(parts.files) > 1 and not source.files_are_channels:
            names = [path.name for path in parts.paths]
            shown_names = listed(names if len(set(names)) == len(names) else parts.paths)
            notes.insert(0, f"the run has {len(names):,} parts: {shown_names}")
        report = dict(accounts.statuses), notes, findings
        return Outcome(str(events), State.DONE, str(output), "asked for", *report)

    def _write(
        self,
        analysis: Analysis,
        shown: Callable[[Iterable[Delivery]], Iterator[Delivery]],
        output: Path,
        record: dict[str, Any],
        parts: RunParts,
    ) -> None:
        """Write the results of an analysis, as traces, as a library's matches, or as hits. They
        pass through `shown`, which reports the progress."""
        source, crystals, findings = analysis.source, analysis.crystals, analysis.findings
        is_followed = self.layout.follow_seconds is not None
        if self.command == "correct":
            blocks = EventBuilder(folder=output.resolve().parent)(shown(analysis.results()))
            return write_traces(output, record, source, blocks, findings, analysis.mean)
        if crystals:
            if crystals.emitter.source_mm:  # for `evaluate`
                record["emitter"] = crystals.emitter.given()
            run = crystals.describe_run(record, parts, findings)
        elif analysis.library and self.format == Format.HDF5:
            run = Run(source, record, parts, findings, labels=analysis.library.labels)
        else:
            problem = "needs hits, which a labelled library does not give"
            raise PsaError(f"--format {self.format} {problem}")
        run = run._replace(sidecar=self.sidecar, is_followed=is_followed)
        is_awaited = is_followed or is_pipe(output)
        results = analysis.results(self.sink.encoder(run), self.gather_mb, is_awaited)
        self.sink.write(output, run, shown(results))


def _unchanged(source: TraceSource, workers: Workers) -> Iterator[Located]:
    """Read a run's traces as results, for `convert`."""
    accounts = source.accounts
    for block in followed(workers.map(call, source.blocks(source.block_rows(4))), source):
        accounts.statuses += Counter({Status.GOOD.label: len(block.waveforms)})
        yield Located(block.columns | {"waveforms": block.waveforms}, {})
    source.findings += lost_run({Status.GOOD: accounts.statuses.total()}, accounts.lost.total())
