import typer

from psatool.cli import common


def calibrate(
    context: typer.Context,
    events: common.Events,
    basis: common.BasisFile = None,
    output: common.OneOutput = None,
    out_dir: common.CrystalsDir = None,
    array: common.ArrayOption = None,
    crystal_id: common.CrystalId = None,
    dataset: common.Dataset = None,
    sample_period_ns: common.SamplePeriod = None,
    scheduler: common.Scheduler = None,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Learn gains, delays, rise times, crosstalk and noise from an ordinary run."""
    common.basis_or_array(basis, array)
    to = common.Destination(output, out_dir, overwrite, False, False, scheduler).checked(context, 1)
    from psatool.cli.display import progress_bars, say, show_findings
    from psatool.cli.lessons import print_readout
    from psatool.cli.running import run_crystals
    from psatool.io.sources import InputLayout
    from psatool.pipeline.learning import LearningJob

    layout = InputLayout(dataset, sample_period_ns)
    job = LearningJob("calibrate", None, basis, layout, 0, threads, array, crystal_id)
    if not output:
        return run_crystals(job, [events], to, None, quiet)
    job = job.resolved([events])
    job.check([events], [output], None, overwrite)
    with progress_bars(quiet) as progress:
        calibration, findings = job.calibrate([events], output, progress)
    if not quiet:
        print_readout(calibration.readout.response, calibration.sigma, calibration.events)
        print(
            f"Median chi² per degree of freedom: {calibration.chi2_before:.2f} before, "
            f"{calibration.chi2_after:.2f} after"
        )
    show_findings(findings, events)
    say(f"Wrote {output}", quiet)
