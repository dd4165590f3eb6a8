import naive
import numpy as np
import pytest
from helpers import compiled
from scipy import sparse
from scipy.integrate import quad
from scipy.ndimage import map_coordinates
from scipy.signal import lfilter
from scipy.sparse.linalg import spsolve

from psatool.core.threads import no_progress
from psatool.kernels.simulation.velocity import ELECTRONS, HOLES, off_axis, velocity
from psatool.simulation import poisson
from psatool.simulation.description import load_crystal, parse_crystal
from psatool.simulation.geometry import grid_points, inside, lattice, segments_at, shape_of
from psatool.simulation.simulator import Simulator, speed_table

INNER, OUTER, BIAS = 6.0, 30.0, 3500.0
CURVATURE = 1.602177e-19 * 0.8e16 / (16 * 8.854188e-12) * 1e-6  # ρ/ε in V/mm²
LOG_TERM = (BIAS - CURVATURE * (OUTER**2 - INNER**2) / 4) / np.log(OUTER / INNER)


@pytest.fixture(scope="module")
def coaxial():
    """A plain cylinder, bored right through, with <100> axes along x and y."""
    values = load_crystal("agata-a").model_dump()
    square = [[90, 0], [0, 90], [-90, 0], [0, -90]]
    values["geometry"] = {
        "radius_mm": OUTER, "length_mm": 20, "bore_radius_mm": INNER, "bore_gap_mm": 0,
        "front_corners_mm": square, "back_corners_mm": square,
    }  # fmt: skip
    values["segmentation"]["layers_mm"] = [10, 10]
    values["field"] = {"bias_v": BIAS, "impurity_per_cm3": 0.8e10}
    values["drift"]["lattice_angle_deg"] = 0
    return Simulator(parse_crystal(values))


def germanium_nodes(simulator):
    fields = simulator.medium.fields
    points = fields.origin + fields.step * np.argwhere(np.ones_like(fields.rows))
    within = inside(simulator.shape, points)
    return points[within], fields.rows.ravel()[within]


def test_coaxial_potentials_match_the_closed_forms(coaxial):
    points, rows = germanium_nodes(coaxial)
    r, fields = np.hypot(points[:, 0], points[:, 1]), coaxial.medium.fields
    exact = CURVATURE * (OUTER**2 - r**2) / 4 + LOG_TERM * np.log(OUTER / r)
    np.testing.assert_allclose(fields.potential[rows], exact, rtol=0.02, atol=0.001 * BIAS)
    core = np.log(OUTER / r) / np.log(OUTER / INNER)
    np.testing.assert_allclose(fields.weighting[rows, 8], core, atol=0.003)


@pytest.mark.parametrize("radius", [13.0, 18.0, 23.0])
def test_coaxial_drift_times_match_the_integral(coaxial, radius):
    def time(mobility, start, stop):
        return quad(
            lambda r: 1 / mobility.speed(10 * (CURVATURE * r / 2 + LOG_TERM / r)), start, stop
        )[0]

    model = coaxial.crystal.drift.mobility
    exact = time(model.electrons_100, INNER, radius), time(model.holes_100, radius, OUTER)
    pulses = coaxial.pulses(np.array([[radius, 0, 5]]), np.zeros(1), coaxial.sampling(10), 60)
    np.testing.assert_allclose(pulses.drift_ns[0] - 0.5, exact, rtol=0.02)


