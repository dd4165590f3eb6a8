import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from psatool.cli import common
from psatool.core.errors import FileError


class Study(StrEnum):
    PAPER = "paper"


def evaluate(
    results: Annotated[
        Path | None, typer.Argument(metavar="[OUT]", help="From locate or correct.")
    ] = None,
    truth: Annotated[
        Path | None, typer.Option(metavar="EVENTS", help="The events, with /truth.")
    ] = None,
    plots: Annotated[Path | None, typer.Option(metavar="DIR", help="Draw the errors here.")] = None,
    event: Annotated[
        list[int] | None,
        typer.Option(min=0, metavar="N", help="With --plots: draw this event over its fit."),
    ] = None,
    study: Annotated[Study | None, typer.Option(help="Repeat the paper's studies.")] = None,
    basis: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For --study; for --event, if it has moved.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="For --study.")
    ] = None,
    events: Annotated[
        int,
        typer.Option(
            "--events", "-n", min=10, max=20_000, metavar="N", help="Per point of a study."
        ),
    ] = 1000,
    as_json: common.Json = False,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Compare results with the truth, or repeat the paper's studies on a basis."""
    if study and basis and output and not (results or truth or plots or event):
        _study(basis, output, events, as_json, threads, quiet, overwrite)
    elif results and truth and not (study or output) and (plots or not event):
        _compare(results, truth, plots, event or [], basis, as_json, quiet, overwrite)
    else:
        raise typer.BadParameter(
            "give OUT --truth EVENTS [--plots DIR [--event N]], or --study --basis FILE -o DIR"
        )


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


def _compare(
    results: Path,
    truth: Path,
    plots: Path | None,
    pictured: list[int],
    basis: Path | None,
    as_json: bool,
    quiet: bool,
    overwrite: bool,
) -> None:
    from psatool.cli.display import say
    from psatool.cli.scoreboard import print_scores
    from psatool.evaluate.scores import score
    from psatool.io.hdf5 import about
    from psatool.io.tables import read_results, read_truth

    events, hits = read_results(results)
    true_hits, rows = read_truth(truth)
    if rows not in (None, len(events["status"])):
        raise FileError(
            truth,
            f"it holds {rows} events but {results} holds {len(events['status'])}; "
            "give the events that the results were made from",
        )
    with about(truth):
        scores = score(events, hits, true_hits)
    if plots:
        from psatool.pipeline.reports import write_plots

        write_plots(
            results, truth, (events, hits, true_hits), scores, plots, pictured, basis, overwrite
        )
        say(f"Wrote the plots to {plots}", quiet)
    if as_json:
        print(json.dumps(scores, indent=2))
    elif not (quiet and plots):
        print_scores(scores)
