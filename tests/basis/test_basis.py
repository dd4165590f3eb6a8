import h5py
import naive
import numpy as np
import pytest
import toy
from helpers import assert_same_tables, errors

import psatool
from psatool import Options, PsaError
from psatool.basis.index import nodes_of
from psatool.kernels.preprocess.edge import onset_times
from psatool.kernels.search import taylor

TAYLOR2 = Options(method="taylor2")


def test_finds_the_core_and_the_eight_neighbours(basis):
    assert basis.layout.core == toy.CORE
    assert list(basis.grid.space.channels[5, :2]) == [5, toy.CORE]
    assert set(basis.grid.space.channels[5, 2:]) == {0, 1, 2, 4, 6, 8, 9, 10}


def test_stored_constants_are_the_papers(basis):
    tree = basis.grid.tree
    node = nodes_of(tree, 5).start
    s0 = basis.signals[tree.children[node]].astype(float)
    p, q, r = naive.derivatives(s0)
    expected = {
        taylor.C: naive.dot(p, s0),
        taylor.B: naive.dot(p, p) + naive.dot(q, s0),
        taylor.A: 3 * naive.dot(p, q) + naive.dot(r, s0),
        taylor.PP: naive.dot(p, p),
    }
    for row, values in expected.items():
        np.testing.assert_allclose(tree.constants[node, row], values, atol=5e-4)


def test_onset_times_match_the_twin():
    pulses = toy.events(toy.anywhere(20), energy=1.0, noise=0.005)[:, toy.CORE].copy()
    times = np.zeros((20, 3))
    onset_times(pulses, times)
    expected = [[naive.crossing(pulse, level) for level in (0.6, 0.3, 0.1)] for pulse in pulses]
    np.testing.assert_allclose(times, expected, atol=1e-3)


@pytest.mark.parametrize(
    "rewire",
    [
        lambda w: w[:, np.random.default_rng(0).permutation(13)],
        lambda w: w[:, : toy.CORE],
        lambda w: w * np.r_[np.ones(12), -1][:, None],
        lambda w: -w,
    ],
    ids=["shuffled channels", "no core", "inverted core", "negative"],
)
def test_any_wiring_works_without_a_setting(rewire):
    points, true = toy.grid(), toy.on_grid(100)
    basis = psatool.build_basis(rewire(toy.pulses(points)) * 700 + 40, points, toy.PERIOD)
    located = psatool.locate(rewire(toy.events(true, 7.0, noise=1)), basis, toy.PERIOD, TAYLOR2)
    assert (errors(located, true) < 1e-3).mean() > 0.97


@pytest.mark.parametrize(("start_ns", "samples"), [(-90, 45), (900, 200)])
def test_shifts_count_from_the_references_first_sample(start_ns, samples):
    points, true = toy.grid(), toy.on_grid(50)
    signals = toy.pulses(points, start_ns, samples)
    basis = psatool.build_basis(signals, points, toy.PERIOD, baseline_subtracted=True)
    located = psatool.locate(toy.events(true, 203.0, samples=99, noise=1), basis, 10, TAYLOR2)
    np.testing.assert_allclose(located.events["shift_ns"], 203 - start_ns, atol=0.7)


def test_a_segment_without_points_is_reported():
    points = toy.grid()
    points = points[toy.segment_of(points) == 5]
    basis = psatool.build_basis(toy.pulses(points), points, toy.PERIOD)
    located = psatool.locate(toy.events(np.array([points[7], [1, 1, 1]])), basis, 10, TAYLOR2)
    assert list(located.events["status"]) == [0, psatool.Status.NO_REFERENCE]


def test_threads_do_not_change_the_basis(basis):
    points = toy.grid()
    again = psatool.build_basis(toy.pulses(points), points, 10, baseline_subtracted=True, threads=1)
    np.testing.assert_array_equal(again.grid.tree.points, basis.grid.tree.points)


def test_a_saved_basis_gives_the_same_results(basis, basis_file):
    events = toy.events(toy.anywhere(40))
    loaded = psatool.load_basis(basis_file)
    assert_same_tables(
        psatool.locate(events, basis, 10).hits, psatool.locate(events, loaded, 10).hits
    )


def test_repr_describes_the_basis(basis):
    assert repr(basis) == (
        f"<Basis: 3456 points, 13 channels, {basis.layout.window} samples of 10 ns, not learnt>"
    )


def test_a_damaged_index_is_refused(basis_file, tmp_path):
    damaged = tmp_path / "damaged.h5"
    damaged.write_bytes(basis_file.read_bytes())
    with h5py.File(damaged, "r+") as file:
        file["grid/tree/children"][0, 0] = 10**9
    with pytest.raises(PsaError, match=r"damaged\.h5.*damaged"):
        psatool.locate(toy.events(toy.anywhere(1)), psatool.load_basis(damaged), 10, TAYLOR2)


def test_bad_signals_are_named():
    points = toy.grid(4.0)
    signals = toy.pulses(points)
    with pytest.raises(PsaError, match="positions have shape"):
        psatool.build_basis(signals, points[:, :2], 10)
    with pytest.raises(PsaError, match="no net charge on its segment"):
        psatool.build_basis(signals, points, 10, segment=(toy.segment_of(points) + 1) % 12)
    signals[17] = 0
    with pytest.raises(PsaError, match="row 17 has no net charge"):
        psatool.build_basis(signals, points, 10)
    signals[9, 3, 3] = np.nan
    with pytest.raises(PsaError, match="row 9 holds NaN"):
        psatool.build_basis(signals, points, 10)


@pytest.mark.parametrize(("unit", "per_mm"), [("cm", 0.1), ("m", 0.001)])
def test_positions_in_another_unit_are_noticed(unit, per_mm):
    points = toy.grid(4.0)
    with pytest.warns(psatool.PsaWarning, match=f"probably in {unit},"):
        psatool.build_basis(toy.pulses(points), points * per_mm, 10)
