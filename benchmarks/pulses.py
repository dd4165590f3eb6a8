"""Single pulses of made-up detectors with known shifts, and constant-fraction timing to compare.

Times are in samples, and a pulse starts at 0.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import fftconvolve, lfilter

_FINE = 8  # steps in a sample, in which photons arrive


def decaying(t, rise, fall):
    """A photomultiplier's or a calorimeter's pulse, of height about 1."""
    t = np.maximum(t, 0)
    return (1 - np.exp(-((t / rise) ** 2))) * np.exp(-t / fall) * (1 + 2.5 * rise / fall)


def step(t, rise):
    x = np.clip(t / rise, 0, 1)
    return x * x * (3 - 2 * x)


def germanium(rng, t, rise):
    """Charge pulses of a coaxial crystal, for `t` (events, samples). The depth of the interaction
    sets how long the holes and the electrons drift."""
    radius = np.sqrt(rng.uniform(0.2**2, 1, (len(t), 1)))
    path = np.maximum(t, 0) * 0.8 / rise
    charge = np.log(np.minimum(radius + path, 1) / np.maximum(radius - path, 0.2)) / np.log(5)
    pole = np.exp(-12 / rise)
    return lfilter([1 - pole], [1, -pole], charge)


def scintillation(rng, starts, samples, photons, rise, fall):
    """Pulses of so many `photons` (events,), which start at the samples `starts`. Their mean height
    is 1, whatever the number."""
    counts = rng.poisson(photons)
    rows = np.repeat(np.arange(len(starts)), counts)
    times = starts[rows] + rng.exponential(rise / 3, len(rows)) + rng.exponential(fall, len(rows))
    places = np.minimum(np.rint(times * _FINE).astype(int), samples * _FINE)
    width = samples * _FINE + 1
    light = np.bincount(rows * width + places, rng.gamma(6, 1 / 6, len(rows)), len(starts) * width)
    t = np.arange(int(5 * _FINE * rise)) / (_FINE * rise / 2)
    pulses = fftconvolve(light.reshape(-1, width), [t * t * np.exp(-2 * t)], axes=1)
    pulses = pulses[:, : samples * _FINE : _FINE] / photons[:, None]
    return pulses / pulses.mean(axis=0).max()


def noise_of(rng, kind, shape):
    """Noise whose white part has an rms of 1."""
    white, t = rng.normal(0, 1, shape), np.arange(shape[1])
    phases = rng.uniform(0, 2 * np.pi, (shape[0], 1))
    if kind == "tone":
        return white + rng.uniform(3, 12) * np.sin(rng.uniform(0.15, 2.5) * t + phases)
    if kind == "hum":
        return white + rng.uniform(3, 12) * np.sin(rng.uniform(0.002, 0.02) * t + phases)
    if kind == "slow":
        longer = rng.normal(0, 0.6, (shape[0], shape[1] + 200))
        return white + lfilter([1], [1, -0.97], longer)[:, 200:]
    if kind == "smooth":
        longer = rng.normal(0, 1, (shape[0], shape[1] + 20))
        return lfilter([0.4, 0.4], [1, -0.6], longer)[:, 20:]
    return white


def crossing(waveforms, fraction, baseline, smoothing=1):
    """The time at which each positive pulse last rises through a `fraction` of its height, before
    it reaches half of it. The first `baseline` samples give its zero."""
    traces = waveforms.astype(float)
    traces -= traces[:, :baseline].mean(axis=1, keepdims=True)
    traces = uniform_filter1d(traces, smoothing, axis=1)
    heights, t = traces.max(axis=1, keepdims=True), np.arange(traces.shape[1])
    half = (traces >= heights / 2).argmax(axis=1)
    last = (t * ((traces < fraction * heights) & (t < half[:, None]))).max(axis=1)
    below, above = (traces[np.arange(len(traces)), last + k] for k in (0, 1))
    with np.errstate(all="ignore"):
        return last + (fraction * heights[:, 0] - below) / (above - below)


def spread(errors):
    """The size that 68% of the errors stay within, about their median. NaN counts as large."""
    sizes = np.nan_to_num(np.abs(errors - np.nanmedian(errors)), nan=np.finfo(float).max)
    return float(np.quantile(sizes, 0.68))


def best_crossing(waveforms, shifts, baseline):
    """The least `spread` that a constant-fraction timing reaches, when tuned on the true shifts."""
    return min(
        spread(crossing(waveforms, fraction, baseline, smoothing) - shifts)
        for fraction in (0.05, 0.1, 0.2, 0.3, 0.5)
        for smoothing in (1, 3, 9)
    )
