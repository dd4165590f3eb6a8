import typer

from psatool.cli import common
from psatool.core.options import unused_option


def calibrate(
    context: typer.Context,
    events: common.Events,
    basis: common.BasisFile = None,
    output: common.OneOutput = None,
    out_dir: common.CrystalsDir = None,
    source: common.SourceLines = None,
    array: common.ArrayOption = None,
    crystal_id: common.CrystalId = None,
    dataset: common.Dataset = None,
    sample_period_ns: common.SamplePeriod = None,
    max_events: common.MaxEvents = None,
    scheduler: common.Scheduler = None,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Learn gains, delays, rise times, crosstalk and noise from an ordinary run."""
    common.basis_or_array(basis, array)
    to = common.Destination(output, out_dir, overwrite, False, False, scheduler).checked(context)
    from psatool.cli.display import progress_bars, say, show_findings
    from psatool.cli.learning_report import print_energies, print_readout
    from psatool.cli.running import run_crystals
    from psatool.io.source import InputLayout
    from psatool.pipeline.configuration import basis_at
    from psatool.pipeline.learning import LearningJob

    layout = InputLayout(dataset, sample_period_ns, max_events)
    job = LearningJob("calibrate", None, basis, layout, 0, threads, array, crystal_id, source)
    if not output:
        return run_crystals(job, [events], to, None, quiet)
    job = job.resolved([events])
    job.check([events], [output], None, overwrite)
    with progress_bars(quiet) as progress:
        calibration, energies, findings = job.calibrate([events], output, progress)
    if basis and job.basis != basis:
        findings.append(unused_option("basis", f"here, since {array} has this crystal's own"))
    if not quiet:
        period_ns = basis_at(job.basis).layout.sample_period_ns
        print_readout(
            calibration.readout.response, calibration.sigma, calibration.events, period_ns
        )
        print(
            f"Median chi² per degree of freedom: {calibration.chi2_before:.2f} before, "
            f"{calibration.chi2_after:.2f} after"
        )
        if energies:
            print_energies(energies)
    show_findings(findings, events)
    say(f"Wrote {output}", quiet)
