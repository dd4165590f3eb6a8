"""`learn` and `calibrate` from files to files."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from psatool.basis.store import basis_identity, load_basis, save_basis
from psatool.core.arrays import Array
from psatool.core.errors import FileError, PsaError
from psatool.core.findings import Finding
from psatool.core.numbering import Family, drawing_of, renumbering
from psatool.core.recording import CALIBRATION_ROWS, SURVEY_ROWS
from psatool.core.threads import Progress
from psatool.electronics.readout import Calibration
from psatool.electronics.store import save_calibration
from psatool.io.array_file import ArrayFile
from psatool.io.atomic import check_destination
from psatool.io.hdf5 import about, read_provenance
from psatool.io.links import identity
from psatool.io.output import provenance
from psatool.io.pictures import prepare_directory, save_figure
from psatool.io.selection import OneCrystal
from psatool.io.sources import InputLayout, TraceSource
from psatool.io.toml import write_toml
from psatool.learning.calibrate import fit_readout
from psatool.learning.learn import Lesson, learn
from psatool.pipeline.runs import array_for, array_identity, known_gains, open_crystal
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
        for pending in source.blocks(source.recording.stretch_rows()):
            first, waveforms, _ = pending()
            yield waveforms
            progress(
                f"Reading {source.path.name}",
                first + len(waveforms),
                source.rows and min(source.rows, _MOST_ROWS),
            )
            if first + len(waveforms) >= _MOST_ROWS:
                break


class _Lit(NamedTuple):
    """One crystal's runs, with their channels in its basis's order."""

    sources: list[TraceSource]
    gains: Array | None

    @property
    def findings(self) -> list[Finding]:
        return [each for source in self.sources for each in source.findings]


@dataclass(frozen=True)
class LearningJob:
    """`learn`, or `calibrate`, for one crystal."""

    command: str
    crystal: str | None  # a drawing, or a family of them
    basis: Path | None
    layout: InputLayout = field(default_factory=InputLayout)
    grid_mm: float = 2.0
    threads: int | None = None
    array: Path | None = None
    crystal_id: int | None = None

    def read_array(self) -> ArrayFile:
        return array_for(self.array, self.basis, None)

    def resolved(self, events: list[Path]) -> "LearningJob":
        """With the crystal's id, and with its own drawing or basis to start from."""
        array = self.read_array()
        source, crystal_id = open_crystal(events[0], self.layout, array, self.crystal_id)
        source.close()
        drawing, basis = self.crystal, None if self.crystal else array.entry(crystal_id).basis
        if drawing in list(Family):
            if crystal_id is None:
                raise PsaError(f"--crystal {drawing} goes by the crystal's id; give --crystal-id")
            drawing = drawing_of(crystal_id, source.family or drawing)
        if not (drawing or basis):
            raise FileError(self.array or events[0], f"crystal {crystal_id} has no basis; add one")
        return replace(self, crystal=drawing, basis=basis, crystal_id=crystal_id)

    def provenance_for(self, events: list[Path]) -> dict[str, Any]:
        identities = [identity(path) for path in events]
        learns = self.command == "learn"
        inputs: dict[str, Any] = {"events": identities if learns else identities[0]}
        options = self.layout._asdict() | ({"grid_mm": self.grid_mm} if learns else {})
        if self.basis:
            inputs["basis"] = basis_identity(self.basis)
        else:
            description = load_crystal(str(self.crystal)).model_dump()
            inputs["drawing"] = {"name": self.crystal, "description": description}
        if self.crystal_id is not None:
            options["crystal_id"] = self.crystal_id
        if self.array:
            own = self.read_array().entry(self.crystal_id)._replace(basis=None, calibration=None)
            inputs["array"] = array_identity(ArrayFile(own, self.array))
        return provenance(self.command, options, inputs)

    def check(
        self, events: list[Path], outputs: list[Path], plots: Path | None, overwrite: bool
    ) -> None:
        inputs = [*events, self.basis or crystal_path(str(self.crystal)), *self.read_array().files]
        for output in outputs:
            check_destination(output, inputs, overwrite)
        if len({each.resolve() for each in outputs}) < len(outputs):
            raise FileError(outputs[0], "two outputs have this name; choose another for one")
        if plots:
            prepare_directory(plots, PLOTS, inputs, overwrite)

    @contextmanager
    def _open(self, events: list[Path], order: str | None) -> Iterator[_Lit]:
        array, sources = self.read_array(), []
        with ExitStack() as stack:
            for path in events:
                source = stack.enter_context(
                    open_crystal(path, self.layout, array, self.crystal_id)[0]
                )
                theirs = source.recording.channel_order
                sources.append(
                    OneCrystal(source, None, order)
                    if (theirs and order) or not source.reuses_memory
                    else source
                )
                if sources[-1].recording != sources[0].recording:
                    raise FileError(
                        path,
                        f"its traces differ from those of {events[0]} in shape, period or unit; "
                        "give files of one run",
                    )
            gains = known_gains(array, self.crystal_id)
            with about(events[0]):
                yield _Lit(sources, None if gains is None else gains[renumbering(theirs, order)])

    def calibrate(
        self, events: list[Path], output: Path, progress: Progress
    ) -> tuple[Calibration, list[Finding]]:
        record, basis = self.provenance_for(events), load_basis(str(self.basis))
        with self._open(events, basis.layout.channel_order) as run:
            first, recording = _first(run.sources, CALIBRATION_ROWS), run.sources[0].recording
            calibration, findings = fit_readout(
                first, basis, recording, self.threads, progress, run.gains
            )
        save_calibration(calibration, output, record)
        return calibration, run.findings + findings

    def learn(
        self,
        events: list[Path],
        output: Path,
        description: Path | None,
        plots: Path | None,
        progress: Progress,
    ) -> Lesson:
        record = self.provenance_for(events)
        basis = load_basis(self.basis) if self.basis else None
        drawing = crystal_of(self.basis) if self.basis else load_crystal(str(self.crystal))
        order = basis.layout.channel_order if basis else drawing and drawing.segmentation.numbering
        with self._open(events, order or None) as run:
            first, blocks = _first(run.sources, SURVEY_ROWS), _blocks(run.sources, progress)
            recording, start = run.sources[0].recording, (basis, drawing)
            lesson = learn(
                first, blocks, recording, start, self.grid_mm, self.threads, progress, run.gains
            )
            lesson.findings.extend(run.findings)
            fitted = lesson.description
            record |= {"fitted_crystal": fitted and fitted.model_dump(mode="json")}
            findings = [each.as_json() for each in lesson.findings]
            save_basis(lesson.basis, output, record | {"findings": findings})
            if description and fitted:
                write_toml(description, fitted.model_dump(mode="json", exclude_none=True), _HEADING)
            if plots:
                from psatool.evaluate.learning_plots import figures

                before, after = lesson.stages[0].locator, lesson.stages[-1].locator
                drawn = figures(before, after, _first(run.sources, _PLOTTED_ROWS))
                for name, figure in zip(PLOTS, drawn, strict=True):
                    save_figure(figure, plots / name, record)
        return lesson


_HEADING = "Fitted by psatool learn. The read-out and the smooth correction are in the basis alone."


def _first(sources: list[TraceSource], most: int) -> Array:
    def pieces(rows: int) -> Iterator[Array]:
        return (pending().waveforms for source in sources for pending in source.blocks(rows))

    return sources[0].recording.first_usable(pieces, most)
