"""The kernels that work on whole events' hits, against plain twins and the simulator's truth."""

from itertools import combinations_with_replacement, pairwise, permutations

import numpy as np
import pytest
from helpers import measured_photons

from psatool.core.germanium import COMPTON_PER_MM, ELECTRON_KEV
from psatool.kernels.events import first_hit as k
from psatool.kernels.events.energies import HitShares, measured_shares
from psatool.postprocess.doppler import best_hits, first_probability

SOURCE = np.array([0.0, 0.0, -200.0])


def plain_first_probability(points, kev, sigma, sigma_kev):
    """Every order in turn, for hits with round errors and too little energy to make a pair."""
    (table, escapes), (unrelated, power, by_energy) = k.coefficients(), k.Tolerances()

    def coefficient(energy, column):
        return table[round(np.sqrt(energy) / k.ROOT_KEV_STEP), column]

    def surviving(x):
        return 1 / (1 + x + x**2 / 2 + x**3 / 6 + x**4 / 24)

    def flight(a, b):
        step = points[b] - (SOURCE if a is None else points[a])
        blur = sum(
            sigma**2 + (k.ELECTRON_MM_PER_KEV * kev[c]) ** 2 for c in (a, b) if c is not None
        )
        return step / np.linalg.norm(step), np.sqrt(step @ step + blur), blur / (step @ step + blur)

    def likelihood(order, lost, lost_variance, weight):
        photon, flights = kev.sum() + lost, [flight(a, b) for a, b in pairwise((None, *order))]
        nearest = min(flight(None, b)[1] for b in order)
        depth = coefficient(photon, k.TOTAL) * (flights[0][1] - nearest)
        result = surviving(depth) / flights[0][1] ** 2 / photon
        for step, hit in enumerate(order):
            if hit == order[-1] and not lost:
                return result * coefficient(kev[hit], k.LAST)
            left = photon - kev[hit]
            cosine = 1 - ELECTRON_KEV * (1 / left - 1 / photon)
            variance = (ELECTRON_KEV / left**2) ** 2 * (sigma_kev**2 + k.BINDING_KEV**2)
            variance += (ELECTRON_KEV * (left**-2 - photon**-2)) ** 2 * lost_variance
            variance, possible = min(variance, 1), max(cosine, -1)
            klein_nishina = left / photon + photon / left - 1 + possible**2
            result *= klein_nishina * COMPTON_PER_MM * ELECTRON_KEV / photon**2
            if hit == order[-1]:
                return result * weight * surviving((cosine - possible) ** 2 / variance)
            (come, _, blur), (go, length, more) = flights[step : step + 2]
            blur += more + k.BINDING_RADIANS**2
            variance += (1 - (come @ go) ** 2) * blur + blur**2 / 2
            agrees = variance / (2 * variance + (cosine - come @ go) ** 2) ** 1.5
            result *= (1 - unrelated) * agrees + unrelated / 2
            result *= surviving(coefficient(left, k.TOTAL) * length) / length**2
            photon = left

    sums = np.zeros(len(kev))
    for order in permutations(range(len(kev))):
        sums[order[0]] += sum(likelihood(order, *lane) for lane in escapes.T.astype(float))
    return (1 - by_energy) * sums**power / (sums**power).sum() + by_energy * kev / kev.sum()


def test_first_probabilities_match_a_sum_over_every_order(monkeypatch):
    table, escapes = k.coefficients()
    monkeypatch.setattr(k, "coefficients", lambda: (table * np.float32([1, 1, 0]), escapes))
    events, hits, _ = measured_photons({900.0: 1}, 120, sigma_mm=0.7)
    found = first_probability(events["n_hits"], hits, SOURCE)
    checked = np.flatnonzero((events["n_hits"] > 1) & (events["n_hits"] < 5))
    assert len(checked) > 30
    for rows in (hits["event"] == event for event in checked):
        points = np.column_stack([hits[f"{axis}_mm"][rows] for axis in "xyz"])
        plain = plain_first_probability(points, hits["energy"][rows], 0.7, 2.0)
        np.testing.assert_allclose(found[rows], plain, atol=0.01)


@pytest.mark.parametrize("line_kev", [500.0, 1332.0, 5000.0])
def test_first_probabilities_are_calibrated_and_beat_the_largest_hit(line_kev):
    events, hits, is_first = measured_photons({line_kev: 1}, 6000, sigma_mm=1.0)
    chances = first_probability(n_hits := events["n_hits"], hits, SOURCE)
    np.testing.assert_allclose(np.bincount(hits["event"], chances), 1, atol=1e-5)
    for low, high in pairwise([0, 0.1, 0.35, 0.65, 0.9, 1.01]):
        group = (chances >= low) & (chances < high)
        assert is_first[group].mean() == pytest.approx(chances[group].mean(), abs=0.12)
    right, largest = (is_first[best_hits(n_hits, by)].mean() for by in (chances, hits["energy"]))
    assert 1 - right < 0.6 * (1 - largest)


def test_an_event_of_very_many_hits_or_of_coinciding_ones_gets_probabilities():
    rng = np.random.default_rng(0)
    hits = {f"{axis}_mm": np.r_[rng.uniform(0, 40, 60), 5, 5] for axis in "xyz"}
    chances = first_probability(np.array([60, 0, 2]), hits | {"energy": np.full(62, 50.0)}, SOURCE)
    assert chances[:60].sum() == pytest.approx(1) and chances[60:] == pytest.approx(0.5)


def test_measured_shares_match_plain_sums():
    rng, core = np.random.default_rng(1), 4
    n_hits, excess = np.array([2, 0, 1, 3]), rng.normal(0, 0.01, (5, 5, 20)).astype("f4")
    hits = HitShares(n_hits, rng.integers(4, size=6), rng.random(6), rng.normal(size=(6, 3)))
    readings = rng.uniform(0, 12, (4, 5)).astype("f4")
    found = measured_shares(hits, excess, core, readings)
    for event in range(4):
        rows = np.flatnonzero(np.repeat(range(4), n_hits) == event)
        summed = [c for c in range(4) if readings[event, c] > 8 or c in hits.segment[rows]]
        change = np.zeros(5)
        for row in rows:
            terms = np.prod(list(combinations_with_replacement([1, *hits.offset[row]], 3)), axis=1)
            change += hits.share[row] * excess[hits.segment[row]] @ terms
        plain = 1 + change[core], 1 + change[summed].sum(), readings[event, summed].sum()
        np.testing.assert_allclose([column[event] for column in found], plain, rtol=1e-5)
