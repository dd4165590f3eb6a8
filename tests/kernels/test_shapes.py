"""Sizes that are no multiple of a vector. `make test-bounds` checks every index in these."""

import numba
import numpy as np
import pytest
import toy
from helpers import errors

import psatool
from psatool import Options, Status
from psatool.kernels.runtime import simd
from psatool.simulation.description import load_crystal
from psatool.simulation.simulator import Simulator

pytestmark = pytest.mark.filterwarnings("ignore::psatool.PsaWarning")


@numba.njit
def copy_a_vector(values, source, target):
    simd.store(values, target, simd.load(values, source, 16))


@pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="needs NUMBA_BOUNDSCHECK=1")
@pytest.mark.parametrize(("source", "target"), [(5, 0), (0, 5), (-1, 0)])
def test_the_switch_checks_vectors(source, target):
    copy_a_vector(np.zeros(20, "f4"), 4, 4)
    with pytest.raises(IndexError, match="copy_a_vector"):
        copy_a_vector(np.zeros(20, "f4"), source, target)


def located_with_the_edge_anywhere(basis, method, samples, dtype):
    """Yield (points, shifts in ns, results), with the baselines unknown and then known."""
    points, shifts = toy.on_grid(61), np.linspace(-300, 10 * samples, 61)
    events, options = toy.events(points, shifts, samples=samples).astype(dtype), Options(method)
    for zero in (False, True):
        yield points, shifts, psatool.locate(events, basis, 10, options, baseline_subtracted=zero)


@pytest.mark.parametrize("method", ["fit", "taylor3", "chi2", "exhaustive"])
@pytest.mark.parametrize("samples", [33, 47, 61, 129])
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_traces_of_any_length_with_the_edge_anywhere(basis, method, samples, dtype):
    """In 33 samples no pulse has both a baseline and a plateau, so positions are rougher."""
    for points, shifts, found in located_with_the_edge_anywhere(basis, method, samples, dtype):
        inside = (shifts > -60) & (shifts < 10 * samples - 365)
        assert inside.sum() >= 3
        core = toy.pulses(points, shifts, samples)[:, toy.CORE]
        is_rising = (core[:, -8] < 0.99) & (found.events["status"] == Status.EDGE_OUTSIDE)
        assert errors(found, points)[inside & ~is_rising].max(initial=0) < (
            3.5 if samples == 33 else 2.1
        )
        assert np.isfinite(found.hits["x_mm"]).all()


@pytest.mark.parametrize("method", ["fit", "taylor3", "chi2", "exhaustive"])
@pytest.mark.parametrize("samples", [16, 17])
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_traces_shorter_than_a_pulse_get_a_status_and_no_hits(basis, method, samples, dtype):
    for _, _, found in located_with_the_edge_anywhere(basis, method, samples, dtype):
        status = found.events["status"]
        assert (status != Status.GOOD).all() and not len(found.hits["event"])
        assert (status == Status.EDGE_OUTSIDE).sum() > 10


@pytest.mark.parametrize(("channels", "count", "period"), [(2, 1, 10), (3, 17, 19), (13, 301, 7)])
def test_bases_of_any_size(channels, count, period):
    points, timing = toy.anywhere(count) * [0.25, 1 / 3, 1], {"samples": 570 // period}
    kept = [*range(channels - 1), toy.CORE]
    signals = toy.pulses(points, period=period, **timing)[:, kept]
    basis = psatool.build_basis(signals, points, period, baseline_subtracted=True)
    events = toy.events(points, noise=0.05, period=period, **timing)[:, kept]
    for options in (Options(max_hits_per_segment=3), Options("taylor2", search="full")):
        found = psatool.locate(events, basis, period, options, baseline_subtracted=True)
        assert np.median(errors(found, points)) < (1.5 if count == 17 else 1)


@pytest.mark.parametrize("method", ["fit", "taylor3", "exhaustive"])
@pytest.mark.parametrize(("samples", "length"), [(9, 8), (23, 41), (131, 17), (517, 259)])
def test_references_of_any_length(method, samples, length):
    def pulse(n, at):
        return np.exp(-0.5 * ((np.arange(n) - np.reshape(at, (-1, 1))) / 1.5) ** 2)

    at = np.linspace(-5, samples + 5, 37)
    found = psatool.correct(pulse(samples, at), pulse(length, 4)[0], 1, Options(method=method))
    whole = (at > 6) & (at < samples - 7) if samples > 9 else np.abs(at - 4) < 0.8
    assert whole.sum() >= 3
    np.testing.assert_allclose(found.events["shift_ns"][whole], at[whole] - 4, atol=0.2)
    assert found.waveforms.shape == (37, samples)


def test_hits_at_the_surface_of_a_coarse_crystal():
    crystal = Simulator(load_crystal("greta-a"), 4.7)
    points = np.array([[0, 0, 0.01], [7.01, 0, 89.99], [39.9, 0, 89.99], [20, 5, 30]])
    made = crystal.pulses(points, np.array([-333.0]), crystal.sampling(7), 151)
    np.testing.assert_allclose(made.waveforms[:, 36, -1], 1, atol=1e-3)
