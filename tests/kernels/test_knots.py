"""The rounding of a spline's knots on other axes, against plain NumPy."""

import numpy as np
import pytest

from psatool.kernels.search.knots import KNOT_RANGE, round_knots


@pytest.mark.parametrize("count", [4, 27, 200])
def test_knots_match_a_plain_product(count):
    rng = np.random.default_rng(count)
    knots, change = rng.normal(size=(300, 48)).astype("f4"), rng.normal(size=(48, 48))
    rows, out = rng.choice(300, count, replace=False), np.zeros((count, 48), np.int16)
    change[:, 5] = 0  # a lost axis
    unit, middle = round_knots(knots, rows, change, 10.0, out)
    expected = (knots[rows] @ change).clip(-10, 10)
    np.testing.assert_allclose(unit * KNOT_RANGE, np.ptp(expected, axis=0), atol=1e-4)
    assert (np.abs(out * unit + middle - expected) <= unit / 2 + 2e-5).all()
    assert np.abs(out).max() == KNOT_RANGE // 2


def test_a_nan_shows_in_the_scales_only_if_its_knot_is_kept():
    knots, out = np.ones((9, 48), "f4"), np.zeros((8, 48), np.int16)
    knots[0] = np.nan
    assert np.isnan(round_knots(knots, np.arange(8), np.eye(48), 4.0, out)).all()
    assert np.isfinite(round_knots(knots, np.arange(1, 9), np.eye(48), 4.0, out)).all()
