import numpy as np
import pytest

import psatool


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
