import naive
import numpy as np
import pytest
import toy

import psatool
from psatool import Options, PsaError, Status
from psatool.core.filters import advance
from psatool.kernels.timing.interpolate import move_back

SHAPES = {
    "step": lambda t: 0.5 + 0.5 * np.tanh(t / 6),
    "gaussian": lambda t: np.exp(-0.5 * (t / 4) ** 2),
    "bipolar": lambda t: -t / 5 * np.exp(-0.5 * (t / 5) ** 2),
    "scintillator": lambda t: np.exp(-np.logaddexp(0, t) / 30) / (1 + np.exp(-t.clip(-99) / 1.5)),
    "slow step": lambda t: 0.5 + 0.5 * np.tanh(t / 40),
}
AWKWARD = {
    "flat top": lambda t: (np.tanh(t / 2) - np.tanh((t - 80) / 2)) / 2,
    "ringing": lambda t: np.exp(-0.5 * (t / 15) ** 2) * np.sin(0.7 * t),
    "afterpulse": lambda t: np.exp(-0.5 * (t / 2) ** 2) + 0.4 * np.exp(-0.5 * ((t - 150) / 2) ** 2),
    "sharp scintillator": lambda t: 1.4 * (np.exp(-t.clip(0) / 25) - np.exp(-t.clip(0) / 2.5)),
}


def pulses(shape, shifts, samples=800, at=300):
    return (SHAPES | AWKWARD)[shape](np.arange(samples) - at - np.reshape(shifts, (-1, 1)))


@pytest.mark.parametrize("method", ["taylor2", "taylor3", "scalar"])
def test_bare_methods_match_the_twin(method):
    points = toy.anywhere(30)
    references, events = toy.pulses(points), toy.pulses(points, np.linspace(-8, 8, 30))
    options = Options(method=method, align="none")
    found = psatool.correct(events, references, 10, options, baseline_subtracted=True)
    expected = -10 * naive.delta(method, references, events)
    np.testing.assert_allclose(found.events["shift_ns"], expected, atol=0.02, rtol=2e-3)


@pytest.mark.parametrize("method", ["fit", "taylor2", "taylor3", "exhaustive"])
@pytest.mark.parametrize("shape", SHAPES)
def test_any_pulse_gives_its_shift_back(shape, method):
    shifts = np.linspace(-120, 250, 23)
    gains = np.resize([300.0, -2000.0, 5e4], (23, 1))
    events = gains * pulses(shape, shifts) + 1234
    found = psatool.correct(events, pulses(shape, 0)[0], 2.0, Options(method=method))
    assert not found.events["status"].any()
    np.testing.assert_allclose(
        found.events["shift_ns"], 2 * shifts, atol=0.02 if method == "fit" else 0.11
    )
    moved = (found.waveforms - 1234) / gains
    np.testing.assert_allclose(moved[:, 130:540], pulses(shape, 0 * shifts)[:, 130:540], atol=0.012)


def test_fit_reaches_the_cramer_rao_limit_and_knows_its_error():
    points = toy.anywhere(1500)
    shifts = np.random.default_rng(0).uniform(-20, 20, len(points))
    s0 = toy.pulses(points)
    found = psatool.correct(toy.events(points, shifts, noise=10), s0, 10, baseline_subtracted=True)
    p = (toy.pulses(points, -0.01) - toy.pulses(points, 0.01)) / 0.02
    limit = 0.01 / np.sqrt(naive.dot(p, p) - naive.dot(p, s0) ** 2 / naive.dot(s0, s0))
    error = found.events["shift_ns"] - shifts
    assert np.std(error / limit) == pytest.approx(1, abs=0.06)
    assert np.std(error / found.events["shift_sigma_ns"]) == pytest.approx(1, abs=0.06)
    assert np.median(found.events["chi2"]) == pytest.approx(1, abs=0.1)


def test_a_noisy_reference_on_a_long_trace():
    rng = np.random.default_rng(1)
    shifts = rng.uniform(-3, 3, 300)
    events, references = (
        pulses("step", s, 5000, 2500) + rng.normal(0, 0.01, (300, 5000))
        for s in (shifts, 0 * shifts)
    )
    found = psatool.correct(events, references, 1.0).events
    limit = np.sqrt(2) * 0.01 / np.linalg.norm(np.diff(pulses("step", 0)))
    assert np.sqrt(np.mean((found["shift_ns"] - shifts) ** 2)) < 1.3 * limit
    assert np.std((found["shift_ns"] - shifts) / found["shift_sigma_ns"]) == pytest.approx(
        1, abs=0.2
    )


def test_against_a_basis(basis):
    points = toy.on_grid(50)
    shifts = np.linspace(-30, 60, 50)
    found = psatool.correct(
        toy.events(points, shifts, noise=0.3), basis, 10, baseline_subtracted=True
    )
    np.testing.assert_allclose(found.events["shift_ns"], shifts, atol=0.5)
    np.testing.assert_allclose(found.waveforms, 1000 * toy.pulses(points), atol=8)


