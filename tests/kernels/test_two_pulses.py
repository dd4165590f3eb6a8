"""The kernels that separate two pulses, against plain twins and injected pulses."""

import numpy as np
import pytest
import toy
from helpers import assert_same_tables, compiled, xyz

from psatool.basis.synthesis import synthesise
from psatool.core.filters import interpolation
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.core.status import Status
from psatool.decomposition.locator import Locator, Searched
from psatool.decomposition.pile_up import given_for, run_for, second_fit
from psatool.decomposition.trigger import TriggerTimes
from psatool.decomposition.usual import UNMEASURED
from psatool.kernels.pile_up import timing
from psatool.kernels.pile_up.charges import fit_charges
from psatool.kernels.pile_up.hits import adopt_hits
from psatool.kernels.pile_up.signals import read_event
from psatool.kernels.pile_up.state import EVENT, MEAN, STRIDE
from psatool.kernels.pile_up.trigger import Trigger, distance_from_trigger
from psatool.kernels.preprocess.traces import as_traces
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.runtime.records import new
from psatool.kernels.search.found import CHARGE, SEGMENT

SAMPLES, START, NOISE = 130, 30.0, 2.0
START_NS = START * toy.PERIOD
POINTS = np.array([[6.0, 6.0, 8.0], [42.0, 30.0, 6.0]])
SEGMENTS = toy.segment_of(POINTS)


@pytest.fixture(scope="module")
def locator(basis):
    return Locator(basis, Recording(basis.channels, SAMPLES, toy.PERIOD, True), Options())


def usual(reach_ns=40.0):
    times = ((START_NS + sign * reach_ns,) for sign in (-1, 0, 1))
    return UNMEASURED._replace(noise=NOISE, misfit=0.0, trigger=TriggerTimes((1.0,), *times))


def two_pulses(later, count=1, points=POINTS, seed=0):
    """1000 counts at START, and 400 more `later` samples after."""
    own = toy.events(points[:1].repeat(count, 0), START_NS, 1000.0, NOISE, seed, samples=SAMPLES)
    shifts_ns = START_NS + np.broadcast_to(later, count) * toy.PERIOD
    return own + toy.events(points[1:].repeat(count, 0), shifts_ns, 400.0, 0.0, samples=SAMPLES)


@compiled
def work_on(traces, given, memory, hits, times, trials):
    """Read an event, draw these hits as its two pulses, and scan the second one's segment."""
    given, event = by_pointer(given), memory[0]
    read_event(by_pointer(traces), 0, False, given, event)
    for pulse in range(len(times)):
        event.times[pulse] = times[pulse]
        adopt_hits(given, event, pulse, hits[pulse : pulse + 1], 1.0)
    if len(times):
        fit_charges(given, event)
        timing._scan_segment(given, event, 1, trials, True)


def worked_on(locator, trace, times=(), trials=(0, 0)):
    given, memory = given_for(locator, run_for(locator, usual())), new(EVENT)
    hits = np.zeros((2, SEGMENT + 1), np.float32)
    hits[:, :3], hits[:, CHARGE], hits[:, SEGMENT] = POINTS, [900, 500], SEGMENTS
    work_on(as_traces(trace), given, memory, hits, np.array(times, float), trials)
    return given, memory[0]


def drawn(basis, pulse, time):
    """A unit charge's signal over the whole trace."""
    signal = synthesise(basis, SEGMENTS[[pulse]], POINTS[[pulse]])[0]
    signal = signal - signal[:, :4].mean(axis=1, keepdims=True)
    times = np.arange(SAMPLES) - time
    whole = signal @ interpolation(signal.shape[1], times).T
    whole[:, times >= signal.shape[1] - 1] = signal[:, -4:].mean(axis=1, keepdims=True)
    return whole


def test_the_trace_and_its_hit_segments_are_read(locator):
    given, event = worked_on(locator, trace := two_pulses(17.3))
    assert event["segments"][: event["count"]].tolist() == SEGMENTS.tolist()
    np.testing.assert_allclose(event["net"][:2], [1000, 400], atol=5)
    assert (event["first"], event["last"], event["samples"]) == (0, SAMPLES, trace.size)
    np.testing.assert_allclose(given.work.residual[:, given.work.front :][:, :SAMPLES], trace[0])


def test_a_pulse_that_the_end_cuts_off_is_left_out(basis, locator):
    _, event = worked_on(locator, two_pulses(SAMPLES - START - basis.layout.lead - 7))
    assert event["count"] == 1 and SAMPLES - 10 <= event["last"] <= SAMPLES - 3
    assert event["outside_time"] + basis.layout.lead == pytest.approx(SAMPLES - 7, abs=4)


def test_the_charges_the_residual_and_the_misfit_match_least_squares(basis, locator):
    first = basis.layout.first_sample
    times, trace = first + START + np.array([0, 17.3]), two_pulses(17.3)
    given, event = worked_on(locator, trace, times)

    def centred(values):
        return (values - values.mean(axis=1, keepdims=True)).ravel()

    parts = np.transpose([centred(drawn(basis, pulse, times[pulse])) for pulse in range(2)])
    charges, squares = np.linalg.lstsq(parts, centred(trace[0]))[:2]
    np.testing.assert_allclose(event["charges"][:, :2], np.diag(charges), atol=1.5)
    np.testing.assert_allclose(charges, [1000, 400], atol=2)
    assert event["misfit"] == pytest.approx(squares[0] / NOISE**2 - trace.size, abs=30)
    residual = given.work.residual[:, given.work.front :][:, :SAMPLES].ravel()
    np.testing.assert_allclose(residual, centred(trace[0]) - parts @ charges, atol=2)


