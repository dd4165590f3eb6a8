"""Print what `calibrate` and `learn` have found."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from psatool.cli.display import print_table
from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.core.findings import counted
from psatool.electronics.readout import Calibration
from psatool.electronics.response import rise_and_overshoot
from psatool.learning.energies import FittedEnergies
from psatool.learning.findings import is_determined
from psatool.learning.learn import FitResult
from psatool.learning.parameters import MACHINED, Parameter, values_of
from psatool.simulation.description import Crystal

_CONFUSED = 0.85  # the correlation from which two parameters stand in for each other
_UNSEEN = 0.5  # of the prior's width


def print_calibration(
    calibration: Calibration, energies: FittedEnergies | None, period_ns: float
) -> None:
    print_readout(calibration.readout.response, calibration.sigma, calibration.events, period_ns)
    print(
        f"Median chi² per degree of freedom: {calibration.chi2_before:.2f} before, "
        f"{calibration.chi2_after:.2f} after"
    )
    if energies:
        print_energies(energies)


def print_learnt(result: FitResult) -> None:
    response = result.stages[-1].locator.readout.response
    print_readout(response, result.sigma, result.hits, result.basis.layout.sample_period_ns)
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


def print_readout(found: Response, sigma: Response, events: Array, period_ns: float) -> None:
    """Print each channel's response. `period_ns` is the basis's sample period."""
    rows, (rises, overshoots) = [], rise_and_overshoot(found, period_ns)
    for channel, count in enumerate(events):
        cells = [str(channel), str(count or "-")]
        if found.dead[channel]:
            rows.append([*cells, "dead", *"--------"])
            continue
        for name, style in (("gain", ".3f"), ("delay_ns", ".1f"), ("rise_ns", ".1f")):
            value, error = getattr(found, name)[channel], getattr(sigma, name)[channel]
            is_fitted = is_determined(name, found, sigma)[channel]
            cells.append(f"{value:{style}} " + (f"±{error:{style}}" if is_fitted else "held"))
        cells += [f"{rises[channel]:.0f}", f"{overshoots[channel]:.1%}"]
        rate = found.decay_per_us[channel]
        cells += [
            f"{1 / rate:.0f}" if rate > 1e-3 else "none",
            f"{found.noise[channel]:.3g}" if found.noise.any() else "-",
        ]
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
        "pole\nns",
        "rise, ns\n10-90%",
        "over-\nshoot",
        "decay\nµs",
        "noise\ncounts",
        "mean\ncrosstalk",
        "largest\ndiff., ns",
    ]
    print_table(header, rows)
    lags = ", ".join(f"{value:.2f}" for value in found.noise_correlation[:4])
    if found.noise.any():
        print(f"\nNoise correlation 1 to 4 samples apart: {lags}")
    else:
        print("\nThe noise was not fitted on so few traces: locate will measure it in each event.")
    if (shared := found.shared_noise[found.shared_noise != 0]).size:
        print(
            f"{counted(shared.size // 2, 'pair')} of channels share noise, "
            f"with a median correlation of {np.median(shared):.2f}"
        )


def print_crystal(
    start: Crystal, fitted: Crystal, parameters: list[Parameter], covariance: Array
) -> None:
    names, sigma = [parameter.name for parameter in parameters], np.sqrt(np.diag(covariance))
    columns = zip(
        names, values_of(start, parameters), values_of(fitted, parameters), sigma, strict=True
    )
    rows = (
        [name, f"{old:.4g}", f"{new:.4g}", f"±{error:.2g}"] for name, old, new, error in columns
    )
    print_table(["parameter", "start", "fitted", ""], rows)
    print()
    count, group = connected_components(np.abs(covariance / sigma / sigma[:, None]) > _CONFUSED)
    for members in (np.flatnonzero(group == k) for k in range(count)):
        if len(members) > 1:
            print(f"The data cannot tell apart: {'; '.join(names[k] for k in members)}")
    held = ["geometry.bore_radius_mm", *(p.name for p in parameters if p.width <= MACHINED)]
    print(f"Held near the description's values: {'; '.join(held)}")
    if unseen := [
        p.name
        for p, error in zip(parameters, sigma, strict=True)
        if error > _UNSEEN * p.width and p.name not in held
    ]:
        print(f"The data hardly fix: {'; '.join(unseen)}")


def print_energies(fitted: FittedEnergies) -> None:
    """Print the lines' widths before and after the correction, and what was corrected."""
    rows = []
    for kev, of_core, of_segments in fitted.widths:
        peaks, after = (*of_core, *of_segments), of_core[1]
        cells = [f"{peak.fwhm:.2f} ±{peak.fwhm_error:.2f}" if peak else "-" for peak in peaks]
        place = [f"{after.counts:.0f}", f"{after.centre - kev:+.2f}"] if after else ["-", "-"]
        rows.append([f"{kev:.1f}", *place, *cells])
    print("\nThe lines' FWHM in keV, on events that the energies were not fitted to:\n")
    widths = [
        f"{what}\n{when}" for what in ("total", "segment sum") for when in ("before", "after")
    ]
    print_table(["line, keV", "counts", "off by", *widths], rows)
    amounts = {name: values[0] for name, values in fitted.amounts.items()}
    paths = [
        f"{1 / amounts[c]:.3g} m for {c}" for c in ("holes", "electrons") if amounts.get(c, 0) > 0
    ]
    if not fitted.knows_trapping:
        print("\nTrapping was not fitted, since no shipped crystal resembles this basis.")
    elif paths:
        print(f"\nTrapping is corrected. The free path is {', and '.join(paths)}.")
    else:
        print("\nThe crystal shows no trapping, so none is corrected.")
    if "crosstalk" in amounts:
        print(f"Each further hit segment changes the segments' sum by {amounts['crosstalk']:+.2%}.")
