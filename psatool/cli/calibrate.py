from typing import TYPE_CHECKING

from psatool.cli import common

if TYPE_CHECKING:
    from psatool.electronics.readout import Calibration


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
        print_calibration(calibration)
    show_findings(findings, events)
    say(f"Wrote {output}", quiet)


def print_calibration(calibration: "Calibration") -> None:
    import numpy as np

    from psatool.cli.display import print_table

    found, sigma = calibration.readout.response, calibration.sigma
    rows = []
    for channel, count in enumerate(calibration.events):
        cells = [str(channel), str(count or "-")]
        if found.dead[channel]:
            rows.append([*cells, "dead", *"------"])
            continue
        for name, style in (("gain", ".3f"), ("delay_ns", ".1f"), ("rise_ns", ".1f")):
            value, error = getattr(found, name)[channel], getattr(sigma, name)[channel]
            cells.append(f"{value:{style}} ±{error:{style}}")
        rate = found.decay_per_us[channel]
        cells += [f"{1 / rate:.0f}" if rate > 1e-3 else "none", f"{found.noise[channel]:.3g}"]
        victims = np.isfinite(sigma.proportional[:, channel]) & ~found.dead
        slopes = found.differential_ns[victims, channel]
        cells += ["-", "-"] if not victims.any() else [
            f"{found.proportional[victims, channel].mean():.1e}",
            f"{slopes[np.abs(slopes).argmax()]:.1f}",
        ]  # fmt: skip
        rows.append(cells)
    header = [
        "channel",
        "events",
        "gain",
        "delay\nns",
        "rise\nns",
        "decay\nµs",
        "noise\ncounts",
        "mean\ncrosstalk",
        "largest\ndiff., ns",
    ]
    print_table(header, rows)
    lags = ", ".join(f"{value:.2f}" for value in found.noise_correlation[:4])
    print(f"\nNoise correlation 1 to 4 samples apart: {lags}")
    print(
        f"Median chi² per degree of freedom: {calibration.chi2_before:.2f} before, "
        f"{calibration.chi2_after:.2f} after"
    )
