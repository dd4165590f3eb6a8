"""`learn` and `calibrate`, which fit one crystal of a run, or each of them."""

from abc import abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from typer import Option

from psatool.cli.common import BASIS, CRYSTAL, GRID_STEP, BatchCommand
from psatool.cli.display import complain, progress_bars, show_findings
from psatool.core.findings import Finding
from psatool.core.options import Isotope

if TYPE_CHECKING:
    from psatool.pipeline.learning import LearningJob


class LearningCommand(BatchCommand):
    out_dir: Path | None = Option(
        None,
        metavar="DIR",
        help="Write a file for every crystal here, and an array file. Files that are up to date "
        "are kept.",
    )
    source: Isotope | None = Option(
        None, help="Also learn the energy scale and the trapping, from this source's lines."
    )

    def run(self) -> None:
        if self.output and self.scheduler and not self.out_dir:
            raise typer.BadParameter("--scheduler needs --out-dir, and not -o")
        self.choose_destination()
        from psatool.cli.running import run_crystals
        from psatool.pipeline.configuration import unused_options
        from psatool.pipeline.learning import LearningJob

        given = self.make(LearningJob)
        if not self.output:
            return run_crystals(self, given)
        job = given.resolved()
        job.check(self.output)
        findings = self.fit_one_crystal(job, self.output)
        findings += unused_options(given.read_array(), [job.crystal_id])
        show_findings(findings, self.events[0])
        self.say(f"Wrote {self.output}")

    @abstractmethod
    def fit_one_crystal(self, job: "LearningJob", output: Path) -> list[Finding]:
        """Run the job, and print what it has found."""


class CalibrateCommand(LearningCommand):
    """Learn gains, delays, rise times, crosstalk and noise from an ordinary run."""

    basis: Path | None = BASIS

    def run(self) -> None:
        self.require_basis(self.basis)
        super().run()

    def fit_one_crystal(self, job: "LearningJob", output: Path) -> list[Finding]:
        from psatool.cli.learning_report import print_calibration
        from psatool.pipeline.configuration import basis_at

        with progress_bars(self.quiet) as progress:
            calibration, energies, findings = job.calibrate(output, progress)
        if not self.quiet:
            print_calibration(calibration, energies, basis_at(job.basis).layout.sample_period_ns)
        return findings


class LearnCommand(LearningCommand):
    """Learn the real crystal and its read-out from an ordinary run, and write their basis."""

    crystal: str | None = CRYSTAL
    basis: Path | None = Option(
        None, metavar="FILE", help="Start from this basis, and not from --crystal."
    )
    save_crystal: Path | None = Option(
        None, metavar="FILE.toml", help="Also write the fitted crystal's description."
    )
    plots: Path | None = Option(
        None, metavar="DIR", help="Draw hit maps and residuals, before and after, here."
    )
    grid_mm: float = GRID_STEP

    def run(self) -> None:
        if (self.crystal and self.basis) or not (self.crystal or self.basis or self.array):
            raise typer.BadParameter("give either --crystal or --basis, or an --array with bases")
        if self.out_dir and self.save_crystal:
            raise typer.BadParameter("--save-crystal is for one crystal, with -o")
        if self.scheduler and self.crystal and Path(self.crystal).exists():
            self.crystal = str(Path(self.crystal).absolute())  # for the workers
        super().run()

    def fit_one_crystal(self, job: "LearningJob", output: Path) -> list[Finding]:
        from psatool.cli.learning_report import print_learnt

        with progress_bars(self.quiet, log_stages=True) as progress:
            result = job.learn(output, progress)
        if not self.quiet:
            print_learnt(result)
        if self.save_crystal and not result.description:
            complain(f"{self.save_crystal} was not written: no crystal's physics was fitted")
        return result.findings
