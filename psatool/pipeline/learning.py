"""`learn` from files to files."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from psatool.basis.store import basis_identity, load_basis, save_basis
from psatool.core.arrays import Array
from psatool.core.errors import FileError
from psatool.core.recording import SURVEY_ROWS
from psatool.core.threads import Progress
from psatool.io.atomic import check_destination
from psatool.io.hdf5 import about, read_provenance
from psatool.io.links import identity
from psatool.io.output import provenance
from psatool.io.pictures import prepare_directory, save_figure
from psatool.io.sources import InputLayout, TraceSource, open_source
from psatool.io.toml import write_toml
from psatool.learning.learn import Lesson, learn
from psatool.simulation.description import Crystal, crystal_path, load_crystal, parse_crystal

PLOTS = ("hit-density.png", "chi2.png", "residuals.png")
_MOST_ROWS = 1_000_000  # looked at in each file
_PLOTTED_ROWS = 10_000


def crystal_of(basis: Path) -> Crystal | None:
    """The description that a basis was simulated from, if it was."""
    made = read_provenance(basis)
    described = made.get("fitted_crystal") or made.get("inputs", {}).get("crystal", {}).get(
        "description"
    )
    with about(basis):
        return parse_crystal(described) if described else None


def _blocks(sources: list[TraceSource], progress: Progress) -> Iterator[Array]:
    for source in sources:
        for pending in source.blocks(source.block_rows()):
            first, waveforms, _ = pending()
            yield waveforms
            progress(
                f"Reading {source.path.name}",
                first + len(waveforms),
                source.rows and min(source.rows, _MOST_ROWS),
            )
            if first + len(waveforms) >= _MOST_ROWS:
                break


@dataclass(frozen=True)
class LearningJob:
    crystal: str | None
    basis: Path | None
    layout: InputLayout = field(default_factory=InputLayout)
    grid_mm: float = 2.0
    threads: int | None = None

    def provenance_for(self, events: list[Path]) -> dict[str, Any]:
        inputs: dict[str, Any] = {"events": [identity(path) for path in events]}
        if self.basis:
            inputs["basis"] = basis_identity(self.basis)
        else:
            description = load_crystal(str(self.crystal)).model_dump()
            inputs["drawing"] = {"name": self.crystal, "description": description}
        return provenance("learn", self.layout._asdict() | {"grid_mm": self.grid_mm}, inputs)

    def check(
        self, events: list[Path], outputs: list[Path], plots: Path | None, overwrite: bool
    ) -> None:
        inputs = [*events, self.basis or crystal_path(str(self.crystal))]
        for output in outputs:
            check_destination(output, inputs, overwrite)
        if len({each.resolve() for each in outputs}) < len(outputs):
            raise FileError(outputs[0], "two outputs have this name; choose another for one")
        if plots:
            prepare_directory(plots, PLOTS, inputs, overwrite)

    def run(
        self,
        events: list[Path],
        output: Path,
        description: Path | None,
        plots: Path | None,
        progress: Progress,
    ) -> Lesson:
        record = self.provenance_for(events)
        if self.basis:
            start = load_basis(self.basis), crystal_of(self.basis)
        else:
            start = None, load_crystal(str(self.crystal))  # type: ignore[assignment]
        with ExitStack() as stack:
            sources = [stack.enter_context(open_source(path, self.layout)) for path in events]
            recording = sources[0].recording
            for source in sources:
                if source.recording != recording:
                    raise FileError(
                        source.path,
                        f"its traces differ from those of {events[0]} in shape, period or unit; "
                        "give files of one run",
                    )
            with about(events[0]):
                first, blocks = _first(sources, SURVEY_ROWS), _blocks(sources, progress)
                lesson = learn(
                    first, blocks, recording, start, self.grid_mm, self.threads, progress
                )
            lesson.findings.extend(each for source in sources for each in source.findings)
            fitted = lesson.description
            record |= {"fitted_crystal": fitted and fitted.model_dump(mode="json")}
            save_basis(
                lesson.basis, output, record | {"findings": [f.as_json() for f in lesson.findings]}
            )
            if description and fitted:
                write_toml(description, fitted.model_dump(mode="json", exclude_none=True), _HEADING)
            if plots:
                from psatool.evaluate.learning_plots import figures

                drawn = figures(
                    lesson.stages[0].locator,
                    lesson.stages[-1].locator,
                    _first(sources, _PLOTTED_ROWS),
                )
                for name, figure in zip(PLOTS, drawn, strict=True):
                    save_figure(figure, plots / name, record)
        return lesson


_HEADING = "Fitted by psatool learn. The read-out and the smooth correction are in the basis alone."


def _first(sources: list[TraceSource], most: int) -> Array:
    def pieces(rows: int) -> Iterator[Array]:
        return (pending().waveforms for source in sources for pending in source.blocks(rows))

    return sources[0].recording.first_usable(pieces, most)
