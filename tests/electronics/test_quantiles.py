"""Quantiles by sorting, against NumPy's."""

import numpy as np
import pytest

from psatool.electronics.quantiles import quantiles


@pytest.mark.parametrize("share", [0, 0.5, 0.99, 1])
@pytest.mark.parametrize("count", [1, 2, 7, 300])
def test_quantiles_match_numpy(share, count):
    values = np.random.default_rng(0).normal(size=(3, 4, count)).astype("f4")
    values[1, 2, 0] = np.nan
    found = quantiles(values, share)
    assert found.dtype == values.dtype
    np.testing.assert_allclose(found, np.quantile(values, share, axis=-1), atol=1e-6)
