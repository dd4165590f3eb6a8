"""The channels' means and variances around each pulse, against plain NumPy."""

import numpy as np
import pytest

from psatool.core.chain import Readout
from psatool.core.recording import Recording
from psatool.electronics.readout import detector_for
from psatool.electronics.response import ideal_response
from psatool.electronics.tails import Tails
from psatool.kernels.preprocess.moments import moments_of


def plain_moments(event, detector, factors):
    window, channels = event.astype(float), len(event)
    if (last := event.shape[1] - detector.window) >= 8:
        size = np.linalg.norm((window - window[:, :1]) * detector.gain[:, None], axis=0)
        start = np.argmax(size > size.max() / 2) - detector.lead - detector.rise // 2 - 2
        window = window[:, np.clip(start, 0, last) :][:, : detector.window]
    if not detector.zero_baseline:
        levels = window[:, :6].mean(axis=1)
        slopes = detector.tail_decay[:channels] * (detector.rest[:channels] - levels)
        slopes *= np.ptp(window, axis=1) > 0
        window = window - levels[:, None] - np.outer(slopes, np.arange(window.shape[1]) - 2.5)
    window = window * factors[:, None] if np.isfinite(window).all() else np.zeros_like(window)
    end = window[:, -8:]
    return window.sum(1), window.var(1), end.mean(1), end.var(1), window[:, :8].var(1)


@pytest.mark.parametrize("samples", [16, 41, 130])
@pytest.mark.parametrize(("dtype", "on_zero"), [("i2", False), ("f4", False), ("f4", True)])
def test_moments_match_plain_numpy(basis, samples, dtype, on_zero):
    rng, channels = np.random.default_rng(0), basis.channels
    rise = (np.arange(samples) - rng.uniform(0, samples, (40, 1, 1))).clip(0, 10)
    waveforms = rise * rng.normal(0, 30, (40, channels, 1)) + 500 * (not on_zero)
    waveforms = (waveforms + rng.normal(0, 3, waveforms.shape)).astype(dtype)
    waveforms[:, 2] = 77  # switched off
    if dtype == "f4":
        waveforms[0, 1, 5] = np.nan
    readout = Readout(ideal_response(channels, rng.uniform(0.8, 1.2, channels)))
    tails = Tails(np.full(channels, 100.0), np.full(channels, 2e-4))
    recording = Recording(channels, samples, 10.0, on_zero)
    detector = detector_for(basis.layout, recording, readout, None, tails)
    expected = [plain_moments(event, detector, -detector.gain) for event in waveforms]
    found = np.stack(moments_of(waveforms, detector, -detector.gain), axis=1)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=0.05)
