"""The kernels that separate two pulses, against plain twins."""

import numpy as np
import pytest
import toy

from psatool.basis.synthesis import synthesise
from psatool.core.filters import interpolation
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.decomposition.locator import Locator
from psatool.decomposition.shapes import shapes_of
from psatool.decomposition.two_pulses import PulseFit
from psatool.kernels.fit.spline import signals_at
from psatool.kernels.pile_up.signals import whole_signals
from psatool.kernels.pile_up.state import MARGIN, MEAN
from psatool.kernels.pile_up.timing import STRIDE
from psatool.kernels.preprocess.traces import as_traces

SAMPLES, START, NOISE = 130, 30.0, 2.0


@pytest.fixture(scope="module")
def locator(basis):
    return Locator(basis, Recording(basis.channels, SAMPLES, toy.PERIOD, True), Options())


def drawn(basis, segment, point, time):
    """A unit charge's signal over the whole trace."""
    signal = synthesise(basis, np.array([segment]), np.array([point]))[0]
    signal = signal - signal[:, :4].mean(axis=1, keepdims=True)
    times = np.arange(SAMPLES) - time
    whole = signal @ interpolation(signal.shape[1], times).T
    whole[:, times >= signal.shape[1] - 1] = signal[:, -4:].mean(axis=1, keepdims=True)
    return whole


def two_pulses(basis, locator, later):
    """1000 counts at START, and 400 in another segment `later` samples after."""
    segments = np.flatnonzero(basis.layout.points)[[0, -1]]
    points = [basis.grid.positions[basis.points_of(s)].mean(axis=0) for s in segments]
    parts = [
        drawn(basis, *given)
        for given in zip(segments, points, START + np.r_[0, later], strict=True)
    ]
    trace = 1000 * parts[0] + 400 * parts[1]
    trace = (trace + np.random.default_rng(0).normal(0, NOISE, trace.shape)).astype("f4")
    whole = whole_signals(as_traces(trace[None]), np.zeros(1, bool), locator.detector, START, NOISE)
    return segments, points, parts, trace, whole


def test_the_charges_the_misfit_and_each_pulse_alone_match_the_twin(basis, locator):
    segments, points, parts, trace, whole = two_pulses(basis, locator, 17.3)
    assert whole.segments[0, : whole.n_segments[0]].tolist() == segments.tolist()
    np.testing.assert_allclose(whole.values[0, :, :SAMPLES], trace, atol=1e-3)
    fit = PulseFit(locator, whole, START, NOISE, False)
    fit.pulses.present[0, :, :2], fit.pulses.times[0, 1] = np.eye(2), START + 17.3
    fit.pulses.coordinates[0, :, :2] = signals_at(basis.packed.lattice, segments, points)[:, -1]
    alone = fit.update(np.arange(1), cuts=True)

    def centred(values):
        return (values - values.mean(axis=1, keepdims=True)).ravel()

    charges, squares = np.linalg.lstsq(np.transpose([*map(centred, parts)]), centred(trace))[:2]
    np.testing.assert_allclose(fit.pulses.charges[0].sum(axis=1), charges, atol=1.5)
    assert fit.pulses.misfit[0] == pytest.approx(squares[0] / NOISE**2 - trace.size, abs=30)
    expected = (trace - charges[1] * parts[1])[:, alone.origins[0] :][:, : alone.traces.shape[2]]
    assert alone.origins[0] == START - MARGIN
    np.testing.assert_allclose(alone.traces[0], expected, atol=2)


def test_the_scan_matches_a_plain_marginal_chi2_and_finds_the_second_pulse(basis, locator):
    segments, *_, whole = two_pulses(basis, locator, 24)
    fit = PulseFit(locator, whole, START, NOISE, False)
    fit.update(np.arange(1), jitter=0.0)
    assert fit.pulses.times[0, 1] == pytest.approx(START + 24, abs=2 * STRIDE)
    np.testing.assert_allclose(fit.pulses.charges[0, :, :2], [[1000, 0], [0, 400]], atol=80)

    work, window = fit._work, basis.layout.window
    shapes = shapes_of(locator.basis, np.arange(basis.channels))
    table, (charge, variance) = shapes.table[segments[1]].astype(float), work.scales[1]
    axes, spread = table[:, :, :MEAN].reshape(-1, MEAN), shapes.variances[segments[1], :MEAN]
    covariance = variance * np.eye(len(axes)) + charge**2 * axes * spread @ axes.T
    first, costs = int(START) - STRIDE * ((int(START) + window // 4) // STRIDE), []
    for time in first + STRIDE * np.arange(40):
        left, at = work.target.astype(float), work.front + time
        left[:, at : at + window] -= charge * table[:, :, MEAN]
        left[0, at + window :] -= charge * shapes.final[segments[1]]
        inside = left[:, at : at + window].ravel()
        outside = np.sum(left**2) - inside @ inside
        costs.append(inside @ np.linalg.solve(covariance, inside) + outside / variance)
    found = work.costs[1, :40]
    np.testing.assert_allclose(found - found.min(), costs - min(costs), rtol=0.02, atol=5)


def test_a_pulse_that_the_end_cuts_off_is_left_out(basis, locator):
    *_, whole = two_pulses(basis, locator, SAMPLES - START - basis.layout.lead - 7)
    assert whole.n_segments[0] == 1 and SAMPLES - 10 <= whole.last[0] <= SAMPLES - 3
    assert whole.outside[0, 0] + basis.layout.lead == pytest.approx(SAMPLES - 7, abs=4)


def test_events_beyond_the_room_for_windows_get_the_same_results(basis, locator, monkeypatch):
    traces = np.array([two_pulses(basis, locator, later)[3] for later in range(12, 37)])
    whole = whole_signals(as_traces(traces), np.zeros(25, bool), locator.detector, START, NOISE)
    results = []
    for room in (600, 20):
        monkeypatch.setattr("psatool.kernels.pile_up.state._PARTS_AT_ONCE", room)
        fit = PulseFit(locator, whole, START, NOISE, False)
        fit.fit(np.arange(25), 0.0)
        fit.update(np.arange(25))
        results.append(fit.pulses)
    np.testing.assert_equal(*results)
    np.testing.assert_allclose(results[0].times[:, 1] - START, range(12, 37), atol=2)
