"""`locate` and `correct` from one file to another."""

import threading
from collections import Counter
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from psatool.arrays import Array
from psatool.basis.model import Basis
from psatool.corrector import Corrected, Corrector, check_references, correct_by_basis
from psatool.io.basis import basis_identity, load_basis
from psatool.io.calibration import calibration_identity, load_calibration
from psatool.io.events import InputLayout, TraceFile
from psatool.io.hdf5 import about
from psatool.io.links import identity
from psatool.io.mode2 import write_mode2
from psatool.io.output import provenance
from psatool.io.results import write_corrected, write_located
from psatool.io.summary import count_statuses
from psatool.locator import Located, Locator
from psatool.mean_pulse import mean_pulse
from psatool.options import Format, Options
from psatool.recording import MEAN_ROWS, SURVEY_ROWS
from psatool.threads import Progress, no_progress, ordered_map

Part = TypeVar("Part", Located, Corrected)

MEAN = "mean"
_LOADING = threading.Lock()


class Report(NamedTuple):
    counts: dict[str, int]  # of events, by status
    notes: list[str]  # what the user should know about this file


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
        if self.format == Format.MODE2:
            options |= {"format": self.format, "crystal_id": self.crystal_id}
        return provenance(self.command, options, inputs)

    def provenance_for(self, events: Path) -> dict[str, Any]:
        """What an output records, and what a batch compares to see whether it is current."""
        record = self.shared_provenance()
        record["inputs"]["events"] = identity(events, self.layout.dataset)
        return record

    def run(self, events: Path, output: Path, progress: Progress = no_progress) -> Report:
        record = self.provenance_for(events)
        counts: Counter[str] = Counter()
        notes: list[str] = []
        with ExitStack() as stack:
            source = stack.enter_context(TraceFile(events, self.layout))
            if source.is_slow_to_read:
                notes.append("its chunks span too many rows, which is slow; use h5repack")

            def stream(work: Callable[[slice], Part], itemsize: int) -> Generator[Part, None, None]:
                for part in ordered_map(work, source.blocks(itemsize), self.threads):
                    counts.update(count_statuses(part.events["status"]))
                    progress(events.name, counts.total(), source.rows)
                    yield part

            # The streams are closed, and their threads joined, before the files they read.
            if self.command == "correct":
                correction, mean = self._correction(source, stack, notes)
                corrected = stack.enter_context(closing(stream(correction, 4)))
                write_corrected(output, record, source, corrected, mean)
                return Report(dict(counts), notes)
            locator = self.locator(source, notes)
            itemsize = (
                4 * locator.resample.samples // source.recording.samples * locator.resample.needed
            )
            located = stream(lambda rows: locator(source.read(rows), rows.start), itemsize)
            stack.enter_context(closing(located))
            if self.format == Format.MODE2:
                if not source.recording.kev_per_count:
                    notes.append("there is no kev_per_count, so energies are in counts, not keV")
                write_mode2(output, record, source, located, self.crystal_id)
            else:
                write_located(output, record, source, located)
        return Report(dict(counts), notes)

    def locator(self, source: TraceFile, notes: list[str]) -> Locator:
        assert self.basis is not None
        with _LOADING:
            basis = _shared_basis(**basis_identity(self.basis))
        calibration = load_calibration(self.calibration) if self.calibration else None
        if calibration and self.calibration:
            with about(self.calibration):
                calibration.check(basis.layout, source.recording)
        with about(source.path):
            first = source.first(SURVEY_ROWS)
            known = calibration.readout if calibration else first
            locator = Locator(basis, source.recording, self.options, known)
        notes += [f"warning: {each}" for each in locator.suspicions(first)]
        dead = locator.readout.response.dead.nonzero()[0]
        if dead.size:
            notes.append(f"dead channels, left out: {', '.join(map(str, dead))}")
        return locator

    def _correction(
        self, source: TraceFile, stack: ExitStack, notes: list[str]
    ) -> tuple[Callable[[slice], Corrected], Array | None]:
        """What corrects some rows; and the mean pulse, if that is the reference."""
        if self.reference is None:
            locator = self.locator(source, notes)
            return lambda rows: correct_by_basis(locator, source.read(rows)), None
        if not isinstance(self.reference, Path):
            with about(source.path):
                corrector = Corrector(source.recording, source.recording, self.options)
                mean = mean_pulse(source.first(MEAN_ROWS), source.recording)
            return lambda rows: corrector(source.read(rows), mean), mean
        references = stack.enter_context(
            TraceFile(self.reference, InputLayout(self.reference_dataset), self.layout)
        )
        first = references.read(slice(0, min(references.rows, 1))).copy()
        with about(self.reference):
            check_references(source.rows, references.rows, first)
        with about(source.path):
            corrector = Corrector(source.recording, references.recording, self.options)

        def correct(rows: slice) -> Corrected:
            return corrector(
                source.read(rows), first if references.rows == 1 else references.read(rows)
            )

        return correct, None
