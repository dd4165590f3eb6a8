import numpy as np
import pytest
import toy
from helpers import compiled

from psatool import Options
from psatool.core.recording import Recording
from psatool.decomposition.locator import Locator
from psatool.kernels.search import window


@compiled
def cut(block, start, channels, scalings, out):
    return window.cut_channels(block, 0, start, channels, scalings, out)


@pytest.mark.parametrize("start", [-30, -16, -3, 0, 11, 35, 50, 74])
def test_a_window_anywhere_agrees_with_numpy(basis, start):
    """With sloping baselines, a channel that does not count, and a dead one."""
    traces = toy.events(toy.on_grid(1), 200.0, samples=90) + 700
    locator = Locator(basis, Recording(13, 90, toy.PERIOD), Options("taylor2"))
    (wrapped, pulses), detector = locator.preprocess(traces), locator.detector
    pulses.slope[0], detector.gain[[2, 7]] = np.linspace(-0.5, 0.5, 13), (1.5, 0)
    scalings, out = window.new_scalings(detector), window.room_for_windows(detector, 1)[0]
    scalings[4, window.COUNTS], channels = 0, [toy.CORE, 4, 2, 7, 9]
    block = window.Block(wrapped, detector, pulses, np.arange(1), np.zeros(1, "i4"))
    norm, measured = cut(block, start, np.array([*channels, -1, -1]), scalings, out)

    level = traces[0] - pulses.baseline[0, :, None] - pulses.slope[0, :, None] * np.arange(90)
    level *= detector.gain[:, None] / pulses.energy[0]
    padded = np.hstack(
        [np.zeros((13, 99)), level, level[:, -4:].mean(axis=1)[:, None].repeat(99, 1)]
    )
    expected = padded[:, 99 + start :][:, : detector.window]
    np.testing.assert_allclose(out[channels, : detector.window], expected[channels], atol=1e-5)
    assert norm == pytest.approx((expected[[toy.CORE, 2, 9]] ** 2).sum(), rel=1e-4)
    assert measured == 3 * (min(start + detector.window, 90) - max(start, 0))
