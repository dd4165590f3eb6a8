import naive
import numpy as np
import pytest
import toy
from helpers import assert_same_tables, errors, xyz

import psatool
from psatool import Options
from psatool.core import recording
from psatool.kernels.preprocess.pulses import new_pulses
from psatool.kernels.search.ordering import search_order

METHODS = ["residue", "chi2", "taylor2", "taylor3", "exhaustive"]


def locate(waveforms, basis, threads=None, **options):
    return psatool.locate(
        waveforms, basis, toy.PERIOD, Options(**options), baseline_subtracted=True, threads=threads
    )


@pytest.fixture(scope="module")
def shifted():
    points = toy.on_grid(400)
    shifts = np.random.default_rng(3).uniform(-15, 15, len(points))
    return points, shifts, toy.events(points, shifts)


@pytest.mark.parametrize("method", METHODS)
def test_full_scan_matches_the_twin(basis, method):
    points = toy.anywhere(40)
    events = toy.events(points, np.linspace(-15, 15, 40), noise=0.5)
    found = locate(events, basis, method=method, align="none", search="full", noise=5.0)
    grid = toy.grid()
    same = 0
    for row, (event, segment) in enumerate(zip(events, toy.segment_of(points), strict=True)):
        candidates = grid[toy.segment_of(grid) == segment]
        channels = basis.grid.space.channels[segment]
        s = event[channels] / event[[segment, toy.CORE], -8:].mean()
        best, delta = naive.best_match(method, toy.pulses(candidates)[:, channels], s, 0.005, 1.0)
        if np.allclose(candidates[best], xyz(found.hits)[row]):
            same += 1
            if method not in ("residue", "chi2"):
                tolerance = 1.01 if method == "exhaustive" else 0.1
                assert found.events["shift_ns"][row] == pytest.approx(-10 * delta, abs=tolerance)
    assert same >= 38  # near ties may fall either way in float32


@pytest.mark.parametrize("method", ["taylor2", "taylor3", "exhaustive"])
@pytest.mark.parametrize("align", ["auto", "none"])
def test_recovers_the_point_the_shift_and_the_energy(basis, shifted, method, align):
    points, shifts, events = shifted
    found = locate(events, basis, method=method, align=align)
    assert (errors(found, points) < 1e-3).mean() > 0.97
    assert np.percentile(np.abs(found.events["shift_ns"] - shifts), 90) < 0.8
    np.testing.assert_array_equal(found.hits["segment"], toy.segment_of(points))
    np.testing.assert_allclose(found.hits["energy"], 1000, rtol=0.01)
    assert 0.9 < np.median(found.events["chi2"]) < 1.2


@pytest.mark.parametrize("method", ["residue", "taylor2", "taylor3"])
def test_the_full_scan_tells_near_ties_apart_as_the_twin_does(greta_basis, method):
    """In a real crystal, 32 components alone choose otherwise in some of these events."""
    rows, rng = greta_basis.points_of(33), np.random.default_rng(4)
    references, channels = greta_basis.signals[rows], greta_basis.grid.space.channels[33]
    events = rng.normal(0, 0.02, (150, 37, 60)).astype("f4")
    events[:, channels] += rng.choice(references, len(events))
    found = locate(events, greta_basis, method=method, align="none", search="full")
    unit = events[:, channels] / events[:, [33, 36], -8:].mean(axis=(1, 2), keepdims=True)
    best = [naive.best_match(method, references, s)[0] for s in unit]
    np.testing.assert_array_equal(xyz(found.hits), greta_basis.grid.positions[rows][best])


def test_chi2_tolerates_jitter_that_misleads_the_residue(basis, shifted):
    points, _, events = shifted
    plain = locate(events, basis, method="residue", align="none")
    tolerant = locate(events, basis, method="chi2", align="none")
    assert errors(tolerant, points).mean() < 0.5 * errors(plain, points).mean()
    assert np.isnan(tolerant.events["shift_ns"]).all()


