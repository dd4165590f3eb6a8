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

# The error scale is `Run.noise_scale` plus three terms.
_BY_SIGNAL = 6e-6  # times (charge / noise)², for hits that the fit does not resolve
_BY_SPLINE = 17.0  # times the χ² per sample that interpolating the basis is expected to leave
_SPLINE_KNEE = 1.0  # from which that counts only by its root, since the fit absorbs most of it
_BY_MISMATCH = 28.0  # times `Run.mismatch` x (charge / noise)²
_OFF_TRIGGER = 5.5  # by which a fit that misses the trigger's time multiplies all signs, plus 1

# The test of the fit's residual, in z² over the error scale.
_SUSPECT = 4.2  # from which a second fit is tried
_DELAY_WEIGHT = 0.45  # of a delayed pulse in that, beside a segment's own shift
_FAILING_SHIFT = 83.0  # at which the significance is 1
_FAILING_DELAY = 35.0
_EXCESS_PER_SCALE = 1750.0  # χ² of the fit's misfit that adds 1 to the error scale
_SUSPECT_MISFIT = 0.4  # times `misfit_limit`, from which a second fit is tried too
_SUSPECT_BY_SPLINE = 1.0  # added, times the χ² that interpolating the basis is expected to leave

# A fit with two times. Their gap is in units of the basis's usual rise.
_FAILING_GAIN = 3.2  # the z² of the gap at which the significance is 1
_GAP_ERROR = 0.036  # its systematic error, as a σ; the next three are added in quadrature
_GAP_BY_IMAGES = 0.23  # times the image charges on a segment, over its own charge
_GAP_BY_MISMATCH = 3.3  # times the root of `Run.mismatch`
_GAP_BY_MISFIT = 7e-4  # times the root of the χ² that the fit leaves unexplained

# A fit explains a trace if its χ² is within so many σ of the noise's, plus a share of the squared
# charge for the basis's error: this one, and so many times `Run.mismatch`.
_NOISE_SIGMAS = 4.5
_BASIS_ERROR = 0.009
_LIMIT_BY_MISMATCH = 300.0


class Run(NamedTuple):
    """What a run's events without pile-up are like."""

    noise: float  # the rms of a whitened sample, in counts
    plain_noise: float  # the same before whitening
    noise_chi2: float  # the first fit's χ² per sample for noise alone
    mismatch: float  # the share of a signal's power that the basis misses, beyond a good basis
    noise_scale: float  # the noise's power in signals as smooth as pulses, over that of white noise
    trigger: Trigger


@inline
def _spline_error(spline_chi2: float) -> float:
    return spline_chi2 / np.sqrt(1 + spline_chi2 / _SPLINE_KNEE)


@inline
def error_scale(run: Run, charge: float, spline_chi2: float) -> float:
    """The factor by which χ² overstates the signs of a second pulse in an event of this charge."""
    by_signal = (_BY_SIGNAL + _BY_MISMATCH * run.mismatch) * (charge / run.noise) ** 2
    return run.noise_scale + by_signal + _BY_SPLINE * _spline_error(spline_chi2)


@inline
def trigger_factor(run: Run, charge: float, time: float) -> float:
    """The factor on the signs of a second pulse if one pulse is fitted at this time. A large second
    pulse draws that time away from the trigger's."""
    return 1 + _OFF_TRIGGER * min(distance_from_trigger(run.trigger, charge, time) ** 2, 1.0)


@inline
def misfit_limit(run: Run, samples: float, charge: float) -> float:
    """The largest χ², less its number of samples, of a fit that explains a trace."""
    by_signal = (_BASIS_ERROR + _LIMIT_BY_MISMATCH * run.mismatch) * (charge / run.noise) ** 2
    return _NOISE_SIGMAS * np.sqrt(2 * samples) + by_signal


@inline
def suspicion(tests: Array, rank: int) -> float:
    """One segment's signs of a second pulse, from an event's `Found.tests`. Over the error scale,
    it is 1 where a second fit is worth its time."""
    return (tests[rank, SHIFT_CHI2] + _DELAY_WEIGHT * tests[rank, DELAY_CHI2]) / _SUSPECT


@helper
def residual_significance(tests: Array, count: int, scale: float, misfit: float) -> float:
    """The significance of an event's `Found.tests` in its `count` hit segments. `scale` is its
    error scale, and `misfit` its χ² less the number of samples."""
    largest = 0.0
    for rank in range(count):
        shifted = tests[rank, SHIFT_CHI2] / _FAILING_SHIFT
        largest = max(largest, shifted + tests[rank, DELAY_CHI2] / _FAILING_DELAY)
    return largest / (scale + max(misfit, 0.0) / _EXCESS_PER_SCALE)


@helper
def gap_significance(
    run: Run, gap: float, gain: float, misfit: float, scale: float, charge: float, images: float
) -> float:
    """The significance of a `gap` between one segment's time and the others', in usual rises.

    It has lowered χ² by `gain`, and left this `misfit`. `scale` is the event's error scale. The
    segment has this `charge`, and `images` is the rms of the others' image charges on it.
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
def mark_suspects(pulses: Pulses, found: Found, run: Run, out: Array) -> None:
    """Set the mask `out` for the fitted events whose residual may hold a second pulse."""
    pulses, found, run = by_pointer(pulses), by_pointer(found), by_pointer(run)
    for row in range(len(out)):
        if pulses.status[row] != Status.GOOD.value:
            continue
        charge, largest = np.float64(pulses.energy[row]), 0.0
        for rank in range(pulses.n_segments[row]):
            largest = max(largest, suspicion(found.tests[row], rank))
        excess = (found.chi2[row] / run.noise_chi2 - 1) * found.freedom[row]
        largest *= trigger_factor(run, charge, np.float64(found.shift[row]))
        scale = error_scale(run, charge, found.spline_chi2[row])
        spline = _spline_error(found.spline_chi2[row]) * found.freedom[row]
        limit = _SUSPECT_MISFIT * misfit_limit(run, found.freedom[row], charge)
        out[row] |= largest > scale or excess > limit + _SUSPECT_BY_SPLINE * spline
        out[row] |= _misses_late_charge(pulses, found, row)
