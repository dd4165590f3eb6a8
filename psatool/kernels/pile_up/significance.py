"""How significant the signs of a second pulse are, given the noise and the basis's error.

The errors of a basis mimic a second pulse far more often than noise does. Every χ² is therefore
divided by an *error scale*, and a gap between two times counts only as far as it exceeds their
systematic error. A *significance* is 1 where an event is taken for a pile-up.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.pile_up.trigger import Trigger, distance_from_trigger
from psatool.kernels.preprocess.pulses import Pulses
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.search.found import CHARGE, DELAY_CHI2, SEGMENT, SHIFT_CHI2, Found

# The error scale is `UsualRun.noise_scale` plus three terms.
_BY_SIGNAL = 6e-6  # times (charge / noise)², for hits that the fit does not resolve
_BY_SPLINE = 30.0  # times the χ² per sample that interpolating the basis is expected to leave
_SPLINE_KNEE = 1.0  # from which that counts only by its root, since the fit absorbs most of it
_BY_MISMATCH = 28.0  # times `UsualRun.mismatch` x (charge / noise)²
_THROUGH_CORE = 0.15  # the share of the first two that reaches a segment far from the hits
_OFF_TRIGGER = 5.5  # by which a fit that misses the trigger's time multiplies all signs, plus 1

# The test of the fit's residual, in z² over the error scale.
_SUSPECT = 4.8  # from which a second fit is tried
_DELAY_WEIGHT = 0.45  # of a delayed pulse in that, beside a segment's own shift
_FAILING_SHIFT = 83.0  # at which the significance is 1
_FAILING_DELAY = 35.0
_EXCESS_PER_SCALE = 1750.0  # χ² of the fit's misfit that adds 1 to the error scale
_SUSPECT_MISFIT = 0.4  # times `misfit_limit`, from which a second fit is tried too

# The core's χ², over (charge / noise)², at which the significance is 1; and the factor on
# `UsualRun.mismatch` that is added to that.
_FAILING_CORE, _CORE_BY_MISMATCH = 0.02, 2000.0

# A fit with two times. Their gap is in units of the basis's usual rise.
_FAILING_GAIN = 3.2  # the z² of the gap at which the significance is 1
_GAP_ERROR = 0.036  # its systematic error, as a σ; the next three are added in quadrature
_GAP_BY_IMAGES = 0.23  # times the image charges on a segment, over its own charge
_GAP_BY_MISMATCH = 3.3  # times the root of `UsualRun.mismatch`
_GAP_BY_MISFIT = 1e-3  # times the root of the χ² that the fit leaves unexplained

# A fit explains a trace if its χ² is within so many σ of the noise's, plus a share of the squared
# charge for the basis's error: this one, and so many times `UsualRun.mismatch`.
_NOISE_SIGMAS = 4.5
_BASIS_ERROR = 0.009
_LIMIT_BY_MISMATCH = 300.0


class UsualRun(NamedTuple):
    """What a run's events without pile-up are like."""

    noise: float  # the rms of a whitened sample, in counts
    plain_noise: float  # the same before whitening
    noise_chi2: float  # the first fit's χ² per sample for noise alone
    mismatch: float  # the share of a signal's power that the basis misses, beyond a good basis
    noise_scale: float  # the noise's power in signals as smooth as pulses, over that of white noise
    trigger: Trigger
    couplings: Array  # (segments, channels) a hit's image power, over the most on any segment


class Fit(NamedTuple):
    """Some events, each fitted as one pulse."""

    pulses: Pulses
    found: Found


@inline
def _spline_error(spline_chi2: float) -> float:
    return spline_chi2 / np.sqrt(1 + spline_chi2 / _SPLINE_KNEE)


@helper
def error_scale(run: UsualRun, fit: Fit, row: int, rank: int) -> float:
    """The factor by which χ² overstates the signs of a second pulse in one of an event's segments.
    The basis's errors count as far as the event's charge lies in that segment or next to it."""
    segments, charges, near, squares = fit.pulses.segments[row], fit.pulses.charges[row], 0.0, 1e-9
    for other in range(fit.pulses.n_segments[row]):
        coupling = 1.0 if other == rank else run.couplings[segments[other], segments[rank]]
        near += charges[other] ** 2 * min(coupling + _THROUGH_CORE, 1.0)
        squares += charges[other] ** 2
    signal = (fit.pulses.energy[row] / run.noise) ** 2
    local = _BY_SIGNAL * signal + _BY_SPLINE * _spline_error(fit.found.spline_chi2[row])
    return run.noise_scale + local * near / squares + _BY_MISMATCH * run.mismatch * signal


