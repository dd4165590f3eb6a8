"""The one-page summary of `psatool check`, for a crystal or for an array."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from psatool.core.arrays import Array
from psatool.core.findings import Finding
from psatool.evaluate.canvas import draw_density, panels
from psatool.quality.readings import Reading

_MOST_FINDINGS, _TITLE_WIDTH = 5, 130


def _over_time(ax: Any, rows: Array, values: Array, title: str, **style: Any) -> None:
    """Draw `values` (times, channels or crystals) as a colour map against event number `rows`."""
    reach = max(np.ptp(rows) / max(len(rows) - 1, 1), 1) / 2
    edges = np.r_[rows[0] - reach, (rows[1:] + rows[:-1]) / 2, rows[-1] + reach]
    mesh = ax.pcolormesh(edges, np.arange(values.shape[1] + 1) - 0.5, values.T, **style)
    ax.figure.colorbar(mesh, ax=ax, format="{x:g}").minorticks_off()
    ax.set(title=title, xlabel="event number in the run")


def _colour_limit(values: Array, least: float) -> float:
    return float(np.max(np.abs(values[np.isfinite(values)]), initial=least))


def _heading(verdict: str, findings: list[Finding]) -> str:
    summaries = [
        textwrap.fill(f"{finding.kind}: {finding}", _TITLE_WIDTH, max_lines=3)
        for finding in findings[:_MOST_FINDINGS]
    ]
    text = "\n".join([textwrap.fill(verdict, _TITLE_WIDTH), *summaries])
    return text.replace("$", r"\$").encode(errors="replace").decode()


def crystal_page(name: str, readings: list[Reading], findings: list[Finding]) -> Figure:
    verdict = "nothing needs attention" if findings else "nothing is wrong"
    verdict = "needs attention" if any(f.needs_attention for f in findings) else verdict
    figure, axes = panels(3, 2, _heading(f"{name}: {verdict}", findings), width=6.5)
    rows, rate, noise, baseline, residual = (
        np.array([getattr(reading, field) for reading in readings])
        for field in ("row", "rate", "noise", "baseline", "residual")
    )
    drift = baseline - np.ma.median(np.ma.masked_invalid(baseline), axis=0).filled(0)
    usual = float(np.ma.median(np.ma.masked_invalid(noise)) or 1) if np.isfinite(noise).any() else 1
    reach = _colour_limit(drift, 2 * usual)
    _over_time(axes[0, 0], rows, rate, "rate: hits per event", vmin=0)
    loudest = _colour_limit(noise, 2 * usual)
    _over_time(axes[0, 1], rows, noise, "noise (counts)", vmin=0, vmax=loudest)
    title = "baseline minus its median (counts)"
    _over_time(axes[1, 0], rows, drift, title, cmap="RdBu_r", vmin=-reach, vmax=reach)
    title, highest = "residual before correction (1 = noise)", _colour_limit(residual, 2)
    _over_time(axes[1, 1], rows, residual, title, cmap="magma_r", vmin=0.9, vmax=highest)
    for ax in axes[:2].flat:
        ax.set_ylabel("channel")
    if len(positions := np.concatenate([reading.positions for reading in readings])):
        draw_density(axes[2], positions, positions)
    return figure


def array_page(
    name: str,
    readings: dict[int | None, list[Reading]],
    lines: list[dict[str, Any]],
    findings: list[Finding],
    run_rows: int,
) -> Figure:
    of_run = [finding for finding in findings if finding.crystal is None][:_MOST_FINDINGS]
    urgent = {finding.crystal for finding in findings if finding.needs_attention}
    troubled = len(urgent - {None}) + sum("no-basis" in line["findings"] for line in lines)
    who = f"{'the run itself and ' if None in urgent else ''}{troubled} of {len(lines)} crystals"
    heading = _heading(f"{name}: {who} need attention", of_run)
    height = 2.2 + 0.16 * len(lines) + 0.2 * heading.count("\n")
    figure = Figure(figsize=(15, height), layout="constrained")
    figure.suptitle(heading)
    if not readings:
        return figure
    axes = figure.subplots(1, 4, sharey=True)
    times = (np.arange(12) + 0.5) * run_rows / 12
    values = np.full((3, len(times), len(lines)), np.nan)
    for k, line in enumerate(lines):
        if history := readings.get(line["crystal_id"]):
            nearest = np.abs(times[:, None] - [reading.row for reading in history]).argmin(axis=1)
            measured = [(reading.lost, reading.chi2, np.max(reading.noise)) for reading in history]
            values[:, :, k] = np.array(measured)[nearest].T
    axes[0].barh(range(len(lines)), [line["events"] for line in lines])
    axes[0].set(title="events sampled", ylabel="crystal")
    labels = [
        f"{', '.join(dict.fromkeys(line['findings']))}  {line['crystal_id']}" for line in lines
    ]
    axes[0].set_yticks(range(len(lines)), labels, fontsize=8)
    for label, line in zip(axes[0].get_yticklabels(), lines, strict=True):
        label.set_color("firebrick" if line["findings"] else "black")
    _over_time(axes[1], times, values[0], "fraction of events lost", cmap="magma_r", clim=(0, 0.5))
    _over_time(axes[2], times, values[1], "median χ²", cmap="magma_r", norm=LogNorm(0.9, 10))
    _over_time(axes[3], times, values[2], "noisiest channel (counts)", vmin=0)
    axes[0].set_ylim(len(lines) - 0.5, -0.5)
    return figure
