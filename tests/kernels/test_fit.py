import naive
import numpy as np
import pytest
import toy
from helpers import errors, simulated, xyz
from scipy.optimize import least_squares

import psatool
from psatool import Options
from psatool.basis.packing import pack
from psatool.basis.transform import apply_response
from psatool.core.filters import advance
from psatool.kernels.fit.spline import signals_at
from psatool.simulation.geometry import inside


def locate(waveforms, basis, **options):
    return psatool.locate(waveforms, basis, 10, Options(**options), baseline_subtracted=True)


def interior(n, seed=0):
    """Points at least 1.5 mm from any boundary of the toy's segments."""
    points = toy.anywhere(6 * n, seed)
    cell = np.array([toy.PITCH, toy.PITCH, toy.DEPTH])
    return points[(np.abs(points % cell - cell / 2) < cell / 2 - 1.5).all(axis=1)][:n]


def test_the_spline_matches_scipy_and_the_true_pulses(basis):
    points = interior(60)
    points = points[toy.segment_of(points) == toy.segment_of(points)[0]]
    segment, (space, lattice, *_) = toy.segment_of(points)[0], basis.fit
    found = signals_at(basis.packed.lattice, toy.segment_of(points), points)
    np.testing.assert_allclose(found[:, 3], naive.spline(lattice, segment, points), atol=3e-4)
    for axis, step in enumerate(np.eye(3) * 1e-4):
        change = naive.spline(lattice, segment, points + step) - naive.spline(
            lattice, segment, points - step
        )
        np.testing.assert_allclose(found[:, axis], change / 2e-4, atol=3e-4)
    used = space.channels[segment] >= 0
    signals = np.einsum("ctk,nk->nct", space.axes[segment, used], found[:, 3])
    np.testing.assert_allclose(
        signals,
        toy.pulses(points, samples=basis.layout.window)[:, space.channels[segment, used]],
        atol=3e-3,
    )


def test_the_roughest_spline_errs_by_rounding_alone(basis):
    """Neighbouring knots lie at opposite ends of their range, which 16 bits must survive."""
    model, rng = basis.fit, np.random.default_rng(0)
    knots = rng.choice([1.0, 3.0], model.lattice.coefficients.shape).astype("f4")
    lattice, points = model.lattice._replace(coefficients=knots), interior(200)
    points = points[toy.segment_of(points) == (segment := toy.segment_of(points)[0])]
    found = signals_at(
        pack(model._replace(lattice=lattice)).lattice, toy.segment_of(points), points
    )
    errors = (found[:, 3] - naive.spline(lattice, segment, points)) * 2**14  # in units of rounding
    assert np.abs(errors).max() < 5 and abs(errors.mean()) < 0.7
    for axis, step in enumerate(np.eye(3) * 1e-5):
        ahead, behind = (naive.spline(lattice, segment, points + s) for s in (step, -step))
        np.testing.assert_allclose(found[:, axis], (ahead - behind) / 2e-5, atol=5e-4)


@pytest.mark.parametrize(
    "hits",
    [
        [(17.3, 16.1, 5.2, 1.0)],
        [(20.5, 16.1, 5.2, 0.7), (27.2, 19.4, 11.7, 0.3)],
        [(15.1, 15.3, 3.2, 0.6), (20.9, 20.2, 12.7, 0.4)],
    ],
    ids=["one hit", "adjacent segments", "one segment"],
)
def test_the_fit_is_the_least_squares_of_the_twin(basis, hits):
    hits = np.array(hits)
    segments = toy.segment_of(hits)
    event = np.tensordot(hits[:, 3], toy.pulses(hits[:, :3], 4.0, basis.layout.window), 1)
    event += np.random.default_rng(0).normal(0, 0.004, event.shape)

    def residuals(p):
        return (
            naive.signal_of_hits(basis.fit, 13, segments, p[1:].reshape(-1, 4), p[0]) - event
        ).ravel() / 0.004

    twin = least_squares(residuals, np.r_[0.4, hits.ravel()], diff_step=1e-4)
    covariance = np.linalg.inv(twin.jac.T @ twin.jac)
    sigma = np.sqrt(np.diag(covariance))
    found = locate(event[None], basis, noise=0.004)
    order = np.argsort(-found.hits["energy"])
    ours = np.column_stack([xyz(found.hits), found.hits["energy"]])[order]
    ours = np.r_[found.events["shift_ns"] / 10, ours.ravel()]
    assert (np.abs(ours - twin.x) < 1.5 * sigma).all()
    unseen = 1.0 if len(hits) == 1 else 1.4  # what several hits allow for
    np.testing.assert_allclose(found.hits["sigma_x_mm"][order], unseen * sigma[1::4], rtol=0.3)
    np.testing.assert_allclose(found.hits["sigma_energy"][order], sigma[4::4], rtol=0.5)
    correlations = covariance / np.outer(sigma, sigma)
    for name, a, b in (("xy", 1, 2), ("xz", 1, 3), ("yz", 2, 3)):
        expected = np.diag(correlations[a::4, b::4])
        np.testing.assert_allclose(found.hits[f"correlation_{name}"][order], expected, atol=0.15)