@pytest.mark.filterwarnings("ignore:the run does not match")  # shifted, and not aligned
@pytest.mark.parametrize("search", ["fast", "full"])
@pytest.mark.parametrize(("noise", "jitter_ns"), [(0.03, 0), (0.003, 10), (0.01, 30)])
def test_chi2_finds_the_least_sum_and_reports_it(greta_basis, search, noise, jitter_ns):
    rows, rng = greta_basis.points_of(33), np.random.default_rng(5)
    references, channels = greta_basis.signals[rows], greta_basis.grid.space.channels[33]
    events = rng.normal(0, noise, (100, 37, 60)).astype("f4")
    for event, s0 in zip(events, rng.choice(references, len(events)), strict=True):
        event[channels] += naive.advanced(s0, rng.normal(0, 0.5))
    options = {"align": "none", "search": search, "noise": noise, "jitter_ns": jitter_ns}
    found = locate(events, greta_basis, method="chi2", **options)
    charges = events[:, [33, 36], -8:].mean(axis=(1, 2))
    sums = np.array(
        [
            naive.tolerant_chi2(references, event[channels] / q, noise / q, jitter_ns / 10)
            for event, q in zip(events, charges, strict=True)
        ]
    )
    best = greta_basis.grid.positions[rows][sums.argmin(axis=1)]
    same = (xyz(found.hits) == best).all(axis=1)
    assert same.sum() >= (100 if search == "full" else 98)
    np.testing.assert_allclose(found.events["chi2"][same], sums.min(axis=1)[same] / 600, rtol=0.01)


@pytest.mark.parametrize("count", [3, 4000])
def test_chi2_searches_a_tree_of_any_depth_as_the_full_scan_does(count):
    points = toy.anywhere(5000, seed=5) * [0.25, 1 / 3, 1] + [12, 12, 0]  # one segment, irregular
    basis = psatool.build_basis(toy.pulses(points[:count]), points[:count], 10)
    events = toy.events(points[-200:], 4.0, noise=1.0)
    fast, full = (locate(events, basis, method="chi2", search=s) for s in ("fast", "full"))
    assert len(fast.hits["event"]) > 150
    assert (xyz(fast.hits) == xyz(full.hits)).all(axis=1).mean() > 0.97


def test_the_index_finds_what_the_full_scan_finds():
    points = toy.anywhere(50000, seed=5) * [0.25, 1 / 3, 1] + [12, 12, 0]  # one segment, irregular
    deep = psatool.build_basis(toy.pulses(points[:4000]), points[:4000], 10)
    events = toy.events(points[-300:], 4.0, noise=1.0)
    fast, full = (locate(events, deep, method="taylor2", search=s) for s in ("fast", "full"))
    assert (xyz(fast.hits) == xyz(full.hits)).all(axis=1).mean() > 0.9
    assert errors(fast, points[-300:]).mean() < 1.05 * errors(full, points[-300:]).mean()


@pytest.mark.parametrize("method", ["taylor2", "chi2", "fit"])
def test_threads_and_blocks_change_nothing(basis, shifted, method, monkeypatch):
    whole = locate(shifted[2], basis, threads=1, method=method)
    monkeypatch.setattr(recording, "_MOST_BLOCK_ROWS", 7)
    chunked = locate(shifted[2], basis, threads=3, method=method)
    assert_same_tables(whole.events, chunked.events)
    assert_same_tables(whole.hits, chunked.hits)


@pytest.mark.parametrize("method", ["taylor2", "taylor3", "chi2", "exhaustive"])
def test_one_hit_per_hit_segment(basis, method):
    grid = toy.grid()
    first, second = (grid[toy.segment_of(grid) == segment][::5] for segment in (5, 6))
    events = toy.events(first, 3.0, 1200) + toy.events(second[::-1], 3.0, 700, noise=0)
    found = locate(events, basis, method=method)
    assert (found.events["n_hits"] == 2).all()
    assert np.linalg.norm(xyz(found.hits)[0::2] - first, axis=1).mean() < 0.6
    assert np.linalg.norm(xyz(found.hits)[1::2] - second[::-1], axis=1).mean() < 0.9
    np.testing.assert_allclose(found.hits["energy"][1::2], 700, rtol=0.02)


def test_good_events_are_searched_in_the_order_of_their_segments():
    rng, pulses = np.random.default_rng(0), new_pulses(500, 256, True)
    pulses.status[:], pulses.n_segments[:] = rng.random(500) < 0.2, rng.integers(1, 6, 500)
    pulses.segments[:] = [rng.permutation([0, 1, 2, 3, 4, 5, 254, 255]) for _ in range(500)]

    def key(row):
        segments = pulses.segments[row, : pulses.n_segments[row]].tolist()
        return sorted(segments, reverse=True)[:3], segments[0]

    assert search_order(pulses).tolist() == sorted(np.flatnonzero(pulses.status == 0), key=key)
