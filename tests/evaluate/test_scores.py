import numpy as np
import ot
import pytest
from helpers import xyz

import psatool
from psatool.evaluate.deposits import close_pairs
from psatool.evaluate.pairing import transport_mm


def hits(rows, sigma=1.0):
    event, x, energy = np.array(rows, float).reshape(-1, 3).T
    zero = np.zeros(len(x))
    sigmas = {f"sigma_{axis}_mm": zero + sigma for axis in "xyz"}
    return {
        "event": event.astype(int),
        "x_mm": x,
        "y_mm": zero,
        "z_mm": zero,
        "energy": energy,
    } | sigmas


def events(status, shifts):
    return {
        "status": np.array(status),
        "shift_ns": np.array(shifts, float),
        "shift_sigma_ns": np.full(len(status), 2.0),
    }


def test_single_hits_by_hand():
    truth = hits([(0, 0, 100), (1, 0, 100), (2, 0, 500), (3, 0, 500)]) | {"shift_ns": np.ones(4)}
    found = hits([(0, 0.5, 100), (1, 9, 30), (1, 3, 70), (3, -0.5, 500)])
    scores = psatool.score(events([0, 0, 3, 0], [2, 4, np.nan, 0]), found, truth)
    overall, (low, high) = scores["all"], scores["by_energy"]
    assert overall["position"]["mean_mm"] == pytest.approx((0.5 + 3 + 20 + 0.5) / 4)
    assert overall["position"]["x"]["coverage"] == pytest.approx(2 / 3)
    assert overall["shift"]["rms_ns"] == pytest.approx(np.sqrt(11 / 3))
    assert overall["shift"]["coverage"] == pytest.approx(2 / 3)
    assert (overall["lost"], overall["split"], overall["recall"]) == (1, 0.25, 0.75)
    assert (low["energy"], low["position"]["median_mm"], high["lost"]) == (100, 1.75, 1)


def test_pairing_is_one_to_one_by_least_total_distance():
    truth = hits([(0, 0, 1), (0, 4, 1), (1, 0, 1), (1, 2, 1), (1, 30, 1)])
    found = hits([(0, 3, 1), (0, 8, 1), (1, 1, 1), (1, 36, 1)])
    overall = psatool.score(events([0, 0], [0, 0]), found, truth)["all"]
    assert (overall["recall"], overall["precision"], overall["position"]) == (3 / 5, 3 / 4, None)


def test_a_continuum_is_binned():
    truth = hits([(k, 0, 100 + k) for k in range(500)])
    groups = psatool.score(events([0] * 500, [0] * 500), truth, truth)["by_energy"]
    assert [group["events"] for group in groups] == pytest.approx([100] * 5, abs=1)


def test_truth_of_other_events_is_refused():
    with pytest.raises(psatool.PsaError, match="names events 5 to 5"):
        psatool.score(events([0], [0]), None, hits([(5, 0, 1)]))


def test_transport_by_hand():
    truth = hits([(0, 0, 300), (0, 8, 100), (1, 5, 50), (2, 0, 10), (2, 10, 10)])
    found = hits([(0, 2, 7), (2, 1, 30), (2, 10, 10)])
    overall = psatool.score(events([0, 3, 0], [0, 0, 0]), found, truth)["all"]
    each = [0.75 * 2 + 0.25 * 6, 20, 0.5 * 1 + 0.25 * 9]
    assert overall["transport_mm"] == pytest.approx(np.mean(each))


def test_transport_agrees_with_pot():
    rng = np.random.default_rng(0)

    def random_hits():
        event = rng.permutation(np.repeat(np.arange(700), rng.integers(1, 8, 700)))
        columns = {f"{axis}_mm": rng.normal(0, 9, len(event)) for axis in "xyz"}
        return columns | {"event": event, "energy": 10 ** rng.uniform(-4, 3, len(event))}

    def emd(event):
        a, b = ({k: v[each["event"] == event] for k, v in each.items()} for each in (found, truth))
        shares = (each["energy"] / each["energy"].sum() for each in (a, b))
        return ot.emd2(*shares, ot.dist(xyz(a), xyz(b), "euclidean"))

    found, truth = random_hits(), random_hits()
    expected = [emd(event) for event in range(700)]
    np.testing.assert_allclose(transport_mm(found, truth, 700), expected, atol=1e-4)


def in_segments(rows, segments, sigma=1.0):
    return hits(rows, sigma) | {"segment": np.array(segments)}


def test_scores_by_hits_and_segments_and_coverage_by_hand():
    rows = [(0, 0, 100), (1, 0, 300), (1, 4, 100), (2, 0, 50), (2, 20, 50)]
    truth = in_segments(rows, [3, 3, 3, 3, 4])
    found = in_segments([(0, 2, 100), (1, 0.5, 390), (2, 0, 50), (2, 21, 53)], [3, 3, 3, 4])
    found["sigma_energy"] = np.full(4, 5.0)
    scores = psatool.score(events([0] * 3, [0] * 3) | {"lead": np.array([1, 99, 99])}, found, truth)
    assert [(g["hits"], g["events"]) for g in scores["by_hits"]] == [(1, 1), (2, 2)]
    assert [(g["segments"], g["events"]) for g in scores["by_segments"]] == [(1, 2), (2, 1)]
    assert [(g["lead"], g["events"]) for g in scores["by_lead"]] == [(0, 1), (64, 2)]
    assert scores["by_hits"][0]["transport_mm"] == 2
    expected = {"position": 11 / 12, "ellipsoid": None, "energy": 3 / 4, "merged_deposits": 11 / 12}
    assert scores["all"]["coverage"] == pytest.approx(expected)


def test_the_ellipsoid_of_correlated_gaussian_errors_holds_68_percent():
    n, matrix = 5000, np.array([[1, 0.8, -0.5], [0.8, 1, -0.2], [-0.5, -0.2, 1]])
    truth = in_segments([(k, 0, 1) for k in range(n)], [0] * n, 2.0)
    errors = 2 * np.random.default_rng(0).multivariate_normal(np.zeros(3), matrix, n)
    found = truth | {f"{axis}_mm": errors[:, k] for k, axis in enumerate("xyz")}
    found |= {
        f"correlation_{p}": np.full(n, r) for p, r in (("xy", 0.8), ("xz", -0.5), ("yz", -0.2))
    }
    coverage = psatool.score(events([0] * n, [0] * n), found, truth)["all"]["coverage"]
    assert (coverage["position"], coverage["ellipsoid"]) == pytest.approx((0.683, 0.683), abs=0.02)


def test_two_deposits_are_resolved_by_a_hit_near_each():
    truth = in_segments([(e, x, 100 + x) for e in range(4) for x in (0, 10)], [1] * 7 + [2])
    found = [(0, 1, 9), (0, 8, 9), (1, 5, 9), (2, 0, 9), (2, 25, 9), (3, 0, 9)]
    pairs = close_pairs(in_segments(found, [1] * 6), truth)
    np.testing.assert_allclose(pairs, [[10] * 3, [100 / 110] * 3, [True, False, False]])
