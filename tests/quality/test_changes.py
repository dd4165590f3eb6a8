"""Whatever is measured on a run is measured again when the run changes, and that is reported."""

import numpy as np
import pytest
from helpers import assert_same_tables, errors, located_with_findings, simulated, xyz

from psatool import Calibration
from psatool.core import recording
from psatool.core.chain import Readout
from psatool.electronics.response import ideal_response
from psatool.simulation.faults import typical_faults

N, EARLY, LATE = 3000, slice(900), slice(2000, None)
RUN = {"energies_kev": (344, 662, 1332), "shift_ns": 200, "samples": 90}


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(recording, "_MOST_BLOCK_ROWS", 640)


@pytest.fixture(scope="module")
def healthy(greta, greta_basis):
    waveforms, truth = simulated(greta, events=N, **RUN)
    return waveforms + 500, xyz(truth), located_with_findings(waveforms + 500, greta_basis, 10)[0]


def noise(like, rms):
    return np.random.default_rng(1).normal(0, rms, like.shape)


def slow_noise(w):
    walk = np.cumsum(np.random.default_rng(1).normal(size=(*w.shape[:2], w.shape[2] + 12)), axis=2)
    return w + 4 * (walk[..., 12:] - walk[..., :-12]) / 12**0.5


def slower(w):
    return (w + np.concatenate([w[..., :3], w[..., :-3]], axis=2)) / 2


@pytest.mark.parametrize(
    ("kind", "channels", "damage"),
    [
        ("dead", list(range(9, 18)), np.zeros_like),
        ("dead", [14], lambda w: 500 + noise(w, 3)),
        ("dead", [36], lambda w: 500 + noise(w, 3)),
        ("noisy", [14], lambda w: w + noise(w, 30)),
        ("not-finite", [14], lambda w: w * np.nan),
        ("run-change", slice(None), slow_noise),
        ("basis-mismatch", slice(None), slower),
    ],
)
def test_what_is_wrong_only_at_the_start_does_not_last(
    healthy, greta_basis, kind, channels, damage
):
    waveforms, (_, true, expected) = healthy[0].copy(), healthy
    waveforms[EARLY, channels] = damage(waveforms[EARLY, channels])
    located, found = located_with_findings(waveforms, greta_basis, 10)
    assert found[kind].rows[1] == pytest.approx(900, abs=80)
    late, as_healthy = (each.select(np.arange(N)[LATE]) for each in (located, expected))
    np.testing.assert_array_equal(late.events["n_hits"], as_healthy.events["n_hits"])
    for name in ("x_mm", "sigma_x_mm", "energy"):
        np.testing.assert_allclose(late.hits[name], as_healthy.hits[name], atol=0.01)
    assert np.median(errors(located, true)[LATE]) < 0.3


def test_a_trigger_that_moves_is_followed_on_any_threads(healthy, greta_basis):
    moved = np.concatenate([healthy[0][:1500, :, 12:], healthy[0][1500:, :, :-12]])
    (one, found), (three, _) = (
        located_with_findings(moved, greta_basis, 10, threads=n) for n in (1, 3)
    )
    assert list(found) == ["run-change"] and "by +12" in found["run-change"].problem
    assert found["run-change"].rows == (1500, 1500) and not found["run-change"].needs_attention
    assert_same_tables(one.hits, three.hits)


