from psatool.cli import common


def calibrate(
    events: common.Events,
    basis: common.BasisFile,
    output: common.Output,
    dataset: common.Dataset = None,
    sample_period_ns: common.SamplePeriod = None,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Learn gains, delays, rise times, crosstalk and noise from an ordinary run."""
    from psatool.basis.store import basis_identity, load_basis
    from psatool.cli.display import progress_bars, say, show_findings
    from psatool.cli.lessons import print_readout
    from psatool.core.recording import CALIBRATION_ROWS
    from psatool.electronics.store import save_calibration
    from psatool.io.atomic import check_destination
    from psatool.io.hdf5 import about
    from psatool.io.links import identity
    from psatool.io.output import provenance
    from psatool.io.sources import InputLayout, open_source
    from psatool.learning.calibrate import fit_readout

    check_destination(output, [events, basis], overwrite)
    layout = InputLayout(dataset, sample_period_ns)
    inputs = {"events": identity(events), "basis": basis_identity(basis)}
    with progress_bars(quiet) as progress, open_source(events, layout) as source, about(events):
        calibration, findings = fit_readout(
            source.first(CALIBRATION_ROWS), load_basis(basis), source.recording, threads, progress
        )
        save_calibration(calibration, output, provenance("calibrate", layout._asdict(), inputs))
    if not quiet:
        print_readout(calibration.readout.response, calibration.sigma, calibration.events)
        print(
            f"Median chi² per degree of freedom: {calibration.chi2_before:.2f} before, "
            f"{calibration.chi2_after:.2f} after"
        )
    show_findings(findings, events)
    say(f"Wrote {output}", quiet)
