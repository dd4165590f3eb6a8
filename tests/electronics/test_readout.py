"""Traces as digitisers give them, with no option and no calibration."""

import numpy as np
import pytest
import toy
from helpers import assert_same_tables, errors, simulated, xyz
from scipy.signal import lfilter

import psatool
from psatool import Options, Status
from psatool.core.recording import Recording
from psatool.decomposition.locator import Locator
from psatool.electronics.decay import rounded_decay, tail_decay
from psatool.kernels.preprocess.resample import Resampler
from psatool.quality.monitor import Monitor
from psatool.quality.state import CrystalEvents, CrystalState
from psatool.timing.corrector import Corrector

POINTS = toy.anywhere(400)


def raw(**timing):
    return toy.events(POINTS, 700.0, 2000, **({"samples": 200} | timing))


def surveyed(basis, waveforms):
    monitor = Monitor(CrystalState.given(basis, Recording(13, waveforms.shape[2], 10.0), Options()))
    monitor.process(CrystalEvents(np.arange(len(waveforms)), waveforms))
    return monitor.state.decomposer.locator().readout


@pytest.fixture(scope="module")
def clean_error(basis):
    error = errors(psatool.locate(raw(), basis, 10), POINTS).mean()
    assert error < 0.2
    return error


@pytest.mark.parametrize(("segments", "core"), [(-1, -1), (-1, 1), (1, -1)])
def test_polarity(basis, clean_error, segments, core):
    signs = np.r_[np.full(12, segments), core][:, None]
    found = psatool.locate(raw() * signs + 9000, basis, 10)
    assert errors(found, POINTS).mean() == pytest.approx(clean_error, rel=0.02)


def test_a_handful_of_events_shows_no_decay_by_chance(basis):
    """As at the start of a slow live run. One such decay in 200 crystals would be too many."""
    locator = Locator(basis, Recording(13, 90, 10.0), Options())
    found = 0
    for seed in range(400):
        events = toy.events(toy.anywhere(5, seed=seed), 100.0, 300, seed=seed, samples=90)
        pulses = locator.preprocess(events)[1]
        rate, error = tail_decay(events, basis.layout, pulses, locator.detector)
        assert np.isfinite(error)
        found += rounded_decay(rate, error, 0.0, basis.layout) != 0
    assert found <= 1


def test_a_healthy_run_has_no_findings(basis):
    same_place = toy.events(np.tile([[18.0, 18, 8]], (200, 1)), 700.0, 300, samples=200)
    for waveforms in (raw(), same_place):
        response = surveyed(basis, waveforms).response
        assert not response.dead.any() and not response.decay_per_us.any()


@pytest.mark.parametrize("method", ["fit", "taylor2"])
def test_decay(basis, method):
    clean = toy.pulses(POINTS, 700.0, 200) * 2000
    keep = np.exp(-10 / 8000)
    noise = np.random.default_rng(0).normal(0, 5, clean.shape)
    decayed = lfilter([1, -1], [1, -keep], clean) + noise
    assert 1 / surveyed(basis, decayed).response.decay_per_us[0] == pytest.approx(8, rel=0.2)
    found, ideal = (
        psatool.locate(w, basis, 10, Options(method=method)) for w in (decayed, clean + noise)
    )
    assert errors(found, POINTS).mean() < 1.15 * errors(ideal, POINTS).mean()
    assert errors(found, POINTS).mean() < (0.2 if method == "fit" else 1.2)
    assert np.median(found.hits["energy"]) == pytest.approx(2000, rel=0.025)


def test_sloping_baselines(basis, clean_error):
    slopes = np.zeros((400, 13, 1))
    slopes[np.arange(400), toy.segment_of(POINTS)] = slopes[:, toy.CORE] = -1.5
    found = psatool.locate(raw() + slopes * np.arange(200), basis, 10)
    assert errors(found, POINTS).mean() < 3 * clean_error  # a slope is known less well than a level
    assert np.median(found.hits["energy"]) == pytest.approx(2000, rel=0.003)


@pytest.mark.parametrize("noise", [0, 5])
@pytest.mark.parametrize("dead", [[5], [0, 6], [toy.CORE]])
def test_dead_channels(basis, dead, noise):
    events = raw() * np.r_[-np.ones(12), 1][:, None]
    events[:, dead] = np.random.default_rng(0).normal(100, noise, events[:, dead].shape)
    assert list(np.flatnonzero(surveyed(basis, events).response.dead)) == dead
    with pytest.warns(psatool.PsaWarning, match="dead, and left out") as warned:
        found = psatool.locate(events, basis, 10)
    assert list(warned[0].message.finding.channels) == dead and warned[0].filename == __file__
    error, in_dead = errors(found, POINTS), np.isin(toy.segment_of(POINTS), dead)
    assert error[~in_dead].mean() < 0.5
    if in_dead.any():
        assert np.median(error[in_dead]) < 0.5 and (found.events["status"][in_dead] == 0).all()


