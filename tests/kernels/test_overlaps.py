"""The overlaps of the segments' axes, against a plain product over every channel and sample."""

import numpy as np
import pytest

from psatool.basis.space import make_space


@pytest.mark.parametrize("components", [32, 48])
def test_overlaps_match_a_plain_product(components):
    rng, channels = (
        np.random.default_rng(0),
        np.array([[0, 3, 1], [1, 3, -1], [2, -1, -1], [-1] * 3]),
    )
    first, stop = rng.integers(9, size=(4, 3, 1)), rng.integers(9, 20, size=(4, 3, 1))
    inside = (np.arange(19) >= first) & (np.arange(19) < stop) & (channels >= 0)[:, :, None]
    axes = rng.normal(size=(4, 3, 19, components)).astype("f4") * inside[..., None]
    on_all = np.einsum("sjc,sjtk->sctk", channels[:, :, None] == np.arange(4), axes)
    overlaps = make_space(channels, axes, np.eye(19)[None]).overlaps
    np.testing.assert_allclose(overlaps, np.einsum("actj,bctk->abjk", on_all, on_all), atol=1e-4)
    assert overlaps[0, 1].any() and not overlaps[0, 2].any()
