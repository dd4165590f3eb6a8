"""Traces as digitisers give them, with no option and no calibration."""

import numpy as np
import pytest
import toy
from helpers import errors
from scipy.signal import lfilter

import psatool
from psatool import Options
from psatool.corrector import Corrector
from psatool.kernels.resample import Resampler
from psatool.locator import Locator
from psatool.recording import Recording

POINTS = toy.anywhere(400)


def raw(**timing):
    return toy.events(POINTS, 700.0, 2000, **({"samples": 200} | timing))


def surveyed(basis, waveforms):
    return Locator(basis, Recording(13, waveforms.shape[2], 10.0), Options(), waveforms).readout


@pytest.fixture(scope="module")
def clean_error(basis):
    return errors(psatool.locate(raw(), basis, 10), POINTS).mean()


@pytest.mark.parametrize(("segments", "core"), [(-1, -1), (-1, 1), (1, -1)])
def test_polarity(basis, clean_error, segments, core):
    signs = np.r_[np.full(12, segments), core][:, None]
    found = psatool.locate(raw() * signs + 9000, basis, 10)
    assert errors(found, POINTS).mean() == pytest.approx(clean_error, rel=0.02)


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
    found = psatool.locate(events, basis, 10)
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
        Recording(13, events.shape[2], period), Recording(13, 200, 10.0), Options()
    )
    np.testing.assert_allclose(corrector(events, reference).events["shift_ns"], 10, atol=0.3)


def test_resampling_matches_the_closed_form():
    def wave(ns):
        return np.sin(ns / 25)[None, None]

    for period in (3.0, 14.0):
        resampled = Resampler(200, period, 10.0)(wave(np.arange(200) * period))
        expected = wave(np.arange(resampled.shape[2]) * 10.0)
        np.testing.assert_allclose(resampled[..., 6:-6], expected[..., 6:-6], atol=0.01)