def test_bad_events_get_their_status():
    rng = np.random.default_rng(0)
    events = 1000 * pulses("step", [3, 0, 0, 0, 0, 502, 0]) + rng.normal(0, 4, (7, 800))
    events[1, 5] = np.inf
    events[2] = 3
    events[3] = rng.normal(0, 4, 800)
    events[4] = events[4].clip(max=800)
    events[6] += 500 * pulses("step", 300)[0]
    found = psatool.correct(events, pulses("step", 0)[0], 1.0)
    assert list(found.events["status"]) == [
        Status.GOOD, Status.NOT_FINITE, Status.FLAT, Status.NOISE_ONLY,
        Status.SATURATED, Status.EDGE_OUTSIDE, Status.PILE_UP,
    ]  # fmt: skip
    assert np.isnan(found.events["shift_ns"][1:]).all() and np.isnan(found.waveforms[1:]).all()


def test_bad_references():
    events = pulses("step", [1, 2, 3])
    with pytest.raises(PsaError, match="2 references for 3 events"):
        psatool.correct(events, events[:2], 1.0)
    with pytest.raises(PsaError, match="flat"):
        psatool.correct(events, np.zeros(800), 1.0)
    found = psatool.correct(events, events * [[1], [0], [1]], 1.0)
    assert list(found.events["status"]) == [0, Status.NO_REFERENCE, 0]


@pytest.mark.parametrize("samples", [9, 70])
def test_moving_traces_matches_the_matrix_and_a_spline(samples):
    traces = np.random.default_rng(0).normal(size=(5, 2, samples))
    shifts = np.array([0, 0.3, -2.75, 11.5, -200])
    expected = [trace @ advance(samples, d).T for trace, d in zip(traces, shifts, strict=True)]
    np.testing.assert_allclose(move_back(traces, shifts), expected, atol=1e-5)
    smooth = toy.pulses(toy.anywhere(1))
    np.testing.assert_allclose(
        move_back(smooth, shifts[1:2]), naive.advanced(smooth, 0.3), atol=1e-3
    )


@pytest.mark.parametrize("shape", AWKWARD)
@pytest.mark.parametrize(("noise", "tolerance"), [(0.005, 0.15), (0.09, 1.2)])
@pytest.mark.parametrize("sign", [1, -1])
def test_awkward_pulses_are_good_and_timed(shape, noise, tolerance, sign):
    rng = np.random.default_rng(0)
    shifts = rng.uniform(-20, 20, 100)
    events = sign * pulses(shape, shifts) + rng.normal(0, noise, (100, 800))
    found = psatool.correct(events, pulses(shape, 0)[0], 1).events
    assert (found["status"] == Status.GOOD).mean() >= 0.97
    assert np.nanmax(np.abs(found["shift_ns"] - shifts)) < tolerance


def test_a_second_pulse_inside_the_window_is_a_poor_fit():
    events = pulses("gaussian", np.zeros(20)) + 0.7 * pulses("gaussian", np.full(20, 18))
    events += np.random.default_rng(0).normal(0, 0.005, events.shape)
    status = psatool.correct(events, pulses("gaussian", 0)[0], 1).events["status"]
    assert (status == Status.POOR_FIT).all()


def test_the_error_of_exhaustive_includes_its_step():
    events = pulses("gaussian", np.linspace(0, 1, 50))
    found = psatool.correct(events, events[0], 10, Options(method="exhaustive")).events
    np.testing.assert_allclose(found["shift_sigma_ns"], 1 / np.sqrt(12), rtol=0.1)


def test_empty_rows_do_not_change_the_mean_pulse():
    rng = np.random.default_rng(0)
    events = pulses("step", rng.normal(0, 3, 50), 100, 50) + rng.normal(0, 0.01, (50, 100))
    clean = psatool.correct(events, "mean", 10).events
    late = psatool.correct(np.r_[np.zeros((2500, 100)), events], "mean", 10).events
    np.testing.assert_array_equal(late["shift_ns"][2500:], clean["shift_ns"])


def test_the_fit_keeps_within_its_bound():
    shifts = np.linspace(-3, 3, 13)
    options = Options(align="none", max_shift_ns=15)
    found = psatool.correct(pulses("step", shifts), pulses("step", 0)[0], 10, options).events
    np.testing.assert_allclose(found["shift_ns"], (10 * shifts).clip(-15, 15), atol=0.05)


def test_a_match_with_no_overlap_has_no_solution():
    """Unaligned, the reference's edge lies beyond the end of this event."""
    event, reference = pulses("step", 0, 200, 100), pulses("step", 0, 900, 700)[0]
    found = psatool.correct(event, reference, 1, Options(align="none")).events
    assert found["status"][0] == Status.NO_SOLUTION and np.isnan(found["shift_ns"][0])


def test_an_option_that_the_method_cannot_honour_is_named():
    with pytest.warns(psatool.PsaWarning, match="--shift-step-ns has no effect on fit"):
        psatool.correct(pulses("step", 1), pulses("step", 0)[0], 1, Options(shift_step_ns=2))
