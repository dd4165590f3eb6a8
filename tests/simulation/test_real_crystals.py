"""What a real crystal and its electronics have, beyond the nominal ones."""

import h5py
import numpy as np
import pytest
from helpers import psatool, refusal, simulated, xyz

from psatool import save_calibration
from psatool.core.chain import Readout
from psatool.electronics.readout import Calibration
from psatool.electronics.response import ideal_response, rise_and_overshoot
from psatool.learning.predictors import simulator_of
from psatool.simulation.circuits import with_circuits
from psatool.simulation.description import parse_crystal
from psatool.simulation.faults import coloured_noise
from psatool.simulation.simulator import lattice_axes


def altered(greta, section="drift", step_mm=None, **values):
    description = greta.crystal.model_dump()
    description[section] |= values
    return simulator_of(parse_crystal(description), step_mm, None, None if step_mm else greta)


def bare_pulses(simulator, points):
    sampling = simulator.sampling(1.0)._replace(rise_ns=np.zeros(37))
    return simulator.pulses(np.array(points, float), np.zeros(1), sampling, 700)


def test_trapped_holes_induce_what_their_path_had_reached(greta):
    """Near the bore electrons are collected at once, so the rest of the pulse is the hole's."""
    points, per_m = [[7.6, 0, 45]], 1.0
    plain = bare_pulses(greta, points)
    segment, hole_ns = plain.segment[0], plain.drift_ns[0, 1]
    trapped = bare_pulses(altered(greta, holes_trapped_per_m=per_m), points).waveforms[0]
    for channel in (segment, 36):
        missing = 1 - plain.waveforms[0, channel, 96 : 96 + int(hole_ns)]
        expected = per_m / 1000 * missing.mean() * (40 - 7.6)  # at a constant speed
        assert 1 - trapped[channel, -1] == pytest.approx(expected, rel=0.15)
    assert trapped[segment, -1] < trapped[36, -1] < 0.995
    assert trapped[:36, -1].sum() == pytest.approx(trapped[36, -1], abs=1e-3)


def test_trapped_electrons_lower_the_core_more_than_the_segment(greta):
    found = bare_pulses(altered(greta, electrons_trapped_per_m=1.0), [[38, 0, 45]])
    assert found.waveforms[0, 36, -1] < found.waveforms[0, found.segment[0], -1] - 0.005


def test_the_lattice_tilts_towards_the_stated_axis(greta):
    drift = greta.crystal.drift.model_copy(
        update={"lattice_angle_deg": 0, "lattice_tilt_deg": (3, 0)}
    )
    sin, cos = np.sin(np.radians(3)), np.cos(np.radians(3))
    np.testing.assert_allclose(
        lattice_axes(drift), [[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]], atol=1e-12
    )
    points = [[20, 5, 50], [-20, -5, 50]]
    tilted = bare_pulses(altered(greta, lattice_tilt_deg=(8, 0)), points).waveforms
    changes = (tilted - bare_pulses(greta, points).waveforms).sum(axis=2)[:, :36].reshape(2, 6, 6)
    backwards = changes[:, 4].sum(axis=1) - changes[:, 2].sum(axis=1)  # between the next layers
    assert backwards.prod() < 0 and np.abs(backwards).min() > 0.05


def test_a_sideways_gradient_of_impurity_raises_the_potential_on_its_side(greta):
    plain, sloped = (
        altered(greta, "field", 3.0, impurity_sideways_per_cm4=(slope, 0)).medium.fields
        for slope in (0, 0.05e10)
    )
    nodes = np.round((np.array([[22, 0, 60], [-22, 0, 60]]) - plain.origin) / plain.step).astype(
        int
    )
    change = (sloped.potential - plain.potential)[plain.rows[tuple(nodes.T)]]
    # N = 1.1e9 /cm³ more in a slab of 33 mm gives e N d² / 8 ε = 170 V; a wedge gives less.
    assert 70 < change[0] < 170 and -170 < change[1] < -70


def test_a_cloud_shares_its_charge_across_borders(greta):
    run = {"events": 400, "energies_kev": (1000,), "noise_kev": 0, "seed": 2}
    points, clouds = (simulated(s, **run) for s in (greta, altered(greta, cloud_mm=0.3)))
    np.testing.assert_array_equal(xyz(points[1])[:256], xyz(clouds[1])[:256])
    shared = [np.mean((w[:, :36, -1] > 100).sum(axis=1) > 1) for w, _ in (points, clouds)]
    assert shared[0] < 0.01 and 0.03 < shared[1] < 0.2
    np.testing.assert_allclose(np.median(clouds[0][:, 36, -1]), 1000, rtol=0.01)


@pytest.mark.parametrize(("kind", "rise_ns"), [("second-order", (58, 85)), ("ringing", (25, 60))])
def test_a_circuit_and_the_step_shape_that_is_stored_for_it_agree(greta, kind, rise_ns):
    quiet = ideal_response(37)
    response, circuits = with_circuits(quiet, kind, 10, seed=4)
    response = response._replace(differential_ns=quiet.differential_ns)
    rises, overshoots = rise_and_overshoot(response, 10)
    assert rise_ns[0] < np.median(rises) < rise_ns[1] and np.median(overshoots) > 0.005
    run = {"events": 4, "energies_kev": (5000,), "shift_ns": 100, "samples": 90}
    exact, sampled = (simulated(greta, None, response, c, **run)[0] for c in (circuits, None))
    assert np.abs(exact.astype(float) - sampled).max() < 0.015 * 5000


def test_a_board_shares_part_of_its_noise():
    response = with_circuits(ideal_response(37)._replace(noise=np.ones(37)), "ringing", 10, 0)[0]
    noise = coloured_noise(response, (300, 37, 100), np.random.default_rng(0))
    found = np.corrcoef(noise.swapaxes(0, 1).reshape(37, -1))
    np.testing.assert_allclose(found[0, [1, 8, 9, 35]], [0.08, 0.08, 0, 0], atol=0.02)


def test_the_command_stores_the_true_response(tmp_path):
    common = ["simulate", "--crystal", "greta-a", "-n", 2, "-o", tmp_path / "e.h5", "--overwrite"]
    psatool(*common, "--electronics", "ringing", "--dead", 3)
    with h5py.File(tmp_path / "e.h5") as file:
        assert file["response/dead"][3] and file["response/delay_ns"][36] > 25
        assert file["response/step_shape"][()].any()
    response = with_circuits(ideal_response(37), "ringing", 10, 0)[0]
    calibration = Calibration(
        Readout(response), response, 10, np.zeros((2, 37, 37)), np.zeros(37), 1, 1
    )
    save_calibration(calibration, tmp_path / "c.h5")
    other_period = ["--calibration", tmp_path / "c.h5", "--sample-period-ns", 5]
    assert "samples of 10 ns" in refusal(*common, *other_period)