@pytest.mark.parametrize("period", [4.0, 16.0])
def test_another_sample_period(basis, period):
    events = raw(samples=int(2000 / period), period=period, noise=1)
    found = psatool.locate(events, basis, period)
    assert errors(found, POINTS).mean() < 0.2
    assert np.median(found.events["shift_ns"]) == pytest.approx(700, abs=0.2)
    reference = toy.pulses(POINTS, 690.0, 200)
    corrector = Corrector(
        Recording(13, events.shape[2], period),
        Recording(13, 200, 10.0),
        Options(),
        events,
        reference,
        True,
    )
    np.testing.assert_allclose(corrector.measure(events, reference)["shift_ns"], 10, atol=0.3)


def test_resampling_matches_the_closed_form():
    def wave(ns):
        return np.sin(ns / 25)[None, None]

    for period in (3.0, 14.0):
        resampled = Resampler(200, period, 10.0)(wave(np.arange(200) * period))
        expected = wave(np.arange(resampled.shape[2]) * 10.0)
        np.testing.assert_allclose(resampled[..., 6:-6], expected[..., 6:-6], atol=0.01)


def test_empty_rows_at_the_start_change_nothing(basis):
    events = raw()
    events[:, 5] = 0
    clean, late = (
        psatool.locate(traces, basis, 10).hits
        for traces in (events, np.concatenate([np.zeros((1200, 13, 200), "f4"), events]))
    )
    assert len(clean["event"]) >= 400
    assert_same_tables(late, clean | {"event": clean["event"] + 1200})


@pytest.mark.parametrize("gain", [0.25, 2.0])
def test_a_core_on_another_range(basis, clean_error, gain):
    events = raw()
    events[:, toy.CORE] *= gain
    found = psatool.locate(events, basis, 10)
    assert errors(found, POINTS).mean() < 1.1 * clean_error
    assert np.median(found.hits["energy"]) == pytest.approx(2000, rel=0.003)


def test_clipping_shows_under_one_count_of_noise(basis):
    events = np.round(raw(noise=1.0) + 10_000).astype(np.uint16)
    assert (psatool.locate(events, basis, 10).events["status"] == Status.GOOD).all()
    clipped = np.minimum(events, 11_700)
    assert (psatool.locate(clipped, basis, 10).events["status"] == Status.SATURATED).all()


def test_a_run_of_nothing_but_pile_up_keeps_its_core(basis):
    events = raw() + toy.events(POINTS[::-1], 1600.0, 400, noise=0, samples=200)
    assert not surveyed(basis, events).response.dead.any()
    assert (psatool.locate(events, basis, 10).events["status"] == Status.PILE_UP).all()


def test_a_noisy_segment_gets_no_false_hits(basis):
    events = raw()
    events[:, 5] += np.random.default_rng(0).normal(0, 50, (400, 200))
    hits = psatool.locate(events, basis, 10, Options(method="taylor2")).hits
    assert len(np.unique(hits["event"])) >= 395
    assert np.count_nonzero(hits["segment"] != toy.segment_of(POINTS)[hits["event"]]) <= 2


@pytest.fixture(scope="module")
def in_a_crystal(greta):
    """Raw traces of 600 keV, and the true positions."""
    waveforms, truth = simulated(greta, events=1000, energies_kev=(600,), shift_ns=700, samples=160)
    return waveforms, xyz(truth)


@pytest.mark.parametrize("slope", [-0.1, 0.03, 0.3])
def test_baselines_that_all_drift_together(greta_basis, in_a_crystal, slope):
    waveforms, true = in_a_crystal
    level, tilted = (
        errors(psatool.locate(waveforms + s * np.arange(160), greta_basis, 10), true)
        for s in (0, slope)
    )
    assert tilted.mean() < 1.2 * level.mean() < 0.7


def test_a_short_baseline_costs_little(greta_basis, in_a_crystal):
    waveforms, true = in_a_crystal[0][:, :, 70:130], in_a_crystal[1]
    known, estimated = (
        np.median(errors(psatool.locate(waveforms, greta_basis, 10, baseline_subtracted=k), true))
        for k in (True, False)
    )
    assert estimated < 1.3 * known < 0.3


@pytest.mark.parametrize("period", [4.0, 20.0])
def test_simulated_shifts_mean_the_same_at_any_period(greta, greta_basis, period):
    source = {"sample_period_ns": period, "samples": round(600 / period)}
    waveforms, truth = simulated(greta, events=200, energies_kev=(1000,), **source)
    found = psatool.locate(waveforms, greta_basis, period, baseline_subtracted=True).events
    assert abs(np.nanmedian(found["shift_ns"] - truth["shift_ns"])) < 0.5
