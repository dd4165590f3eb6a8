"""Build a labelled library, and take the trigger's jitter out of its rows if they were measured."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from psatool.basis.library import Library, checked_library
from psatool.core.arrays import Array, median_and_sigma
from psatool.core.findings import Finding, rounded, spans, warn
from psatool.core.options import Options
from psatool.core.recording import MEAN_ROWS
from psatool.kernels.timing.interpolate import move_back
from psatool.timing import edges
from psatool.timing.corrector import Corrector
from psatool.timing.references import scaled

_LEAST_NOISE = 1e-4  # of a row's range, on its first samples; a computed row has less
_FIRST_SAMPLES = 5
_JITTER = 2.5  # times the uncertainty of their shifts; rows that spread by less are left alone
# Aligned rows' steepest points keep at most this share of their variance, plus that of rounding to
# whole samples.
_SHAPES_SHARE, _ROUNDING = 0.4, 1 / 4


def build_library(
    waveforms: Array,
    labels: Mapping[str, Any],
    sample_period_ns: float,
    *,
    baseline_subtracted: bool = False,
) -> Library:
    """Make a library of any detector's pulses, simulated or measured, for `locate` and `correct`.

    Measured pulses whose times differ are aligned on their mean pulse, with a warning that says so.

    Parameters
    ----------
    waveforms : array (rows, channels, samples) or (rows, samples)
        The reference pulses, of any shape, sign and scale.
    labels : dict
        For each label's name, a number or a text for every row.
    sample_period_ns : float
        The time between samples.
    baseline_subtracted : bool
        Whether the baselines are exactly zero.

    Returns
    -------
    Library
        It can be used wherever a basis is, and stored with `save_basis`.
    """
    library = checked_library(waveforms, labels, sample_period_ns, baseline_subtracted)
    pulses, recording = library.waveforms, library.recording
    starts = scaled(edges.probes_of(pulses), False)[0][:, :, :_FIRST_SAMPLES]
    if not np.median(np.abs(np.diff(starts, 3)).mean(axis=(1, 2))) > _LEAST_NOISE:
        return library  # computed pulses start when their author meant them to
    chosen = edges.probes_of(np.arange(len(pulses)), MEAN_ROWS)
    some = pulses[chosen]
    found = Corrector(recording, recording, Options(), some, None).measure(pulses)
    shifts, is_timed = found["shift_ns"], np.isfinite(found["shift_ns"])
    spread = median_and_sigma(shifts)[1]
    if not spread > _JITTER * median_and_sigma(found["shift_sigma_ns"])[0]:
        return library
    shifts -= np.nanmean(shifts)
    # Jitter moves a whole pulse. If the steepest points stay, the rows were aligned on those.
    unit = scaled(some, False)[0]
    width = max(round(edges.time_scale(edges.probes_of(unit))), 1)
    peaks = edges.first_peaks(edges.edge_sizes(unit, width), width)
    dither = np.random.default_rng(0).random(
        len(peaks)
    )  # or the quartiles of whole numbers would jump
    before, after = (
        median_and_sigma(peaks + dither - moves)[1]
        for moves in (0, shifts[chosen] / sample_period_ns)
    )
    if not after**2 < _SHAPES_SHARE * before**2 + _ROUNDING:
        return library
    problem = f"the times of the library's pulses spread by {rounded(spread, 3)} ns"
    findings = [Finding("library-jitter", f"{problem}, so they were aligned", mended=True)]
    if not is_timed.all():
        rows = np.flatnonzero(~is_timed)
        listed = spans(rows[:10]) + f" and {len(rows) - 10:,} more" * (len(rows) > 10)
        problem = f"the rows {listed} could not be aligned, and keep their jitter"
        advice = "remove them if they are clipped, piled up or empty"
        findings.append(Finding("library-jitter", problem, advice=advice))
    warn(findings)
    aligned = move_back(pulses, np.where(is_timed, shifts, 0) / sample_period_ns)
    return replace(library, waveforms=aligned)