@inline
def trigger_factor(run: UsualRun, charge: float, time: float) -> float:
    """The factor on the signs of a second pulse if one pulse is fitted at this time. A large second
    pulse draws that time away from the trigger's."""
    return 1 + _OFF_TRIGGER * min(distance_from_trigger(run.trigger, charge, time) ** 2, 1.0)


@inline
def misfit_limit(run: UsualRun, samples: float, charge: float) -> float:
    """The largest χ², less its number of samples, of a fit that explains a trace."""
    by_signal = (_BASIS_ERROR + _LIMIT_BY_MISMATCH * run.mismatch) * (charge / run.noise) ** 2
    return _NOISE_SIGMAS * np.sqrt(2 * samples) + by_signal


@helper
def suspicion(run: UsualRun, fit: Fit, row: int, rank: int) -> float:
    """The signs of a second pulse in one of an event's segments: 1 where they are worth a fit."""
    tests = fit.found.tests[row, rank]
    chi2 = tests[SHIFT_CHI2] + _DELAY_WEIGHT * tests[DELAY_CHI2]
    return chi2 / (_SUSPECT * error_scale(run, fit, row, rank))


@helper
def residual_significance(run: UsualRun, fit: Fit, row: int, misfit: float) -> float:
    """The significance of an event's `Found.tests`. `misfit` is its χ² less its samples."""
    largest = 0.0
    for rank in range(fit.pulses.n_segments[row]):
        tests = fit.found.tests[row, rank]
        signs = tests[SHIFT_CHI2] / _FAILING_SHIFT + tests[DELAY_CHI2] / _FAILING_DELAY
        scale = error_scale(run, fit, row, rank) + max(misfit, 0.0) / _EXCESS_PER_SCALE
        largest = max(largest, signs / scale)
    return largest


@inline
def core_significance(run: UsualRun, chi2: float, samples: int, charge: float) -> float:
    """The significance of the core's `chi2` in a fit of one pulse. Two pulses in one segment give
    the core a step that no hits explain, whereas the basis errs mostly in the segments."""
    excess = chi2 - samples * run.noise_scale - _NOISE_SIGMAS * np.sqrt(2 * samples)
    share = _FAILING_CORE + _CORE_BY_MISMATCH * run.mismatch
    return excess / (share * (charge / run.noise) ** 2 + samples * run.noise_scale)


@helper
def gap_significance(
    run: UsualRun,
    gap: float,
    gain: float,
    misfit: float,
    scale: float,
    charge: float,
    images: float,
) -> float:
    """The significance of a `gap` between one segment's time and the others', in usual rises.

    It has lowered χ² by `gain`, and left this `misfit`. The segment has this error `scale` and
    this `charge`, and `images` is the rms of the others' image charges on it.
    """
    scale += (images / run.noise) ** 2
    variance = _GAP_ERROR**2 + (_GAP_BY_IMAGES * images / charge) ** 2
    variance += _GAP_BY_MISMATCH**2 * run.mismatch + _GAP_BY_MISFIT**2 * max(misfit, 0.0)
    return 1 / (scale / max(gain, 1e-9) + variance / max(gap * gap, 1e-9)) / _FAILING_GAIN


@inline
def _misses_late_charge(pulses: Pulses, found: Found, row: int) -> bool:
    """Whether a segment's hits hold under half of its net charge, which is measured later. The core
    hardly shows the start of a pulse far from it."""
    for rank in range(pulses.n_segments[row]):
        fitted = 0.0
        for hit in range(found.first_hit[row], found.first_hit[row] + found.n_hits[row]):
            is_there = found.hits[hit, SEGMENT] == pulses.segments[row, rank]
            fitted += found.hits[hit, CHARGE] if is_there else 0.0
        if 2 * fitted < pulses.charges[row, rank]:
            return True
    return False


@kernel
def mark_suspects(fit: Fit, run: UsualRun, out: Array) -> None:
    """Set the mask `out` for the fitted events whose residual may hold a second pulse."""
    fit, run = by_pointer(fit), by_pointer(run)
    pulses, found = fit.pulses, fit.found
    for row in range(len(out)):
        if pulses.status[row] != Status.GOOD.value:
            continue
        charge, freedom, largest = np.float64(pulses.energy[row]), found.freedom[row], 0.0
        for rank in range(pulses.n_segments[row]):
            largest = max(largest, suspicion(run, fit, row, rank))
        largest *= trigger_factor(run, charge, np.float64(found.shift[row]))
        excess = found.chi2[row] / run.noise_chi2 - 1 - _spline_error(found.spline_chi2[row])
        fits_badly = excess * freedom > _SUSPECT_MISFIT * misfit_limit(run, freedom, charge)
        out[row] |= largest > 1 or fits_badly or _misses_late_charge(pulses, found, row)
