"""The power of the image charges, against a plain twin and against a pulser."""

import numpy as np
import pytest
import toy

from psatool import Options
from psatool.core.recording import Recording
from psatool.decomposition.locator import Locator
from psatool.kernels.preprocess.images import image_shares


def measured(basis, waveforms):
    locator = Locator(basis, Recording(13, waveforms.shape[2], 10.0), Options())
    traces, pulses = locator.preprocess(waveforms)
    return pulses, image_shares(traces, locator.detector, pulses)


@pytest.mark.parametrize("dtype", ["f4", "i2"])
@pytest.mark.parametrize("samples", [53, 131])
def test_it_agrees_with_the_twin(basis, samples, dtype):
    waveforms = (toy.events(toy.anywhere(60), 120.0, -4000, samples=samples) + 900).astype(dtype)
    (pulses, found), layout = measured(basis, waveforms), basis.layout
    assert np.isfinite(found).sum() > 30
    for row in np.flatnonzero(np.isfinite(found)):
        means = layout.image_power[pulses.segments[row, 0]]
        channels = np.argsort(-means, kind="stable")[:4]
        start = min(int(pulses.t0[row]) + layout.lead - 2, samples - 32)
        power = 32 * (waveforms[row, channels, start : start + 32] / pulses.energy[row]).var(axis=1)
        noise = (124 - 4 * 248**0.5) * pulses.noise[row] ** 2
        expected = (power.sum() - noise) / (layout.window * means[channels].sum())
        assert found[row] == pytest.approx(expected, rel=1e-3, abs=1e-5)


def test_a_pulse_without_image_charges_stands_out(basis):
    points = toy.anywhere(60)
    real, noise = toy.pulses(points, 100.0, 80), toy.events(points, 0, 0, 3, samples=80)
    bare = real * (np.abs(real[:, :, -1:]) > 0.5)
    of_real, of_bare = (measured(basis, 8000 * pulses + noise)[1] for pulses in (real, bare))
    assert of_real.min() > 0.003 > of_bare.max()
