"""A basis that has passed through a linear change of its signals."""

import numpy as np
import pytest

from psatool.basis.packing import pack
from psatool.basis.synthesis import synthesise
from psatool.basis.transform import apply_response
from psatool.core.arrays import CACHE_LINE
from psatool.io.hdf5.records import flatten
from psatool.kernels.search.taylor import PQ, QQ, SS, B, C

CHANGES = {
    "smoothed": lambda channels, x: (x + np.concatenate([x[:, :1], x[:, :-1]], axis=1)) / 2,
    "one channel left": lambda channels, x: x * (channels == channels[0])[:, None, None],
}


@pytest.fixture(params=CHANGES)
def change(request):
    return CHANGES[request.param]


def test_the_new_axes_are_orthonormal_and_give_the_changed_signals(greta_basis, change):
    changed, segment = apply_response(greta_basis, change), np.array([8])
    channels, axes = changed.axes_of(8)
    products = np.einsum("ctj,ctk->jk", axes, axes, dtype=float)
    np.testing.assert_allclose(products, np.diag(np.diag(products).round()), atol=1e-5)
    seeds = greta_basis.packed.seeds
    at = seeds.positions[seeds.nodes[8, 0], :, :1].T
    before, after = (synthesise(b, segment, at)[0, channels] for b in (greta_basis, changed))
    np.testing.assert_allclose(after, change(channels, before[:, :, None])[:, :, 0], atol=2e-3)


def test_packing_directly_matches_packing_the_full_model(basis, change):
    changed = apply_response(basis, change)
    direct, plain = (flatten(**model._asdict()) for model in (changed.packed, pack(changed.fit)))
    assert all(values.ctypes.data % CACHE_LINE == 0 for values in direct.values())
    assert np.abs(direct.pop("lattice/knots") - plain["lattice/knots"]).mean() < 0.1  # units
    for name, values in direct.items():
        used = np.s_[:, [SS, B, C, PQ, QQ]] if name == "seeds/constants" else ...
        np.testing.assert_allclose(values[used], plain[name][used], 1e-5, 1e-5, err_msg=name)
