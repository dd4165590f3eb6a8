"""How pulses end, against a plain twin and against what was put in."""

import numpy as np
import pytest
import toy

from psatool import Options
from psatool.core.recording import Recording
from psatool.decomposition.locator import Locator
from psatool.kernels.preprocess.settling import settling_of


def measured(basis, waveforms):
    locator = Locator(basis, Recording(13, waveforms.shape[2], 10.0), Options())
    traces, pulses = locator.preprocess(waveforms)
    return pulses, settling_of(traces, locator.detector, pulses)


def twin(core, t0, window, noise):
    """`core` is one event's trace, less its baseline and over its net charge."""
    end = int(t0) + window
    pulse = core[max(end - window, 0) : end + window // 2]
    level = pulse[-8:].mean()
    rise = pulse[-4:].mean() - pulse[-8:-4].mean() if len(core) < end - 8 else 0
    last = np.flatnonzero(np.abs(pulse - level) >= 4.5 * noise)[-1]
    return level, rise, max(level - pulse[last - 1], 0) if pulse[last] < level else 0


@pytest.mark.parametrize("dtype", ["f4", "i2"])
@pytest.mark.parametrize("samples", [53, 70, 131])
def test_it_agrees_with_the_twin(basis, samples, dtype):
    waveforms = (toy.events(toy.anywhere(60), 120.0, -2000, samples=samples) + 900).astype(dtype)
    pulses, found = measured(basis, waveforms)
    good = np.flatnonzero(pulses.status == 0)
    assert len(good) > 30 and np.isnan(np.delete(found.final_level, good)).all()
    for row in good:
        baseline = pulses.baseline[row, -1] + pulses.slope[row, -1] * np.arange(samples)
        core = (waveforms[row, -1] - baseline) * pulses.scale[row, 1]
        expected = twin(core, pulses.t0[row], basis.layout.window, pulses.noise[row])
        np.testing.assert_allclose([column[row] for column in found], expected, atol=1e-5)


def test_it_finds_late_charge_and_a_cut_top(basis):
    points, times = toy.anywhere(40), np.arange(130)
    clean, noise = toy.pulses(points, 100.0, 130), toy.events(points, 0, 0, 1, samples=130)
    late = 5000 * clean * (1 + 0.03 * ((times - 55) / 25).clip(0, 1))
    pulses, found = measured(basis, late + noise)
    np.testing.assert_allclose(found.final_level * pulses.energy, 5150, rtol=0.003)
    whole, cut = (measured(basis, np.minimum(5000 * clean, top) + noise)[1] for top in (9000, 4000))
    assert np.median(cut.last_step) > 0.08 > 5 * np.median(whole.last_step)
