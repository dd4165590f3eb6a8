import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from psatool.cli import common


class Study(StrEnum):
    PAPER = "paper"


def evaluate(
    results: Annotated[
        Path | None,
        typer.Argument(
            metavar="RESULTS", help="The output of locate or correct, or any laboratory's mode 2."
        ),
    ] = None,
    truth: Annotated[
        Path | None,
        typer.Option(metavar="EVENTS", help="The simulated events, which hold the true hits."),
    ] = None,
    plots: Annotated[Path | None, typer.Option(metavar="DIR", help="Draw the plots here.")] = None,
    event: Annotated[
        list[int] | None,
        typer.Option(min=0, metavar="N", help="With --plots: draw this event over its fit."),
    ] = None,
    traces: Annotated[
        Path | None,
        typer.Option(metavar="EVENTS", help="For --event, only if they have moved since locate."),
    ] = None,
    line_kev: Annotated[
        float | None,
        typer.Option(
            callback=common.positive,
            metavar="E",
            help="The line to measure. Default: the highest of the strong lines.",
        ),
    ] = None,
    source_mm: common.SourceMm = None,
    beta: common.Beta = None,
    beam_direction: common.BeamDirection = None,
    own_fwhm_kev: Annotated[
        float | None,
        typer.Option(
            callback=common.positive,
            metavar="X",
            help="The line's width from a source at rest. Default: a healthy crystal's.",
        ),
    ] = None,
    spot_mm: Annotated[
        float,
        typer.Option(callback=common.not_negative, metavar="X", help="The beam spot's FWHM."),
    ] = 0.0,
    beta_spread: Annotated[
        float,
        typer.Option(
            callback=common.not_negative, metavar="X", help="The FWHM of the emitter's β."
        ),
    ] = 0.0,
    array: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.toml", help="An array file, to place mode 2's crystals in the laboratory."
        ),
    ] = None,
    crystal_id: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="Measure only this crystal's resolution.")
    ] = None,
    study: Annotated[
        Study | None, typer.Option(help="Repeat the studies of Désesquelles et al. on --basis.")
    ] = None,
    basis: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The basis to study. For --event, only if it has moved since locate.",
        ),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Where --study writes.")
    ] = None,
    events: Annotated[
        int,
        typer.Option(
            "--events",
            "-n",
            min=10,
            max=20_000,
            metavar="N",
            help="The events for each point of a study's curves.",
        ),
    ] = 1000,
    as_json: common.Json = False,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Measure the resolution of a run, compare it with its truth, or repeat the paper's studies."""
    if study and basis and output and not (results or truth or plots or event):
        return _study(basis, output, events, as_json, threads, quiet, overwrite)
    if not results or study or output or (event and not plots):
        raise typer.BadParameter(
            "give OUT [--truth EVENTS] [--plots DIR [--event N]], or --study --basis FILE -o DIR"
        )
    emitter = common.emitter(source_mm, beta, beam_direction)
    from psatool.cli.display import say
    from psatool.cli.scoreboard import print_labels, print_resolution, print_scores
    from psatool.evaluate.resolution import Broadening
    from psatool.pipeline.evaluation import Pictures, Question, evaluate_file

    broadening = Broadening(own_fwhm_kev, spot_mm, beta_spread)
    question = Question(emitter, line_kev, broadening, array, crystal_id)
    pictures = Pictures(plots, overwrite, tuple(event or ()), basis, traces) if plots else None
    figures = evaluate_file(results, truth, question, pictures)
    if plots:
        say(f"Wrote the plots to {plots}", quiet)
    if as_json:
        print(json.dumps(figures, indent=2))
    elif "labels" in figures:
        print_labels(figures)
    elif not (quiet and plots):
        if truth:
            print_scores(figures)
        if not truth or line_kev or figures.get("position_fwhm_mm"):
            print_resolution(figures)


def _study(
    basis: Path,
    folder: Path,
    events: int,
    as_json: bool,
    threads: int | None,
    quiet: bool,
    overwrite: bool,
) -> None:
    from psatool.cli.display import print_table, progress_bars, say
    from psatool.pipeline.reports import write_paper_study

    with progress_bars(quiet) as progress:
        verdicts = write_paper_study(basis, folder, events, overwrite, threads, progress)
    if as_json:
        print(json.dumps([verdict._asdict() for verdict in verdicts], indent=2))
    elif not quiet:
        rows = (
            [
                v.claim,
                v.measured,
                f"{v.cramer_rao_ns:.2f} ns" if v.cramer_rao_ns else "-",
                "yes" if v.holds else "NO",
            ]
            for v in verdicts
        )
        print_table(["the paper's claim", "measured", "Cramér-Rao", "holds"], rows, words=(0, 1, 3))
        for verdict in verdicts:
            if not verdict.holds:
                print(f"\n{verdict.claim}? {verdict.why_not}")
    say(f"Wrote the plots and the numbers to {folder}", quiet)
