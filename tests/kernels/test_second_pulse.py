"""The test of a fit's residual for a second pulse, against a plain twin and injected pulses."""

import numpy as np
import pytest
import toy
from helpers import compiled

from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.decomposition.locator import Locator
from psatool.kernels.fit import second_pulse, state
from psatool.kernels.fit.model import COMPONENTS, DELAYS
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.runtime.records import new
from psatool.kernels.search.found import DELAY, DELAY_CHI2, SHIFT, SHIFT_CHI2

LARGE, SMALL = np.array([[6.0, 6.0, 8.0]]), np.array([[42.0, 30.0, 6.0]])


@compiled
def examine(model, event, best, work, memory, out):
    second_pulse.examine_residual(by_pointer(model), event[0], best[0], work[0], memory[0], out)


@pytest.mark.parametrize("ranks", [[0, 0], [0, 1, 0], [0, 1, 2, 1, 1]])
def test_the_significances_match_least_squares(basis, ranks):
    rng, count, weight = np.random.default_rng(len(ranks)), max(ranks) + 1, 900.0
    event, best, work = new(state.EVENT), new(state.SOLUTION), new(state.WORK)
    event["count"], event["weight"], event["segments"][0, :3] = count, weight, [5, 0, 7]
    event["axis_weights"] = axis_weights = rng.uniform(0.5, 1, COMPONENTS)
    best["hits"], best["ranks"][0, : len(ranks)] = len(ranks), ranks
    work["columns"][0, : len(ranks)] = columns = rng.normal(0, 0.1, (len(ranks), 4, COMPONENTS))
    work["residuals"][0, :count] = residuals = rng.normal(0, 0.1, (count, COMPONENTS))
    event["linearisation"]["slope"][0, :count] = slopes = rng.normal(0, 0.1, (count, COMPONENTS))
    out = np.zeros((8, 4), np.float32)
    examine(basis.packed, event, best, work, new(second_pulse.TEST), out)

    def unabsorbed(vectors, free):
        return vectors - free.T @ np.linalg.lstsq(free.T, vectors, rcond=None)[0]

    shifts, precisions = np.zeros((2, count))
    for k, segment in enumerate([5, 0, 7][:count]):
        free = columns[np.equal(ranks, k)].reshape(-1, COMPONENTS)
        slope = unabsorbed(slopes[k], free)
        shifts[k], precisions[k] = -slope @ residuals[k] / (slope @ slope), weight * slope @ slope
        delayed = basis.packed.delayed[segment] * axis_weights[:, None]
        delayed = unabsorbed(delayed, np.vstack([free, slopes[k]]))
        norms = (delayed**2).sum(axis=0)
        charges = (residuals[k] @ delayed / norms).clip(min=0)
        chi2 = charges**2 / (1 / (weight * norms) + second_pulse._CHARGE_ERROR**2)
        chi2 *= second_pulse._DELAY_WEIGHTS
        assert out[k, DELAY_CHI2] == pytest.approx(chi2.max(), rel=0.02, abs=1e-3)
        assert out[k, DELAY] == DELAYS[chi2.argmax()]
    for k in range(count if count > 1 else 0):
        others = np.arange(count) != k
        shift = shifts[k] - np.average(shifts[others], weights=precisions[others])
        chi2 = shift**2 / (1 / precisions[k] + 1 / precisions[others].sum())
        np.testing.assert_allclose(out[k, [SHIFT, SHIFT_CHI2]], [shift, chi2], 0.02, 1e-3)


def examined(basis, waveforms):
    locator = Locator(basis, Recording(basis.channels, 60, toy.PERIOD, True), Options())
    return locator.find(*locator.preprocess(waveforms), False).tests


@pytest.mark.parametrize("later_ns", [-6, 0, 6])
def test_a_segment_s_own_shift_shows_at_half_its_size(basis, later_ns):
    large = toy.events(LARGE.repeat(200, axis=0), energy=700.0, noise=3.0)
    shifts = examined(basis, large + toy.events(SMALL, later_ns, 300.0, 0.0))[:, 1]
    assert np.median(shifts[:, SHIFT]) * toy.PERIOD == pytest.approx(later_ns / 2, abs=0.6)
    assert (np.median(shifts[:, SHIFT_CHI2]) > 20) == bool(later_ns)
    assert later_ns or np.median(shifts[:, SHIFT_CHI2]) < 1  # as for a χ² of one degree of freedom


def test_a_small_late_pulse_in_the_same_segment_shows(basis):
    clean = toy.events(LARGE.repeat(200, axis=0), energy=1000.0, noise=3.0)
    alone, piled = (examined(basis, clean + toy.events(LARGE, 240, kev, 0.0)) for kev in (0, 30))
    assert np.quantile(alone[:, 0, DELAY_CHI2], 0.95) < 10 < piled[:, 0, DELAY_CHI2].min()
    assert (piled[:, 0, DELAY] * toy.PERIOD > 150).all()
