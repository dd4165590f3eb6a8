"""One page on the state of a run."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from psatool.core.arrays import Array
from psatool.core.findings import Finding
from psatool.evaluate.canvas import panels
from psatool.evaluate.learning_plots import draw_density
from psatool.watch.readings import Reading

_MOST_FINDINGS = 5


def _over_time(ax: Any, rows: Array, values: Array, title: str, **style: Any) -> None:
    """`values` are (times, lines)."""
    reach = max(np.ptp(rows) / len(rows), 1) / 2
    edges = np.r_[rows[0] - reach, (rows[1:] + rows[:-1]) / 2, rows[-1] + reach]
    mesh = ax.pcolormesh(edges, np.arange(values.shape[1] + 1) - 0.5, values.T, **style)
    ax.figure.colorbar(mesh, ax=ax, format="{x:g}").minorticks_off()
    ax.set(title=title, xlabel="row of the run")
    ax.grid(False)


def _reach(values: Array, least: float) -> float:
    return float(np.max(np.abs(values[np.isfinite(values)]), initial=least))


def _plain(text: str) -> str:
    return text.replace("$", r"\$").encode(errors="replace").decode()


def _heading(verdict: str, findings: list[Finding]) -> str:
    said = [textwrap.shorten(f"{each.kind}: {each}", 150) for each in findings[:_MOST_FINDINGS]]
    return _plain("\n".join([verdict, *said]))


def crystal_page(name: str, readings: list[Reading], findings: list[Finding]) -> Figure:
    verdict = "needs attention" if findings else "nothing is wrong"
    figure, axes = panels(3, 2, _heading(f"{name}: {verdict}", findings), width=6.5)
    rows, rate, noise, baseline, residual = (
        np.array([getattr(each, field) for each in readings])
        for field in ("row", "rate", "noise", "baseline", "residual")
    )
    drift = baseline - np.ma.median(np.ma.masked_invalid(baseline), axis=0).filled(0)
    usual = float(np.ma.median(np.ma.masked_invalid(noise)) or 1) if np.isfinite(noise).any() else 1
    reach = _reach(drift, 2 * usual)
    _over_time(axes[0, 0], rows, rate, "rate: hits per event", vmin=0)
    _over_time(axes[0, 1], rows, noise, "noise (counts)", vmin=0, vmax=_reach(noise, 2 * usual))
    _over_time(
        axes[1, 0],
        rows,
        drift,
        "baseline less its median (counts)",
        cmap="RdBu_r",
        vmin=-reach,
        vmax=reach,
    )
    _over_time(
        axes[1, 1],
        rows,
        residual,
        "residual before mending (1 = noise)",
        cmap="magma_r",
        vmin=0.9,
        vmax=_reach(residual, 2),
    )
    for ax in axes[:2].flat:
        ax.set_ylabel("channel")
    if len(positions := np.concatenate([each.positions for each in readings])):
        draw_density(axes[2, 0], axes[2, 1], positions, positions)
    axes[2, 0].set_title("hits, from the front")
    axes[2, 1].set_title("hits, from the side")
    return figure


def array_page(
    name: str,
    readings: dict[int | None, list[Reading]],
    lines: list[dict[str, Any]],
    findings: list[Finding],
) -> Figure:
    of_run = [each for each in findings if each.crystal is None][:_MOST_FINDINGS]
    height = 2.2 + 0.16 * len(lines) + 0.2 * len(of_run)
    figure = Figure(figsize=(15, height), layout="constrained")
    troubled = sum(bool(line["findings"]) for line in lines)
    who = f"{'the run itself and ' if of_run else ''}{troubled} of {len(lines)} crystals"
    figure.suptitle(_heading(f"{name}: {who} need attention", of_run))
    if not readings:
        return figure
    axes = figure.subplots(1, 4, sharey=True)
    last = max(each.row for own in readings.values() for each in own)
    times = (np.arange(12) + 0.5) * (last + 1) / 12
    values = np.full((3, len(times), len(lines)), np.nan)
    for k, line in enumerate(lines):
        if own := readings.get(line["crystal_id"]):
            nearest = np.abs(times[:, None] - [each.row for each in own]).argmin(axis=1)
            measured = [(each.lost, each.chi2, np.max(each.noise)) for each in own]
            values[:, :, k] = np.array(measured)[nearest].T
    axes[0].barh(range(len(lines)), [line["events"] for line in lines])
    axes[0].set(title="events sampled", ylabel="crystal")
    labels = [f"{', '.join(line['findings'])}  {line['crystal_id']}" for line in lines]
    axes[0].set_yticks(range(len(lines)), labels, fontsize=8)
    for label, line in zip(axes[0].get_yticklabels(), lines, strict=True):
        label.set_color("firebrick" if line["findings"] else "black")
    _over_time(axes[1], times, values[0], "share lost", cmap="magma_r", norm=Normalize(0, 0.5))
    _over_time(axes[2], times, values[1], "median χ²", cmap="magma_r", norm=LogNorm(0.9, 10))
    _over_time(axes[3], times, values[2], "noisiest channel (counts)", vmin=0)
    axes[0].set_ylim(len(lines) - 0.5, -0.5)
    return figure
