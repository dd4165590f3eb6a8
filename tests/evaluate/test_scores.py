import numpy as np
import ot
import pytest
from helpers import xyz

import psatool
from psatool.evaluate.transport import transport_mm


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