def test_an_irregular_basis():
    points, true = toy.anywhere(4000, seed=9), interior(200)
    basis = psatool.build_basis(toy.pulses(points), points, 10, baseline_subtracted=True)
    assert errors(locate(toy.events(true, 6.0, noise=1), basis), true).mean() < 0.1


def test_eight_segments_share_one_shift(basis):
    points = np.column_stack([toy.CENTRES[:8] + np.array([2, -1.5]), np.linspace(3, 13, 8)])
    event = toy.events(points, -13.0, np.linspace(400, 900, 8), noise=0.3).sum(axis=0)
    found = locate(event[None], basis)
    order = np.argsort(found.hits["segment"])
    error = np.abs(xyz(found.hits)[order] - points)
    sigma = np.column_stack([found.hits[f"sigma_{axis}_mm"] for axis in "xyz"])[order]
    assert np.median(error) < 0.12 and (error < 3 * sigma + 0.1).all()
    np.testing.assert_allclose(found.hits["energy"][order], np.linspace(400, 900, 8), rtol=0.01)
    assert found.events["shift_ns"][0] == pytest.approx(-13, abs=0.3)


def test_splitting_can_be_turned_off(basis):
    event = toy.events(np.array([[15.0, 15, 3], [21, 20, 13]]), noise=2).sum(axis=0)[None]
    assert locate(event, basis).events["n_hits"][0] == 2
    assert locate(event, basis, max_hits_per_segment=1).events["n_hits"][0] == 1


def test_a_folded_basis_fits_events_that_passed_the_same_filter(basis):
    n = basis.layout.window
    smear = (advance(n, -1.2) + advance(n, -0.2)).astype(np.float32) / 2
    true = interior(100)
    events = toy.events(true, noise=1, samples=n) @ smear.T
    filtered = apply_response(basis, lambda channels, signals: smear @ signals)
    assert errors(locate(events, filtered), true).mean() < 0.06
    assert np.abs(locate(events, filtered).events["shift_ns"]).mean() < 0.2


@pytest.fixture(scope="module")
def singles(greta, greta_basis):
    waveforms, truth = simulated(greta, events=6000, energies_kev=(100, 300, 1000), seed=11)
    return locate(waveforms, greta_basis), truth


def test_accuracy_and_error_bars_in_a_real_crystal(singles):
    groups = psatool.score(*singles[0], singles[1])["by_energy"]
    for group, (mean, median) in zip(groups, [(1.4, 0.87), (0.55, 0.33), (0.3, 0.16)], strict=True):
        assert group["position"]["mean_mm"] < mean and group["position"]["median_mm"] < median
        assert group["split"] < 0.02 and group["lost"] <= 5  # of 2000; at the segments' borders
        for figures in (group["shift"], *(group["position"][axis] for axis in "xyz")):
            assert 0.6 < figures["coverage"] < 0.76


def test_hits_stay_inside_and_do_not_pile_up(greta, singles):
    found, truth = xyz(singles[0].hits), xyz(singles[1])
    nudges = np.r_[np.eye(3), -np.eye(3), np.zeros((1, 3))] * 2
    assert np.any([inside(greta.shape, found + nudge) for nudge in nudges], axis=0).all()
    between_grid_points = np.histogram(found % 2, bins=8, range=(0, 2))[0]
    assert between_grid_points.max() < 1.15 * between_grid_points.mean()
    layers = np.arange(-2, 92.1, 0.5)
    assert (
        np.histogram(found[:, 2], layers)[0].max()
        < 1.4 * np.histogram(truth[:, 2], layers)[0].max()
    )


def test_several_hits_in_a_real_crystal(greta, greta_basis):
    waveforms, truth = simulated(greta, events=600, energies_kev=(1332,), hits=(1, 4), seed=12)
    fitted, unsplit = (
        psatool.score(*locate(waveforms, greta_basis, max_hits_per_segment=n), truth)["all"]
        for n in (2, 1)
    )
    assert fitted["precision"] > 0.9 and fitted["recall"] > max(0.68, unsplit["recall"] + 0.1)


