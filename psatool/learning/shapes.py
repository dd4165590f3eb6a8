"""The shapes in which a channel's step response may differ from a one-pole preamplifier's.

No circuit is assumed. The difference is a Gaussian process in time: largest and quickest just after
the step, where further poles, overshoot and ringing act, and smaller and slower in the tail. Its
leading eigenfunctions are the modes that are fitted, less whatever a change of the delay or of the
pole would imitate. Those two therefore keep their meaning: they describe the nearest single pole.
"""

import numpy as np

from psatool.core.arrays import Array
from psatool.core.filters import accurate_derivatives
from psatool.electronics.response import SHAPE_LAGS, shape_filters, single_pole

SHARED_MODES = 18  # are fitted for all channels together
CHANNEL_MODES = 5  # the first of those, which each channel has its own weights for
_SIZE, _TAIL_SIZE = 0.1, 0.008  # the prior's σ as a share of the step: at the step, and later
_FADING = 7.0  # samples in which the first of these falls by 1/e
_SMOOTHNESS = 1.6, 0.09  # the correlation time in samples at the step, and its growth per sample
_EDGES = 4.0, 14.0  # samples over which the prior fades in, and out
_TYPICAL_POLE, _TYPICAL_DRIFT = 4.0, 6  # samples: of the pulses on which that imitation is judged


def _eigenfunctions() -> Array:
    after = SHAPE_LAGS.clip(min=0)
    fade_in = ((SHAPE_LAGS - SHAPE_LAGS[0] + 1) / (_EDGES[0] + 1)).clip(max=1) ** 2
    fade_out = np.sin(np.pi / 2 * ((SHAPE_LAGS[-1] + 1 - SHAPE_LAGS) / _EDGES[1]).clip(max=1)) ** 2
    size = (_SIZE * np.exp(-after / _FADING) + _TAIL_SIZE) * fade_in * fade_out
    warped = np.cumsum(1 / (_SMOOTHNESS[0] + _SMOOTHNESS[1] * after))
    covariance = np.outer(size, size) * np.exp(-0.5 * (warped - warped[:, None]) ** 2)
    variances, vectors = np.linalg.eigh(covariance)
    modes = (vectors * np.sqrt(variances.clip(min=0))).T[::-1][:SHARED_MODES]
    return modes * np.sign(modes[np.arange(len(modes)), np.abs(modes).argmax(axis=1)])[:, None]


def _without_delay_and_rise(modes: Array) -> Array:
    samples = 2 * len(SHAPE_LAGS)
    start = samples // 4
    pole = single_pole(samples, 1 / _TYPICAL_POLE)
    slope = accurate_derivatives(samples)[0] @ (np.arange(samples) >= start)
    changes = np.array([slope, pole @ slope])[:, start + SHAPE_LAGS]
    current = (np.arange(samples) - start) // _TYPICAL_DRIFT == 0
    pulse = pole @ np.cumsum(current)
    effects = [shape_filters(shapes, samples) @ pulse for shapes in (changes, modes)]
    return modes - np.linalg.lstsq(effects[0].T, effects[1].T, rcond=None)[0].T @ changes


MODES = _without_delay_and_rise(_eigenfunctions())
"""(SHARED_MODES, lags), each scaled so that its weight has a prior of unit width."""


def weights_of(step_shape: Array) -> Array:
    """The weight of each mode, (channels, SHARED_MODES), in `Response.step_shape`."""
    return step_shape @ np.linalg.pinv(MODES)
