from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from psatool.cli import common
from psatool.core.options import unused_option

if TYPE_CHECKING:
    from psatool.learning.learn import FitResult


def learn(
    context: typer.Context,
    events: common.ManyEvents,
    output: common.OneOutput = None,
    out_dir: common.CrystalsDir = None,
    crystal: Annotated[str | None, common.CRYSTAL] = None,
    basis: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Start from this basis, and not from --crystal."),
    ] = None,
    source: common.SourceLines = None,
    save_crystal: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="Also write the fitted crystal's description."),
    ] = None,
    plots: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Draw hit maps and residuals, before and after, here."),
    ] = None,
    array: common.ArrayOption = None,
    crystal_id: common.CrystalId = None,
    grid_mm: common.GridStep = 2.0,
    dataset: common.Dataset = None,
    sample_period_ns: common.SamplePeriod = None,
    max_events: common.MaxEvents = None,
    scheduler: common.Scheduler = None,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Learn the real crystal and its read-out from an ordinary run, and write their basis."""
    if (crystal and basis) or not (crystal or basis or array):
        raise typer.BadParameter("give either --crystal or --basis, or an --array with bases")
    to = common.Destination(output, out_dir, overwrite, False, False, scheduler).checked(context)
    if out_dir and save_crystal:
        raise typer.BadParameter("--save-crystal is for one crystal, with -o")
    from psatool.cli.display import progress_bars, say, show_findings
    from psatool.cli.process import complain
    from psatool.cli.running import run_crystals
    from psatool.io.source import InputLayout
    from psatool.pipeline.learning import LearningJob

    layout = InputLayout(dataset, sample_period_ns, max_events)
    job = LearningJob("learn", crystal, basis, layout, grid_mm, threads, array, crystal_id, source)
    if not output:
        return run_crystals(job, events, to, plots, quiet)
    job = job.resolved(events)
    job.check(events, [output, *filter(None, [save_crystal])], plots, overwrite)
    with progress_bars(quiet, log_stages=True) as progress:
        result = job.learn(events, output, save_crystal, plots, progress)
    if basis and job.basis != basis:
        result.findings.append(
            unused_option("basis", f"here, since {array} has this crystal's own")
        )
    if not quiet:
        _print_result(result)
    show_findings(result.findings, events[0])
    if save_crystal and not result.description:
        complain(f"{save_crystal} was not written: no crystal's physics was fitted")
    say(f"Wrote {output}", quiet)


def _print_result(result: "FitResult") -> None:
    import numpy as np

    from psatool.cli.display import print_table
    from psatool.cli.learning_report import print_crystal, print_energies, print_readout

    print_readout(
        result.stages[-1].locator.readout.response,
        result.sigma,
        result.hits,
        result.basis.layout.sample_period_ns,
    )
    if fit := result.crystal:
        print()
        print_crystal(fit.start, fit.simulator.crystal, fit.parameters, fit.step.covariance)
    print("\nFitted on {:,} events, and judged on {:,} others:\n".format(*result.events))
    rows = (
        [
            stage.title,
            f"{np.median(stage.chi2):.3f}",
            f"{np.isinf(stage.chi2).mean():.1%}",
            f"{stage.mismatch.size:.2%}",
        ]
        for stage in result.stages
    )
    print_table(["", "median chi²", "lost", "mismatch"], rows)
    assert result.basis.learnt
    unknown = np.median(result.basis.learnt.unknown_mm)
    print(f"\nThe basis's remaining error, {unknown:.2f} mm, is included in each hit's σ.")
    if result.energies:
        print_energies(result.energies)
