"""`learn` and `calibrate` from files to files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from psatool.basis.model import Basis
from psatool.basis.store import load_crystal_basis, save_basis
from psatool.core.errors import FileError, PsaError
from psatool.core.findings import Finding
from psatool.core.recording import SURVEY_ROWS
from psatool.core.threads import Progress
from psatool.detector.crystal_ids import Family, shape_of
from psatool.electronics.readout import Calibration
from psatool.electronics.store import save_calibration
from psatool.io.files.array_file import ArrayFile
from psatool.io.files.atomic import check_destination
from psatool.io.files.parts import RunParts
from psatool.io.files.pictures import prepare_directory, save_figure
from psatool.io.files.text import write_toml
from psatool.io.hdf5.reading import about, read_provenance
from psatool.io.hdf5.writing import provenance
from psatool.io.selection import Selection
from psatool.io.source import InputLayout, TraceSource
from psatool.learning.energies import FittedEnergies
from psatool.learning.learn import FitResult
from psatool.pipeline.configuration import array_for, array_identity, basis_at, known_gains
from psatool.pipeline.learning_input import LearningInput
from psatool.pipeline.runs import open_crystal, rereadable
from psatool.pipeline.split_run import StoredCrystal, StoredCrystalSource
from psatool.simulation.description import Crystal, crystal_path, load_crystal, parse_crystal

PLOTS = ("hit-density.png", "chi2.png", "residuals.png")
_PLOTTED_ROWS = 10_000
_HEADING = "Fitted by psatool learn. The read-out and the smooth correction are in the basis alone."


def crystal_of(basis: Path) -> Crystal | None:
    """The crystal that a basis was simulated from, or None if its signals came from elsewhere."""
    made = read_provenance(basis)
    simulated = made.get("inputs", {}).get("crystal", {})
    described = made.get("fitted_crystal") or simulated.get("description")
    with about(basis):
        return parse_crystal(described) if described else None


@dataclass(frozen=True)
class LearningJob:
    """`learn`, or `calibrate`, for one crystal."""

    command: str
    events: list[Path]
    crystal: str | None = None  # the nominal geometry, or an array whose crystal ids choose it
    basis: Path | None = None
    layout: InputLayout = field(default_factory=InputLayout)
    grid_mm: float = 2.0
    threads: int | None = None
    array: Path | None = None
    crystal_id: int | None = None
    source: str | None = None  # whose lines give the energies
    save_crystal: Path | None = None  # for the fitted description
    plots: Path | None = None
    overwrite: bool = False
    parts: RunParts | None = None  # `events` in order, once they have been opened
    stored: StoredCrystal | None = None  # the crystal's events, if the run has been split

    def read_array(self) -> ArrayFile:
        return array_for(self.array, self.basis, None)

    @property
    def inputs(self) -> list[Path]:
        """The files that must not be written over."""
        start = self.basis or crystal_path(str(self.crystal))
        return [*self.events, start, *self.read_array().files]

    def resolved(self) -> "LearningJob":
        """This job with the run's crystal id, and with that crystal's own geometry or basis."""
        array, job = self.read_array(), replace(self, parts=self.parts or rereadable(self.events))
        with job._open_run(array) as source:
            crystal_id, geometry = source.crystal_id, nominal_geometry(self.crystal, source)
        basis = None if geometry else array.entry(crystal_id).basis
        if not (geometry or basis):
            raise FileError(
                self.array or self.events[0], f"crystal {crystal_id} has no basis; add one"
            )
        return replace(job, crystal=geometry, basis=basis, crystal_id=crystal_id)

    def provenance_record(self, array: ArrayFile) -> dict[str, Any]:
        """What the output records. It names the files that `array` has read."""
        identities = [file.record() for file in RunParts.of(self.parts or self.events).files]
        learns = self.command == "learn"
        is_list = learns or len(identities) > 1
        inputs: dict[str, Any] = {"events": identities if is_list else identities[0]}
        options = self.layout.recorded() | ({"grid_mm": self.grid_mm} if learns else {})
        if self.basis:
            inputs["basis"] = array.identity("basis", self.basis)
        else:
            description = load_crystal(str(self.crystal)).model_dump()
            inputs["drawing"] = {"name": self.crystal, "description": description}
        if self.source:
            options["source"] = self.source
        if self.crystal_id is not None:
            options["crystal_id"] = self.crystal_id
        if self.array:
            entry = array.entry(self.crystal_id)._replace(basis=None, calibration=None)
            inputs["array"] = array_identity(array.with_only(entry))
        return provenance(self.command, options, inputs)

    def check(self, output: Path) -> None:
        """Refuse, before any computing, whatever could not or must not be written."""
        for path in filter(None, [output, self.save_crystal]):
            check_destination(path, self.inputs, self.overwrite)
        if self.save_crystal and self.save_crystal.resolve() == output.resolve():
            raise FileError(output, "two outputs have this name; choose another for one")
        if self.plots:
            prepare_directory(self.plots, PLOTS, self.inputs, self.overwrite)

    def _open_run(self, array: ArrayFile) -> TraceSource:
        if self.stored:
            return Selection(StoredCrystalSource(self.stored), None, self.layout.max_events)
        return open_crystal(self.parts or self.events, self.layout, array, self.crystal_id)

    @contextmanager
    def _open(self, array: ArrayFile, progress: Progress) -> Iterator[LearningInput]:
        with about(self.events[0]), self._open_run(array) as source:
            gains = known_gains(array, self.crystal_id)
            yield LearningInput(source, gains, self.source, self.threads, progress)

    def calibrate(
        self, output: Path, progress: Progress
    ) -> tuple[Calibration, FittedEnergies | None, list[Finding]]:
        record = self.provenance_record(array := self.read_array())
        basis = load_crystal_basis(str(self.basis), record["inputs"]["basis"]["id"])
        with self._open(array, progress) as run:
            crystal = crystal_of(self.basis) if self.source and self.basis else None
            calibration, energies, findings = run.calibrate(basis, crystal)
        save_calibration(calibration, output, record)
        return calibration, energies, findings

    def learn(self, output: Path, progress: Progress) -> FitResult:
        record = self.provenance_record(array := self.read_array())
        start = starting_point(self.crystal, self.basis, array)
        with self._open(array, progress) as run:
            kept_rows = _PLOTTED_ROWS if self.plots else SURVEY_ROWS
            result, first = run.learn(start, self.grid_mm, kept_rows)
        fitted = result.description
        record |= {"fitted_crystal": fitted and fitted.model_dump(mode="json")}
        findings = [finding.as_json() for finding in result.findings]
        save_basis(result.basis, output, record | {"findings": findings})
        if self.save_crystal and fitted:
            description = fitted.model_dump(mode="json", exclude_none=True)
            write_toml(self.save_crystal, description, _HEADING)
        if self.plots:
            from psatool.evaluate.learning_plots import figures

            drawn = figures(result.stages[0].locator, result.stages[-1].locator, first)
            for name, figure in zip(PLOTS, drawn, strict=True):
                save_figure(figure, self.plots / name, record)
        return result


def starting_point(
    crystal: str | None, basis: Path | Basis | None, array: ArrayFile
) -> tuple[Basis | None, Crystal | None]:
    """What `learn` starts from: a nominal geometry, or a basis and the geometry that it records."""
    if crystal:
        return None, load_crystal(crystal)
    return basis_at(basis, array), crystal_of(basis) if isinstance(basis, Path) else None


def nominal_geometry(crystal: str | None, source: TraceSource) -> str | None:
    """`--crystal`, with the name of an array replaced by the shape of the run's crystal."""
    if crystal not in list(Family):
        return crystal
    if source.crystal_id is None:
        raise PsaError(f"--crystal {crystal} goes by the crystal's id; give --crystal-id")
    return shape_of(source.crystal_id, source.family or str(crystal))
