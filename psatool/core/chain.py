"""What is known of a read-out chain. A calibration holds this, and so does a learnt basis."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array


class Response(NamedTuple):
    """Ideal signals x become x + proportional @ x + differential_ns @ dx/dt; each channel then
    passes its own preamplifier, delay and gain. Arrays are (channels,) unless said otherwise."""

    gain: Array
    delay_ns: Array
    rise_ns: Array
    basis_rise_ns: float  # the pole that the basis already holds, and `rise_ns` replaces
    decay_per_us: Array  # 1 / the decay's time constant
    proportional: Array  # (victims, sources)
    differential_ns: Array  # (victims, sources)
    dead: Array
    noise: Array  # rms in counts; 0 if unknown
    noise_correlation: Array  # (NOISE_LAGS,) between samples 1, 2, ... apart


class Readout(NamedTuple):
    response: Response
    polarity: float = 1.0  # of the segments, relative to the core
    baseline_samples: float = np.inf  # that a typical event has before its pulse