def test_relaxation_matches_a_direct_solve():
    crystal = load_crystal("greta-a")
    shape = shape_of(crystal)
    points = lattice(shape, 5.0, 1)
    filled = inside(shape, points.reshape(-1, 3)).reshape(points.shape[:3])
    system = poisson.discretise(crystal, shape, points, filled, 5.0)
    system.sources[:, 37] /= 4000
    n = len(system.diagonal)
    links = sparse.csc_matrix((np.ones(6 * n), (np.arange(6 * n) // 6, system.neighbours.ravel())))
    exact = spsolve(sparse.diags(system.diagonal).tocsc() - links[:, :n], system.sources)
    np.testing.assert_allclose(poisson.solve(system, 6.6, 2, no_progress), exact, atol=3e-5)


def test_weighting_potentials_sum_to_one(greta):
    weighting = greta.medium.fields.weighting[germanium_nodes(greta)[1], :37]
    np.testing.assert_allclose(weighting.sum(axis=1), 1, atol=1e-4)
    assert weighting.min() > -1e-5


def test_net_charge_ends_on_one_segment_and_the_core(greta):
    points = grid_points(greta.shape, 7.0)
    pulses = greta.pulses(points, np.zeros(1), greta.sampling(10), 120)
    expected = np.zeros((len(points), 37))
    expected[np.arange(len(points)), pulses.segment] = expected[:, 36] = 1
    np.testing.assert_allclose(pulses.waveforms[:, :, -1], expected, atol=1e-4)
    assert not pulses.waveforms[:, :, :10].any()
    np.testing.assert_allclose(
        pulses.waveforms[:, :36].sum(axis=1), pulses.waveforms[:, 36], atol=1e-3
    )


def test_channel_numbering():
    point = np.array([[14.0, -24.0, 30.0]])  # third layer, at -60°
    assert segments_at(shape_of(load_crystal("greta-a")), point)[0] == 6 * 2 + 1
    assert segments_at(shape_of(load_crystal("agata-b")), point)[0] == 6 * 5 + 2


@pytest.mark.parametrize(
    ("crystal", "carrier", "direction", "speed"),
    [
        ("agata-a", ELECTRONS, (1, 0, 0), -0.1133),
        ("agata-a", ELECTRONS, (1, 1, 0), -0.1066),
        ("agata-a", ELECTRONS, (1, -1, 1), -0.0879),
        ("greta-a", ELECTRONS, (0, 0, -1), -0.0952),
        ("greta-a", ELECTRONS, (1, 1, 1), -0.0735),
        ("greta-a", HOLES, (0, 0, 1), 0.0812),
        ("greta-a", HOLES, (-1, 1, 1), 0.0689),
    ],
)
def test_drift_speeds_at_1000_volts_per_cm(crystal, carrier, direction, speed):
    unit = np.array(direction) / np.linalg.norm(direction)
    found = velocity(speed_table(load_crystal(crystal).drift), carrier, *(100 * unit))
    np.testing.assert_allclose(found, speed * unit, atol=1e-4)


def test_pulses_match_the_twin(greta):
    fields, speeds = greta.medium.fields, greta.medium.speeds
    start = np.array([17.3, 11.9, 44.2])
    turn = np.array([[1, 1, 0], [-1, 1, 0], [0, 0, 2**0.5]]) / 2**0.5
    volumes = {"field": fields.field[fields.rows], "weighting": fields.weighting[fields.rows]}

    def look_up(name, points):
        where = ((np.atleast_2d(points) - fields.origin) / fields.step).T
        return np.array(
            [map_coordinates(v, where, order=1) for v in np.moveaxis(volumes[name], 3, 0)]
        )

    induced = []
    for carrier, model in ((ELECTRONS, naive.electron_velocity), (HOLES, naive.hole_velocity)):
        path = [start]
        while inside(greta.shape, path[-1][None])[0]:
            field = turn @ look_up("field", path[-1])[:, 0]
            size = np.linalg.norm(field)
            v100, v111 = (
                np.interp(size, range(len(speeds)), speeds[:, carrier, k]) for k in (0, 1)
            )
            path.append(path[-1] + 0.25 * turn.T @ model(field / size, v100, v111))
        weighting = look_up("weighting", np.array(path))[:37]
        weighting[:, -1] = np.round(weighting[:, -1])
        induced.append(np.pad(weighting, ((0, 0), (0, 2400 - len(path))), "edge"))
    charge = np.pad(induced[1] - induced[0], ((0, 0), (414, 0)))[:, :2400]
    charge[36] *= -1
    keep = np.exp(-0.25 / 30)
    expected = lfilter([1 - keep], [1, -keep], charge).reshape(37, 60, 40).mean(axis=2)
    found = greta.pulses(start[None], np.array([3.5]), greta.sampling(10), 60).waveforms[0]
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_the_bore_may_be_off_centre_tilted_flared_and_thickened():
    values = load_crystal("agata-a").model_dump()
    values["geometry"] |= {
        "bore_offset_mm": (1, -2), "bore_tilt_deg": (0, 2), "contact_thickness_mm": 0.5,
        "bore_flare_mm": 4, "bore_flare_length_mm": 10,
    }  # fmt: skip
    shape = shape_of(parse_crystal(values))
    for z, radius in ((40, 5.5), (85, 7.5)):
        centre = np.array([1, -2 + np.tan(np.radians(2)) * (z - 12.5), z])
        around = np.array([[1, 0, 0], [0, -1, 0], [-0.6, 0.8, 0]])
        assert inside(shape, centre + 1.01 * radius * around).all()
        assert not inside(shape, centre + 0.99 * radius * around).any()
    assert inside(shape, np.array([[1, -2, 12.4], [1, -2, 12.6]])).tolist() == [True, False]


def test_off_axis_factors_match_the_twin():
    def g(e):
        x, y, z = (e / np.linalg.norm(e)) ** 2
        return 4 * (x * y + y * z + z * x) - 36 * x * y * z

    e, v = np.array([2.0, -1, 2]) / 3, np.array([0.05, -0.02, 0.07])
    slope = np.array([(g(e + h) - g(e - h)) / 2e-6 for h in 1e-6 * np.eye(3)])
    expected = (v @ e) * (e * (1 + 0.1 * g(e)) + 0.03 * slope) + 1.5 * (v - (v @ e) * e)
    adjust = compiled(lambda v, e, factors: off_axis(v, e, factors))
    np.testing.assert_allclose(
        adjust(tuple(v), tuple(70 * e), np.array([1.1, 1.5, 0.03])), expected
    )


def test_longer_steps_give_nearly_the_same_pulses(greta):
    points, sampling = grid_points(greta.shape, 11.0), greta.sampling(10)
    fine, rough = (
        greta.pulses(points, np.zeros(1), sampling._replace(step_ns=ns), 60) for ns in (1, 4)
    )
    assert np.percentile(np.abs(fine.waveforms - rough.waveforms).max(axis=(1, 2)), 90) < 0.006
    np.testing.assert_allclose(np.median(rough.drift_ns - fine.drift_ns), 1.5, atol=1)
