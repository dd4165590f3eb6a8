import numpy as np
import pytest
import toy
from helpers import assert_same_tables, errors, simulated

import psatool
from psatool import Options, PsaError, Status
from psatool.core.filters import advance, advances
from psatool.core.recording import Recording
from psatool.decomposition.locator import Locator
from psatool.kernels.preprocess.extremes import extremes_of
from psatool.kernels.preprocess.inspect import preprocess
from psatool.kernels.preprocess.traces import as_traces

TAYLOR2 = Options(method="taylor2")


def test_measurements_match_plain_numpy(basis):
    points = toy.anywhere(100)
    offsets = np.random.default_rng(0).uniform(-500, 500, (100, 13, 1))
    events = (toy.events(points, 900.0, samples=250) + offsets).astype(np.float32)
    detector = Locator(basis, Recording(13, 250, 10.0), TAYLOR2).detector
    pulses = preprocess(as_traces(events), detector)
    np.testing.assert_allclose(pulses.baseline, events[:, :, 35:95].mean(axis=2), atol=1.5)
    np.testing.assert_array_equal(pulses.segments[:, 0], toy.segment_of(points))
    np.testing.assert_allclose(pulses.energy, 1000, rtol=0.01)
    assert np.mean(pulses.noise * pulses.energy) == pytest.approx(5, rel=0.03)
    np.testing.assert_allclose(pulses.t0, 90, atol=1.5)


@pytest.mark.parametrize("dtype", ["<i2", ">i2", "<u2", ">u2", "i4", "u8", "f4", ">f8"])
def test_raw_traces_of_any_type_with_the_edge_anywhere(basis, dtype):
    points = toy.on_grid(100)
    shifts = np.linspace(100, 2400, 100)
    counts = np.round(toy.events(points, shifts, 3000, samples=301) + 4000)
    found = psatool.locate(counts.astype(dtype), basis, 10, TAYLOR2)
    assert (errors(found, points) < 1e-3).mean() > 0.97
    assert np.median(np.abs(found.events["shift_ns"] - shifts)) < 0.3
    assert_same_tables(found.hits, psatool.locate(counts, basis, 10, TAYLOR2).hits)


def spoil(event, fault):
    point = np.array([[20.0, 20.0, 8.0]])
    match fault:
        case "nan" | "inf":
            event[0, 3] = float(fault)
        case "flat":
            event[:] = 7
        case "noise":
            event[:] = toy.events(point, energy=0, samples=100)[0]
        case "clipped":
            event[:] = np.minimum(event, 700)
        case "late":
            event[:] = toy.events(point, 760.0, samples=100)[0]
        case "early":
            event[:] = toy.events(point, -170.0, samples=100)[0]
        case "pile-up":
            event += toy.events(point, 750.0, 300, samples=100)[0]
        case "late segment":
            event += toy.events(point + np.array([24, 0, 0]), 370.0, samples=100, noise=0)[0]
        case "core only":
            event[: toy.CORE] = toy.events(point, energy=0, samples=100)[0, : toy.CORE]
        case "everywhere":
            event[: toy.CORE] = event[toy.CORE] / 12 + event[0]


@pytest.mark.parametrize("method", ["taylor2", "fit"])
@pytest.mark.parametrize(
    ("fault", "status"),
    [
        ("nan", Status.NOT_FINITE),
        ("inf", Status.NOT_FINITE),
        ("flat", Status.FLAT),
        ("noise", Status.NOISE_ONLY),
        ("clipped", Status.SATURATED),
        ("late", Status.EDGE_OUTSIDE),
        ("early", Status.EDGE_OUTSIDE),
        ("pile-up", Status.PILE_UP),
        ("core only", Status.NO_SEGMENT),
        ("everywhere", Status.TOO_MANY_SEGMENTS),
    ],
)
def test_a_bad_event_gets_its_status_and_spares_the_rest(basis, method, fault, status):
    events = toy.events(np.array([[20.0, 20.0, 8.0]] * 3), 200.0, samples=100)
    clean = psatool.locate(events, basis, 10, Options(method=method))
    spoil(events[1], fault)
    found = psatool.locate(events, basis, 10, Options(method=method))
    assert list(found.events["status"]) == [0, status, 0]
    assert np.isnan(found.events["shift_ns"][1]) and np.isnan(found.events["chi2"][1])
    assert list(found.hits["event"]) == [0, 2]
    np.testing.assert_array_equal(found.hits["x_mm"], clean.hits["x_mm"][[0, 2]])


