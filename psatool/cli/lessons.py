"""Print what `calibrate` and `learn` have found."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from psatool.cli.display import print_table
from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.learning.parameters import Parameter, values_of
from psatool.simulation.description import Crystal

_CONFUSED = 0.85  # the correlation from which two parameters stand in for each other
_UNSEEN = 0.5  # of the prior's width


def print_readout(found: Response, sigma: Response, events: Array) -> None:
    rows = []
    for channel, count in enumerate(events):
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


def print_crystal(
    start: Crystal, fitted: Crystal, parameters: list[Parameter], covariance: Array
) -> None:
    names, sigma = [each.name for each in parameters], np.sqrt(np.diag(covariance))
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
    print(
        "The data cannot tell apart: geometry.contact_thickness_mm; geometry.bore_radius_mm (held)"
    )
    if unseen := [
        p.name for p, error in zip(parameters, sigma, strict=True) if error > _UNSEEN * p.width
    ]:
        print(f"The data hardly fix: {'; '.join(unseen)}")
