"""The parameters of a read-out and of its energies, as a calibration or a basis stores them."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array


class Response(NamedTuple):
    """What the electronics do to ideal signals. Arrays are (channels,) unless said otherwise.

    Crosstalk turns the signals x into x + proportional @ x + differential_ns @ dx/dt. Each channel
    then passes its own preamplifier, delay and gain. The preamplifier is one pole, followed by a
    filter of any shape, whose step response is a perfect step plus `step_shape`.
    """

    gain: Array
    delay_ns: Array
    rise_ns: Array
    basis_rise_ns: float  # the pole that the basis already holds, and `rise_ns` replaces
    decay_per_us: Array  # 1 / the decay's time constant
    proportional: Array  # (victims, sources)
    differential_ns: Array  # (victims, sources)
    dead: Array  # whether the channel is left out
    noise: Array  # rms in counts; 0 if unknown
    noise_correlation: Array  # (NOISE_LAGS,) between samples 1, 2, ... apart
    step_shape: Array  # (channels, SHAPE_LAGS) at the basis's sample period
    shared_noise: Array  # (channels, channels) the correlation between different channels


class Readout(NamedTuple):
    """A response, with what else the fit must know of the recorded traces."""

    response: Response
    polarity: float = 1.0  # of the segments, relative to the core
    baseline_samples: float = np.inf  # that a typical event has before its pulse
    position_sigma_mm: float = 0.0  # that a response fitted to few traces leaves, on each axis


class EnergyScale(NamedTuple):
    """How a crystal's measured energies differ from the true ones, as a source's lines showed.

    A hit of energy E gives each channel the reading gain x E x (own + excess). `own` is 1 for the
    core and the hit segment, and 0 for the rest. `excess` holds trapping and crosstalk.
    """

    gain: Array  # (channels,) of the digitiser's energies; NaN if the run had none
    offset_kev: float  # of the digitiser's core energy
    trace_gain: float  # the gain of the energy that is fitted to the traces
    traces_in_kev: bool  # whether the run said what a count is, or `trace_gain` is counts per keV
    centres_mm: Array  # (segments, 3)
    excess: Array  # (hit segments, channels, terms) a cubic in the hit's offset from the centre