@pytest.mark.parametrize(("before_ns", "rate_khz"), [(70, 50), (100, 300), (400, 300)])
def test_tails_are_measured_on_any_baseline(greta, greta_basis, before_ns, rate_khz):
    response = ideal_response(37)._replace(noise=np.full(37, 3.0), decay_per_us=np.full(37, 0.02))
    run = RUN | {"shift_ns": before_ns - 100, "samples": 110, "jitter_ns": 5}
    waveforms, truth = simulated(greta, response=response, events=1200, **run)
    rng, levels = np.random.default_rng(0), np.zeros((1200, 37))
    for _ in range(rate_khz // 4):  # the pulses of the last 250 µs
        kev = 800 * np.exp(-rng.uniform(0, 5, 1200))
        levels[np.arange(1200), rng.integers(36, size=1200)] += kev
        levels[:, 36] += kev
    riding = waveforms + levels[:, :, None] * np.exp(-np.arange(110) / 5000)
    located, found = located_with_findings(riding, greta_basis, 10)
    off = located.events["total_energy"] - truth["energy"]
    assert not found and abs(np.median(off)) < 1.5 and np.percentile(np.abs(off), 98) < 6


def test_tails_that_too_few_events_cannot_give_are_reported(healthy, greta_basis):
    levels = np.array([0, 300, 900, 2000])[:, None, None] * (np.arange(37) % 30 == 6)[:, None]
    riding = healthy[0][:4] + levels * np.exp(-np.arange(90) / 5000)
    assert list(located_with_findings(riding, greta_basis, 10)[1]) == ["tails"]


def test_a_calibration_gets_the_noise_of_the_run(greta, greta_basis):
    coloured = typical_faults(greta.crystal, 6.0, seed=2)
    white = coloured._replace(noise=np.full(37, 6.0), noise_correlation=np.zeros(8))
    waveforms, truth = simulated(greta, response=white, events=1200, kev_per_count=0.5, **RUN)
    medians = []
    for response in (coloured, white):
        transients = greta_basis.layout.transients
        calibration = Calibration(Readout(response), response, 10.0, transients, np.zeros(37), 1, 1)
        located, found = located_with_findings(waveforms, greta_basis, 10, calibration=calibration)
        assert not found and np.nanmedian(located.events["chi2"]) == pytest.approx(1.1, abs=0.15)
        medians.append(np.median(errors(located, xyz(truth))))
    assert medians[0] < 1.05 * medians[1]


@pytest.mark.parametrize("rows", [slice(1000, 2100), slice(1500, N)])
def test_sectors_that_are_turned_for_a_while(healthy, greta_basis, rows):
    waveforms, order = healthy[0].copy(), np.roll(np.arange(36).reshape(6, 6), 1, axis=1).ravel()
    waveforms[rows, :36] = waveforms[rows, order]
    located, found = located_with_findings(waveforms, greta_basis, 10)
    np.testing.assert_allclose(found["channel-order"].rows, (rows.start, rows.stop - 1), atol=20)
    assert np.mean(errors(located, healthy[1]) > 5) < 0.02


@pytest.mark.parametrize(
    ("gains", "kinds"),
    [
        (np.full(N, 1 / 3), []),
        (np.where(np.arange(N) < 1400, 1, 1.015), ["gain-drift"]),
        (np.where(np.arange(N) < 1400, 0.75, 1), ["gain-drift"]),
        (np.linspace(1, 1.04, N), ["gain-drift"]),
    ],
    ids=["another range", "a small step", "a large step", "a drift"],
)
def test_the_cores_gain_does_not_move_the_energies(healthy, greta_basis, gains, kinds):
    waveforms = healthy[0].copy()
    waveforms[:, 36] = 500 + (waveforms[:, 36] - 500) * gains[:, None]
    located, found = located_with_findings(waveforms, greta_basis, 10)
    if len(np.unique(gains)) > 2:  # between its steps, the correction lags behind so quick a drift
        found.pop("basis-mismatch", None)
    assert list(found) == kinds and all(finding.channels == (36,) for finding in found.values())
    off = located.events["total_energy"] / healthy[2].events["total_energy"] - 1
    assert np.abs(np.median(off.reshape(10, -1), axis=1)).max() < 0.01


@pytest.mark.parametrize(
    ("kind", "channels", "damage"),
    [
        ("dead", list(range(9)), np.zeros_like),
        ("inverted", [14], np.negative),
        ("swapped", [8, 14], lambda w: w[:, ::-1]),
    ],
)
def test_a_fault_on_the_tails_of_a_high_rate(greta, greta_basis, kind, channels, damage):
    response = ideal_response(37)._replace(noise=np.full(37, 3.0), decay_per_us=np.full(37, 0.02))
    waveforms, truth = simulated(greta, response=response, events=1900, rate_khz=30, **RUN)
    waveforms = waveforms.astype("f4")
    waveforms[900:, channels] = damage(waveforms[900:, channels])
    located, found = located_with_findings(waveforms, greta_basis, 10)
    assert found[kind].channels == tuple(channels) and found[kind].mended
    off = (located.events["total_energy"] - truth["energy"])[located.events["status"] == 0]
    assert np.percentile(np.abs(off[-500:]), 90) < 5
