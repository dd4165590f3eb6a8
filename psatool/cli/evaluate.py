import json
from enum import StrEnum
from pathlib import Path

import typer
from typer import Argument, Option

from psatool.cli.common import JSON, Command, EmitterOptions, positive
from psatool.cli.display import print_table, progress_bars
from psatool.core.options import unused_option

_ONLY_FOR_HITS = (
    *("line_kev", "own_fwhm_kev", "spot_mm", "beta_spread", "array", "crystal_id"),
    *("source_mm", "beta", "beam_direction", "traces", "basis"),
)


class Study(StrEnum):
    PAPER = "paper"


class EvaluateCommand(EmitterOptions, Command):
    """Measure the resolution of a run, compare it with its truth, or repeat the paper's studies."""

    results: Path | None = Argument(
        None, metavar="RESULTS", help="The output of locate or correct, or any laboratory's mode 2."
    )
    truth: Path | None = Option(
        None, metavar="EVENTS", help="The simulated events, which hold the true hits or shifts."
    )
    plots: Path | None = Option(None, metavar="DIR", help="Draw the plots here.")
    event: list[int] | None = Option(
        None, min=0, metavar="N", help="With --plots: draw this event over its fit."
    )
    traces: list[Path] | None = Option(
        None,
        metavar="EVENTS",
        help="For --event, only if they have moved since locate. Repeat it for each part.",
    )
    line_kev: float | None = positive(
        None, "The line to measure. Default: the highest of the strong lines.", "E"
    )
    own_fwhm_kev: float | None = positive(
        None, "The line's width from a source at rest. Default: a healthy crystal's."
    )
    spot_mm: float = positive(0.0, "The beam spot's FWHM.", or_zero=True)
    beta_spread: float = positive(0.0, "The FWHM of the emitter's β.", or_zero=True)
    array: Path | None = Option(
        None,
        metavar="FILE.toml",
        help="An array file, to place mode 2's crystals in the laboratory.",
    )
    crystal_id: int | None = Option(
        None, min=0, metavar="N", help="Measure only this crystal's resolution."
    )
    study: Study | None = Option(None, help="Repeat the studies of Désesquelles et al. on --basis.")
    basis: Path | None = Option(
        None,
        metavar="FILE",
        help="The basis to study. For --event, only if it has moved since locate.",
    )
    output: Path | None = Option(
        None, "--output", "-o", metavar="DIR", help="Where --study writes."
    )
    events: int = Option(
        1000,
        "--events",
        "-n",
        min=10,
        max=20_000,
        metavar="N",
        help="The events for each point of a study's curves.",
    )
    as_json: bool = JSON

    def run(self) -> None:
        is_about_a_run = self.results or self.truth or self.plots or self.event
        if self.study and self.basis and self.output and not is_about_a_run:
            return self._run_study(self.basis, self.output)
        if not self.results or self.study or self.output or (self.event and not self.plots):
            raise typer.BadParameter(
                "give OUT [--truth EVENTS] [--plots DIR [--event N]], "
                "or --study --basis FILE -o DIR"
            )
        emitter = self.options.emitter
        from psatool.cli.scoreboard import (
            print_labels,
            print_losses,
            print_resolution,
            print_scores,
        )
        from psatool.cli.shift_tables import print_timing
        from psatool.evaluate.resolution import Broadening
        from psatool.pipeline.evaluation import Pictures, Question, evaluate_file

        question = self.make(Question, emitter=emitter, broadening=self.make(Broadening))
        rows = tuple(self.event or ())
        pictures = self.make(Pictures, folder=self.plots, rows=rows) if self.plots else None
        figures = evaluate_file(self.results, self.truth, question, pictures)
        has_shifts = "coincidences" in figures  # in place of hits
        if has_shifts:
            reason = "on the output of correct"
            self.warn_unused({name: unused_option(name, reason) for name in _ONLY_FOR_HITS})
        if self.plots:
            self.say(f"Wrote the plots to {self.plots}")
        if self.as_json:
            print(json.dumps(figures, indent=2))
        elif "labels" in figures:
            print_labels(figures)
        elif self.quiet and self.plots:
            return
        elif has_shifts:
            print_timing(figures)
        else:
            if self.truth:
                print_scores(figures)
            if not self.truth or self.line_kev or figures.get("position_fwhm_mm"):
                print_resolution(figures)
            if not self.truth:
                print_losses(figures["losses"])

    def _run_study(self, basis: Path, folder: Path) -> None:
        from psatool.pipeline.evaluation import write_paper_study

        with progress_bars(self.quiet) as progress:
            verdicts = write_paper_study(
                basis, folder, self.events, self.overwrite, self.threads, progress
            )
        if self.as_json:
            print(json.dumps([verdict._asdict() for verdict in verdicts], indent=2))
        elif not self.quiet:
            rows = []
            for verdict in verdicts:
                bound = f"{verdict.cramer_rao_ns:.2f} ns" if verdict.cramer_rao_ns else "-"
                rows.append(
                    [verdict.claim, verdict.measured, bound, "yes" if verdict.holds else "NO"]
                )
            print_table(["the paper's claim", "measured", "Cramér-Rao", "holds"], rows, (0, 1, 3))
            for verdict in verdicts:
                if not verdict.holds:
                    print(f"\n{verdict.claim}? {verdict.why_not}")
        self.say(f"Wrote the plots and the numbers to {folder}")
