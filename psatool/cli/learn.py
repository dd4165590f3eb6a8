from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from psatool.cli import common

if TYPE_CHECKING:
    from psatool.learning.learn import Lesson


def learn(
    context: typer.Context,
    events: common.ManyEvents,
    output: common.OneOutput = None,
    out_dir: common.CrystalsDir = None,
    crystal: Annotated[str | None, common.CRYSTAL] = None,
    basis: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Start from this basis instead.")
    ] = None,
    save_crystal: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="Write the fitted description.")
    ] = None,
    plots: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Draw before and after here.")
    ] = None,
    array: common.ArrayOption = None,
    crystal_id: common.CrystalId = None,
    grid_mm: common.GridStep = 2.0,
    dataset: common.Dataset = None,
    sample_period_ns: common.SamplePeriod = None,
    scheduler: common.Scheduler = None,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Learn the real crystal and its read-out from an ordinary run, and write their basis."""
    if (crystal and basis) or not (crystal or basis or array):
        raise typer.BadParameter("give either --crystal or --basis, or an --array with bases")
    to = common.Destination(output, out_dir, overwrite, False, False, scheduler).checked(context, 1)
    if out_dir and save_crystal:
        raise typer.BadParameter("--save-crystal is for one crystal, with -o")
    from psatool.cli.display import progress_bars, say, show_findings
    from psatool.cli.process import complain
    from psatool.cli.running import run_crystals
    from psatool.io.sources import InputLayout
    from psatool.pipeline.learning import LearningJob

    layout = InputLayout(dataset, sample_period_ns)
    job = LearningJob("learn", crystal, basis, layout, grid_mm, threads, array, crystal_id)
    if not output:
        return run_crystals(job, events, to, plots, quiet)
    job = job.resolved(events)
    job.check(events, [output, *filter(None, [save_crystal])], plots, overwrite)
    with progress_bars(quiet, log_stages=True) as progress:
        lesson = job.learn(events, output, save_crystal, plots, progress)
    if not quiet:
        _print_lesson(lesson)
    show_findings(lesson.findings, events[0])
    if save_crystal and not lesson.description:
        complain(f"{save_crystal} was not written: no crystal's physics was fitted")
    say(f"Wrote {output}", quiet)


def _print_lesson(lesson: "Lesson") -> None:
    import numpy as np

    from psatool.cli.display import print_table
    from psatool.cli.lessons import print_crystal, print_readout

    print_readout(lesson.stages[-1].locator.readout.response, lesson.sigma, lesson.hits)
    if fit := lesson.crystal:
        print()
        print_crystal(fit.start, fit.simulator.crystal, fit.parameters, fit.step.covariance)
    print("\nFitted on {:,} events, and judged on {:,} others:\n".format(*lesson.events))
    rows = (
        [
            stage.title,
            f"{np.median(stage.chi2):.3f}",
            f"{np.isinf(stage.chi2).mean():.1%}",
            f"{stage.mismatch.size:.2%}",
        ]
        for stage in lesson.stages
    )
    print_table(["", "median chi²", "lost", "mismatch"], rows)
    assert lesson.basis.learnt
    unknown = np.median(lesson.basis.learnt.unknown_mm)
    print(f"\nWhat is still unknown of the basis adds {unknown:.2f} mm to each σ.")