@pytest.mark.parametrize(
    ("dtype", "sign", "baseline"), [("i2", 1, 0), ("i2", -1, 0), ("u2", 1, 3e4), ("u2", -1, 3e4)]
)
def test_the_limit_of_the_type_is_saturation(basis, dtype, sign, baseline):
    events = sign * toy.events(toy.on_grid(2), energy=[2e4, 4e4], noise=0) + baseline
    limits = np.iinfo(dtype)
    found = psatool.locate(np.clip(events, limits.min, limits.max).astype(dtype), basis, 10)
    assert list(found.events["status"]) == [0, Status.SATURATED]


def test_events_unlike_the_basis_are_refused(basis):
    with pytest.raises(PsaError, match="9 channels but the basis has 13"):
        psatool.locate(np.zeros((1, 9, 60)), basis, 10)
    with pytest.raises(PsaError, match="at least 16"):
        psatool.locate(np.zeros((1, 13, 10)), basis, 10)
    with pytest.raises(PsaError, match="method 'scalar' is not one of"):
        psatool.locate(np.zeros((1, 13, 60)), basis, 10, Options(method="scalar"))


def test_a_pile_up_inside_the_window_is_a_poor_fit(basis):
    events = toy.events(np.array([[20.0, 20.0, 8.0]]), 200.0, samples=100)
    spoil(events[0], "late segment")
    assert psatool.locate(events, basis, 10).events["status"][0] == Status.POOR_FIT


@pytest.mark.parametrize("samples", [3, 17, 18, 33, 60])
def test_extremes_agree_with_numpy(samples):
    traces = np.random.default_rng(0).normal(size=(9, 5, samples)).astype("f4")
    traces[0, 0, 0], traces[1, 1, -1], traces[2, 2, samples // 2] = np.nan, np.inf, np.nan
    found, steps = np.array(extremes_of(traces)), np.diff(traces)
    rise, fall = np.dstack([-steps[:, :, :1], steps]), np.dstack([-steps, steps[:, :, -1:]])
    spikes = np.maximum(np.minimum(rise, fall), -np.maximum(rise, fall))
    expected = [traces.min(axis=2), *(each.max(axis=2) for each in (traces, abs(steps), spikes))]
    np.testing.assert_array_equal(
        found, np.where(np.isfinite(traces).all(axis=2), expected, np.nan)
    )


def test_many_advances_are_the_single_ones():
    deltas = np.array([-2.3, 0, 0.4, 0.7, 9.9])
    expected = [advance(20, delta).T for delta in deltas]
    np.testing.assert_allclose(advances(20, deltas), expected, atol=1e-6)


def test_an_event_too_small_to_scale_leaves_no_trace_in_the_next(greta_basis, greta):
    """The offsets scatter the idle channels' net charges, which must raise the threshold."""
    events = simulated(greta, events=30, energies_kev=(300,))[0].astype("f4")
    events += np.random.default_rng(0).normal(0, 4, (30, 37, 1))
    tiny = np.zeros_like(events[:1])
    tiny[0, 36, 30] = 1e-42
    locator = Locator(greta_basis, Recording(37, events.shape[2], 10.0, True), Options("taylor2"))
    alone, after = (locator.preprocess(each)[1] for each in (events, np.vstack([tiny, events])))
    np.testing.assert_array_equal(alone.n_segments, after.n_segments[1:])
    assert (alone.n_segments == 1).mean() > 0.8