def test_the_scan_matches_a_plain_marginal_chi2_and_finds_the_pulse(basis, locator):
    times = basis.layout.first_sample + START + np.array([0, 24])
    given, event = worked_on(locator, trace := two_pulses(24), times, trials := (55, 95))
    shapes, segment, front = given.shapes, SEGMENTS[1], given.work.front
    charge, variance = event["scan_charges"][1], event["scan_variances"][1]
    assert charge == pytest.approx(400, abs=5)

    alone = (trace[0] - event["charges"][0, 0] * drawn(basis, 0, times[0]))[
        shapes.channels[segment]
    ]
    alone = np.pad(alone, ((0, 0), (front, 0)))
    alone = np.hstack([alone, alone[:, -8:].mean(axis=1, keepdims=True).repeat(100, axis=1)])
    alone = alone.reshape(len(alone), -1, STRIDE).sum(axis=2) / STRIDE**0.5
    table, spread = shapes.table[segment].astype(float), shapes.variances[segment, :MEAN]
    axes, steps, costs = table[:, :, :MEAN].reshape(-1, MEAN), table.shape[1], []
    covariance = variance * np.eye(len(axes)) + charge**2 * axes * spread @ axes.T
    for trial in range(*trials):
        left = alone.copy()
        left[:, trial : trial + steps] -= charge * table[:, :, MEAN]
        left[0, trial + steps :] -= charge * shapes.final[segment]
        inside = left[:, trial : trial + steps].ravel()
        outside = np.sum(left**2) - inside @ inside
        costs.append(inside @ np.linalg.solve(covariance, inside) + outside / variance)
    found = given.work.costs[1, slice(*trials)]
    np.testing.assert_allclose(found - found.min(), costs - min(costs), rtol=0.02, atol=20)
    assert STRIDE * (trials[0] + found.argmin()) - front == pytest.approx(times[1], abs=STRIDE)


@compiled
def distances(trigger, charges, times, out):
    for k in range(len(out)):
        out[k] = distance_from_trigger(by_pointer(trigger), charges[k], times[k])


def test_the_distance_from_the_trigger_is_interpolated_in_the_charge():
    knots, table = (
        np.array([50.0, 200, 900]),
        np.array([[10.0, 20, 26], [22, 28, 33], [27, 30, 34]]),
    )
    charges, times = np.geomspace(10, 3000, 50), np.resize([12.0, 29, 40], 50)
    distances(Trigger(knots, table, 10.0, 34.0), charges, times, out := np.zeros(50))
    early, middle, late = (np.interp(np.log(charges), np.log(knots), row) for row in table.T)
    expected = np.maximum((times - middle) / (late - middle), (middle - times) / (middle - early))
    np.testing.assert_allclose(out, expected)


def separated(locator, waveforms, reach_ns=40.0):
    traces, pulses = locator.preprocess(waveforms)
    searched = Searched(traces, pulses, locator.find(traces, pulses, False))
    first, is_odd = locator.tables(*searched[1:]), np.zeros(len(waveforms), bool)
    return first, second_fit(locator, searched, first, is_odd, usual(reach_ns))


@pytest.mark.parametrize("later", [-33, -22, -12, 12, 20, 31, 45, 62, 84])
def test_the_own_pulse_gets_its_hit_and_its_energy(locator, later):
    (events, hits), ambiguous = separated(locator, two_pulses(later, 20))[1]
    assert not events["status"].any() and not ambiguous
    np.testing.assert_allclose(events["total_energy"], 1000, atol=6)
    np.testing.assert_allclose(events["shift_ns"], START_NS, atol=2)
    np.testing.assert_allclose(events["pile_up_ns"], later * toy.PERIOD, atol=40)
    assert np.median(np.linalg.norm(xyz(hits) - POINTS[0], axis=1)) < 0.2


def test_two_pulses_in_one_segment_share_its_charge(locator):
    points = np.array([POINTS[0], POINTS[0] + [3, -2, 4]])
    events = separated(locator, two_pulses(28, 20, points))[1].located.events
    np.testing.assert_allclose(events["total_energy"], 1000, atol=10)
    np.testing.assert_allclose(events["pile_up_energy"], 400, atol=10)


@pytest.mark.parametrize("later", [-6, -3, 3, 6])
def test_near_pulses_get_their_status(locator, later):
    events = separated(locator, two_pulses(later, 20))[1].located.events
    assert (events["status"] == Status.PILE_UP).all() and not events["n_hits"].any()


def test_a_pulse_after_the_window_and_no_pulse_leave_the_first_fit_as_it_is(locator):
    for later in (0, 72):
        waveforms = two_pulses(later, 20)
        waveforms -= (later > 0) * 0.9 * (waveforms - two_pulses(1e4, 20))  # not a second edge
        first, (second, _) = separated(locator, waveforms)
        assert not first.events["status"].any()
        assert_same_tables(first.hits, second.hits)
        assert np.isfinite(second.events["pile_up_ns"]).all() == bool(later)


def test_two_pulses_that_are_both_on_time_are_ambiguous(locator):
    (events, _), ambiguous = separated(locator, two_pulses(20, 20), reach_ns=250.0)[1]
    assert ambiguous == 20 and (events["status"] == Status.PILE_UP).all()


def test_an_event_s_result_does_not_depend_on_the_others(locator):
    rng = np.random.default_rng(0)
    waveforms = np.concatenate(
        [two_pulses(rng.uniform(-45, 90), 1, toy.anywhere(2, seed), seed) for seed in range(150)]
    )
    whole, order = separated(locator, waveforms)[1].located, rng.permutation(150)[:90]
    for expected, found in zip(
        whole.select(order), separated(locator, waveforms[order])[1].located, strict=True
    ):
        assert_same_tables(expected, found)
