"""`locate` and `correct` from one file to another."""

from collections import Counter
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from psatool.corrector import Corrected, Corrector, check_references, correct_by_basis
from psatool.io.basis import basis_identity, load_basis
from psatool.io.events import InputLayout, TraceFile
from psatool.io.hdf5 import about, identity
from psatool.io.output import provenance
from psatool.io.results import write_corrected, write_located
from psatool.io.summary import count_statuses
from psatool.locator import Located, Locator
from psatool.options import Options
from psatool.threads import Progress, no_progress, ordered_map

Part = TypeVar("Part", Located, Corrected)


@dataclass(frozen=True)
class Job:
    """Everything about a run except the file of events."""

    command: str  # "locate" or "correct"
    options: Options
    layout: InputLayout = field(default_factory=InputLayout)
    basis: Path | None = None
    reference: Path | None = None
    threads: int | None = None

    @property
    def other_inputs(self) -> list[Path]:
        return [path for path in (self.basis, self.reference) if path]

    def provenance(self, events: Path) -> dict[str, Any]:
        inputs: dict[str, Any] = {"events": identity(events)}
        if self.basis:
            inputs["basis"] = basis_identity(self.basis)
        if self.reference:
            inputs["reference"] = identity(self.reference)
        return provenance(self.command, asdict(self.options) | self.layout._asdict(), inputs)

    def run(self, events: Path, output: Path, progress: Progress = no_progress) -> dict[str, int]:
        """Write `output`, and return how many events ended in each status."""
        record = self.provenance(events)
        counts: Counter[str] = Counter()
        with ExitStack() as stack:
            source = stack.enter_context(TraceFile(events, self.layout))

            def stream(work: Callable[[slice], Part], itemsize: int) -> Generator[Part, None, None]:
                for part in ordered_map(work, source.blocks(itemsize), self.threads):
                    counts.update(count_statuses(part.events["status"]))
                    progress(events.name, counts.total(), source.rows)
                    yield part

            # The streams are closed, and their threads joined, before the files they read.
            if self.command == "locate":
                locator = self.locator(source)
                located = stream(lambda rows: locator(source.read(rows), rows.start), 0)
                write_located(output, record, source, stack.enter_context(closing(located)))
            else:
                corrected = stream(self._correction(source, stack), 4)
                write_corrected(output, record, source, stack.enter_context(closing(corrected)))
        return dict(counts)

    def locator(self, source: TraceFile) -> Locator:
        assert self.basis is not None
        with about(source.path):
            return Locator(load_basis(self.basis), source.recording, self.options)

    def _correction(self, source: TraceFile, stack: ExitStack) -> Callable[[slice], Corrected]:
        if self.reference is None:
            locator = self.locator(source)
            return lambda rows: correct_by_basis(locator, source.read(rows))
        references = stack.enter_context(TraceFile(self.reference, self.layout))
        first = references.read(slice(0, min(references.rows, 1))).copy()
        with about(self.reference):
            check_references(source.rows, references.rows, first)
        with about(source.path):
            corrector = Corrector(source.recording, references.recording, self.options)
        return lambda rows: corrector(
            source.read(rows), first if references.rows == 1 else references.read(rows)
        )
