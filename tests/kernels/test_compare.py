"""The comparison of events with their candidates in a library."""

from math import factorial

import numpy as np
import pytest

from psatool.kernels.timing.compare import cut_windows, sums_of_squares


def compared(events, terms, deltas, steps=False, jitter=0.0):
    out, jitter = np.empty(deltas.shape, "f4"), np.full(len(events), jitter, "f4")
    sums_of_squares(events, residuals := terms.copy(), deltas, steps, jitter, out)
    np.testing.assert_allclose(np.sum(residuals[0] ** 2, axis=2), out, rtol=1e-4)
    return out


@pytest.mark.parametrize("at_zero", [True, False])
def test_windows_stay_level_beyond_the_trace(at_zero):
    pulses, starts = np.random.default_rng(0).random((6, 2, 20), "f4"), np.r_[-40, -5, 0, 3, 15, 30]
    cut_windows(pulses, starts, at_zero, windows := np.empty((6, 2, 12), "f4"))
    for pulse, start, window in zip(pulses, starts, windows, strict=True):
        plain = pulse.take(start + np.arange(12), axis=1, mode="clip")
        np.testing.assert_array_equal(window, plain if at_zero else plain - plain[:, :1])


@pytest.mark.parametrize(
    ("order", "steps", "jitter"), [(0, False, 0), (3, False, 0), (2, True, 0), (2, False, 4)]
)
def test_the_sums_are_those_of_least_squares(order, steps, jitter):
    rng = np.random.default_rng(0)
    events, terms, deltas = (
        rng.normal(size=shape).astype("f4") for shape in ((3, 37), (order + 1, 3, 5, 37), (3, 5))
    )
    found = compared(events, terms, deltas, steps, jitter)
    for event, candidate in np.ndindex(deltas.shape):
        series, delta = terms[:, event, candidate].astype(float), deltas[event, candidate]
        model = sum(term * delta**k / factorial(k) for k, term in enumerate(series))
        columns = np.column_stack([model, series[1]] if steps else [model])
        residual = events[event] - columns @ np.linalg.lstsq(columns, events[event], rcond=None)[0]
        variances = 1 + jitter * series[1] ** 2 if jitter else 1
        assert found[event, candidate] == pytest.approx(np.sum(residual**2 / variances), rel=1e-4)


def test_a_moved_and_scaled_pulse_leaves_nothing_and_a_flat_one_explains_nothing():
    t, terms = np.arange(40) / 5, np.zeros((3, 1, 2, 40), "f4")
    terms[:, 0, 0] = np.sin(t), np.cos(t) / 5, -np.sin(t) / 25
    event = 3 * np.sin(t + 0.3 / 5, dtype="f4")[None]
    ((same, flat),) = compared(event, terms, np.full((1, 2), 0.3, "f4"))
    assert same < 1e-5 and flat == pytest.approx(np.sum(event**2), rel=1e-5)
