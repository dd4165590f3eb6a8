"""Spectra, the Doppler-corrected line, Compton imaging and hit maps, for a run without truth."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from psatool.core.arrays import Array
from psatool.evaluate.canvas import draw_density, panels
from psatool.evaluate.imaging import ANGLE_EDGES, imaging_peak
from psatool.evaluate.losses import loss_figures, losses_figure
from psatool.evaluate.resolution import Resolution
from psatool.postprocess.spectrum import Spectrum


def _draw(ax: Any, spectrum: Spectrum, edges: Array, unit: str, **style: Any) -> None:
    ax.stairs(spectrum.rebinned(edges), edges, **style)
    ax.set(xlabel=f"energy ({unit})", ylabel=f"counts per {edges[1] - edges[0]:.2g} {unit}")
    ax.set_xlim(edges[0], edges[-1])


def _spectrum(run: Resolution) -> Figure:
    whole, line, unit = run.whole, run.line, "keV" if run.is_in_kev else "counts"
    figure, axes = panels(2 if line else 1, 1, f"{whole.counts[1]:,} good events", width=10)
    below = np.cumsum(whole.measured.counts + whole.corrected.counts)
    top = 1.1 * Spectrum.centres()[np.searchsorted(below, 0.999 * below[-1])]
    edges = np.linspace(0, top, int(np.clip(whole.counts[1] / 10, 200, 2000)))
    _draw(axes[0, 0], whole.measured, edges, unit, label="as measured")
    if run.emitter.beta:
        _draw(axes[0, 0], whole.corrected, edges, unit, label="Doppler corrected")
        axes[0, 0].legend()
    axes[0, 0].set(yscale="log", ylim=(0.7, None))
    if line:
        edges = line.centre + line.fwhm * np.linspace(-6, 6, 61)
        _draw(axes[1, 0], whole.corrected, edges, unit, color="C1" if run.emitter.beta else "C0")
        width = f"{line.fwhm:.2f} ± {line.fwhm_error:.2f} keV"
        axes[1, 0].set_title(f"the line at {line.centre:.1f} keV: FWHM {width}")
    return figure


def _doppler(run: Resolution) -> Figure:
    line = run.line
    assert line
    figure, axes = panels(1, 1, f"The Doppler-corrected line, β = {run.emitter.beta:g}", width=9)
    figure.set_figheight(5)
    spectra = {f"the {name}'s centre": spectrum for name, spectrum in run.from_centres.items()}
    widths = [spectrum.width_near(line) for spectrum in spectra.values()] + [line.fwhm]
    reach = max(widths[0] or 0.05 * line.centre, 6 * line.fwhm)
    edges = line.centre + np.arange(-reach, reach, line.fwhm / 3)
    spectra["the fitted first interaction"] = run.whole.corrected
    for (name, spectrum), width in zip(spectra.items(), widths, strict=True):
        label = f"from {name}" + (f": FWHM {width:.1f} keV" if width else "")
        _draw(axes[0, 0], spectrum, edges, "keV", label=label, lw=1.4)
    axes[0, 0].legend(loc="upper left", fontsize=9)
    return figure


def _imaging(run: Resolution) -> Figure:
    peak = imaging_peak(run.whole.angles)
    width = f": FWHM {peak.fwhm:.1f}° ± {peak.fwhm_error:.1f}°" if peak else ""
    figure, axes = panels(1, 1, f"Compton imaging of the source{width}", width=7.5)
    axes[0, 0].stairs(run.whole.angles.reshape(-1, 4).sum(axis=1), ANGLE_EDGES[::4])
    across = "scattering angle from the positions, less that from the energies (degrees)"
    axes[0, 0].set(xlabel=across, ylabel="pairs of hits")
    return figure


def _crystal_map(run: Resolution) -> Figure:
    name = "" if run.busiest is None else f" in crystal {run.busiest}"
    figure, axes = panels(1, 2, f"Density of hits{name}", width=6)
    points = np.concatenate(run.drawn["crystal"])
    extent = np.percentile(points, [0.05, 99.95], axis=0)
    inside = points[((points >= extent[0]) & (points <= extent[1])).all(axis=1)]
    draw_density(axes[0], points, inside if len(inside) else points)
    return figure


def _array_map(run: Resolution) -> Figure:
    figure, axes = panels(1 + run.in_laboratory, 1, f"{len(run.crystals)} crystals", width=11)
    crystals = sorted(run.crystals, key=lambda crystal: crystal or 0)
    counts, ax = np.array([run.crystals[crystal].counts for crystal in crystals]), axes[-1, 0]
    ax.bar(range(len(crystals)), counts[:, 0], color="firebrick", label="lost")
    ax.bar(range(len(crystals)), counts[:, 1], label="good")
    step = -(-len(crystals) // 40)
    ax.set_xticks(range(0, len(crystals), step), map(str, crystals[::step]), fontsize=8)
    ax.set(xlabel="crystal", ylabel="events", ylim=(0, 1.25 * counts.max()))
    ax.legend(ncols=2)
    if run.in_laboratory:
        x, y, z = (np.concatenate(run.drawn["array"]) - (run.emitter.source_mm or 0)).T
        angles = np.degrees([np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)])
        bins = int(np.clip(np.sqrt(len(x) / len(crystals)) * 2, 45, 180))
        sphere = [[-180, 180], [0, 180]]
        mesh = axes[0, 0].hist2d(*angles, [2 * bins, bins], sphere, cmin=1, vmin=0)[-1]
        figure.colorbar(mesh, ax=axes[0, 0], label="first interactions", pad=0.01)
        axes[0, 0].set(xlabel="azimuth φ (degrees)", ylabel="polar angle θ (degrees)")
        axes[0, 0].set(ylim=(180, 0), title="as seen from the source")
    return figure


def _losses(run: Resolution) -> Figure:
    return losses_figure(run.losses, "keV" if run.is_in_kev else "counts")


def resolution_figures(run: Resolution) -> dict[str, Figure]:
    """Draw the plots for which `run` has data, by file name."""
    figures = {
        "spectrum.png": (_spectrum, run.whole.counts[1]),
        "losses.png": (_losses, any(row["lost"] for row in loss_figures(run.losses))),
        "doppler.png": (_doppler, run.line and run.emitter.beta),
        "compton-imaging.png": (_imaging, run.whole.angles.any()),
        "hit-map.png": (_crystal_map, run.drawn["crystal"]),
        "array-map.png": (_array_map, run.whole.counts[1] and len(run.crystals) > 1),
    }
    return {name: draw(run) for name, (draw, has_data) in figures.items() if has_data}
