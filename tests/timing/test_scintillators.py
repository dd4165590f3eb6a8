"""Libraries whose labels differ in the tail, and measured ones, whose rows scatter."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from psatool import Options, build_library, locate
from psatool.core.recording import Recording
from psatool.timing.library.matching import Matcher
from psatool.timing.library.whitening import Whitener
from psatool.timing.noise import baseline_noise

PERIOD, START = 4.0, 40
SLOW_SHARES = np.array([0.14, 0.27])


def light(slow_share, start, samples, decays=(2.0, 30.0)):
    """The share of a pulse's light in each sample. Times are in samples."""
    t = np.maximum(np.arange(samples + 1) - np.reshape(start, (-1, 1)), 0)
    fast, slow = (np.diff(-np.exp(-t / decay)) for decay in decays)
    return fast + slow_share[:, None] * (slow - fast)


def measured(slow_share, rng, photons=(120, 4000)):
    """Negative pulses on a baseline, with photon statistics and coloured noise."""
    count = len(slow_share)
    heights = np.exp(rng.uniform(*np.log(photons), (count, 1)))
    counted = rng.poisson(heights * light(slow_share, rng.normal(START, 0.5, count), 200))
    noise = lfilter([1], [1, -0.6], rng.normal(0, 2, counted.shape))
    return 3000 - gaussian_filter1d(10.0 * counted, 1) + noise


def compared(library, waveforms):
    """Each event's class, and whether it is unlike the library, whatever its timing may find."""
    traces = waveforms[:, None].astype("f4")
    matcher = Matcher(library, Recording(1, traces.shape[2], PERIOD, False), Options(), traces)
    match = matcher._compare(traces)
    return library.classes()[match.row], match.is_unlike


def best_cut(waveforms, kinds):
    """The share that the best cut on tail over total gets right."""
    baselines = waveforms[:, : START - 5].mean(axis=1, keepdims=True)
    charge = np.cumsum(baselines - waveforms[:, START - 5 :], axis=1)
    best = 0
    for tail, end in np.ndindex(8, 5):
        order = np.argsort(-charge[:, 8 + 2 * tail] / charge[:, 40 + 25 * end])
        best = max(best, np.max(np.cumsum(1 - 2 * kinds[order])) + kinds.sum())
    return best / len(kinds)


@pytest.mark.parametrize(("samples", "starts"), [(3000, (300, 303)), (1500, (100, 700))])
def test_labels_that_differ_only_in_a_long_tail(samples, starts):
    def pulses(kinds, start, samples):
        return gaussian_filter1d(light(0.3 + 0.2 * kinds, start, samples, (80, 400)), 2) * 15_000

    rng = np.random.default_rng(0)
    library = build_library(pulses(np.arange(2), [200, 200], 2500), {"kind": [0, 1]}, PERIOD)
    kinds, start = rng.integers(2, size=200), rng.uniform(*starts, 200)
    events = locate(rng.normal(500 + pulses(kinds, start, samples), 3), library, PERIOD).events
    assert np.mean(events["kind"] == kinds) > 0.99


def test_labels_that_differ_only_in_late_ringing():
    t, kinds = np.arange(1200) - 100.0, np.arange(100) % 2
    ringing = np.sin(t / np.array([[2.0], [2.3]])) * np.exp(-(((t - 700) / 100) ** 2))
    pulses = 1000 * np.tanh(t / 4) + 60 * ringing
    waveforms = np.random.default_rng(0).normal(pulses[kinds], 20)
    classes, _ = compared(build_library(pulses, {"kind": [0, 1]}, PERIOD), waveforms)
    assert (classes == kinds).all()


@pytest.mark.parametrize("rows", [0, 60, 1000])
def test_photon_statistics_do_as_well_as_the_best_cut(rows):
    rng = np.random.default_rng(0)
    kinds, own = rng.integers(2, size=1500), np.arange(rows or 2) % 2
    computed = -gaussian_filter1d(light(SLOW_SHARES, START, 200), 1)
    pulses = measured(SLOW_SHARES[own], rng) if rows else computed
    waveforms = measured(SLOW_SHARES[kinds], rng)
    classes, is_unlike = compared(build_library(pulses, {"kind": own}, PERIOD), waveforms)
    assert np.mean(classes == kinds) > best_cut(waveforms, kinds) - (0.003 if rows else 0.008)
    assert is_unlike.mean() < 0.01


def test_a_third_particle_is_unlike_a_measured_library():
    rng, own = np.random.default_rng(0), np.arange(200) % 2
    library = build_library(measured(SLOW_SHARES[own], rng), {"kind": own}, PERIOD)
    shares = np.r_[np.full(50, 0.65), np.tile(SLOW_SHARES[own], 2)]
    _, is_unlike = compared(library, measured(shares, rng, photons=(1500, 4000)))
    assert is_unlike[:50].mean() > 0.9 and is_unlike[50:].mean() < 0.01


def test_labels_whose_means_are_alike_use_the_nearest_row():
    rng, shares = np.random.default_rng(0), np.array([0.05, 0.3, 0.55])
    own, kinds = np.arange(150) % 3, np.arange(300) % 3
    pulses, waveforms = (measured(shares[k], rng, photons=(2000, 4000)) for k in (own, kinds))
    classes, _ = compared(build_library(pulses, {"is_middle": own == 1}, PERIOD), waveforms)
    assert np.mean(classes == (kinds == 1)) > 0.97


def test_coloured_noise_is_measured_and_whitened_in_wide_bins():
    rng, bounds = np.random.default_rng(0), np.r_[0:20, 22, 26, 34, 50, 100]
    noise = lfilter([1], [1, -0.6], rng.normal(0, 4, (4000, 1, 150)))[..., 50:]
    found = baseline_noise(noise + rng.normal(0, 500, (4000, 1, 1)), np.full(4000, 100))
    autocovariance = found.variance * found.autocorrelation(100)
    np.testing.assert_allclose(autocovariance, 25 * 0.6 ** np.arange(100), atol=1.2)
    bins, rms = Whitener(bounds, autocovariance / autocovariance[0], True)(noise.astype("f4"))
    variances = np.linalg.eigvalsh(np.cov(bins[:, 0].T * rms / 5))
    assert variances.min() > 0.5 and variances.max() < 1.3
    assert not len(baseline_noise(rng.normal(0, 4, (500, 1, 12)), np.full(500, 12)).predictor)