@pytest.fixture(scope="module")
def compton(greta):
    return simulated(greta, events=2500, isotope="co60", seed=14)


def test_compton_events_and_their_error_bars(compton, greta_basis):
    waveforms, truth = compton
    scores = psatool.score(*locate(waveforms, greta_basis), truth)
    unsplit = psatool.score(*locate(waveforms, greta_basis, max_hits_per_segment=1), truth)
    assert scores["all"]["transport_mm"] < min(0.9, 0.7 * unsplit["all"]["transport_mm"])
    for group in scores["by_hits"]:
        assert all(0.58 < group["coverage"][k] < 0.78 for k in ("position", "ellipsoid", "energy"))
    by_lead = [group["transport_mm"] for group in scores["by_lead"]]
    assert by_lead[0] > by_lead[2] > 1.3 * by_lead[3]


def test_the_full_search_finds_lower_minima(compton, greta_basis):
    fast, full = (
        locate(compton[0], greta_basis, search=s).events["chi2"] for s in ("fast", "full")
    )
    assert np.sum(full < fast - 0.005) > 1.5 * np.sum(fast < full - 0.005)


def test_hits_too_close_to_separate_are_one_with_a_wider_sigma(basis):
    centre, apart = np.array([18.0, 18, 8]), np.array([1.0, 0, 0])
    pairs = [(centre + k * apart, centre - k * apart) for k in np.repeat(np.linspace(0, 5, 16), 20)]
    events = toy.events(np.reshape(pairs, (-1, 3)), noise=8).reshape(320, 2, 13, 60).sum(axis=1)
    (found, hits), half = locate(events, basis), np.repeat(np.linspace(0, 5, 16), 20)
    assert (found["n_hits"][:20] == 1).all() and (found["n_hits"][-20:] == 2).all()
    one = found["n_hits"] == 1
    sigma, close_call = hits["sigma_x_mm"][one[hits["event"]]], found["lead"][one] < 8
    assert close_call.sum() > 5 and np.median(sigma[close_call] / half[one][close_call]) > 0.5
    assert np.median(sigma[close_call]) > 5 * np.median(sigma[:20])


def test_a_mismatched_basis_does_not_split_everything(greta, greta_basis):
    waveforms, _ = simulated(greta, events=300, energies_kev=(1332,), seed=13)
    gains = np.random.default_rng(0).normal(1, 0.02, (37, 1))
    slower = sum(advance(60, -lag) for lag in (0, 1, 2)) / 3
    assert (locate(waveforms @ slower.T * gains, greta_basis).events["n_hits"] > 1).mean() < 0.1


def test_three_hits_in_one_segment(basis):
    points = np.array([[14.5, 14.5, 2.5], [21.5, 15.0, 8.0], [16.0, 21.5, 13.5]])
    event = toy.events(points, 3.0, [1200, 1000, 800], noise=0.3).sum(axis=0)[None]
    assert locate(event, basis, max_hits_per_segment=2).events["n_hits"][0] <= 2
    found = locate(event, basis, max_hits_per_segment=3).hits
    order = np.argsort(found["z_mm"])
    np.testing.assert_allclose(xyz(found)[order], points, atol=0.7)
    np.testing.assert_allclose(found["energy"][order], [1200, 1000, 800], rtol=0.15)


def test_the_shift_keeps_within_its_bound(basis):
    shifts = np.linspace(-12, 12, 49)
    events = toy.events(interior(49), shifts, noise=1)
    found = locate(events, basis, align="none", max_shift_ns=6).events["shift_ns"]
    is_good = np.isfinite(found)  # an event far beyond the bound may fit too poorly
    assert is_good[np.abs(shifts) < 9].all()
    np.testing.assert_allclose(found[is_good], shifts.clip(-6, 6)[is_good], atol=0.3)


def test_an_event_that_nothing_solves_has_no_hits(basis):
    lattice = basis.fit.lattice
    spoilt = lattice.coefficients.copy()
    spoilt[lattice.first[5] : lattice.first[6]] = np.nan
    model = basis.fit._replace(lattice=lattice._replace(coefficients=spoilt))
    events = toy.events(np.array([[5.0, 5, 8], [18, 18, 8], [42, 30, 8]]))
    found = locate(events, psatool.Basis(basis.layout, lambda part: model))
    assert list(found.events["status"]) == [0, psatool.Status.NO_SOLUTION, 0]
    assert list(found.hits["event"]) == [0, 2] and np.isnan(found.events["shift_ns"][1])
