import naive
import numpy as np
import pytest
from helpers import compiled
from scipy import sparse
from scipy.integrate import quad, trapezoid
from scipy.linalg import expm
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
GRETA_AXES = np.array([[1, 1, 0], [-1, 1, 0], [0, 0, 2**0.5]]) / 2**0.5  # <100>, as rows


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


@pytest.mark.parametrize(("v_per_cm", "omega"), [(500, -0.105), (1000, -0.090), (2000, -0.072)])
def test_holes_are_deflected_as_in_bruyneels_polynomials(v_per_cm, omega):
    """With the field 22.5° from <100> in a {100} plane, the sideways velocity is Ω v100."""
    speeds = speed_table(load_crystal("agata-a").drift)
    cos, sin, size = np.cos(np.pi / 8), np.sin(np.pi / 8), v_per_cm / 10
    sideways = np.dot(velocity(speeds, HOLES, size * cos, size * sin, 0.0), [-sin, cos, 0])
    v100 = velocity(speeds, HOLES, size, 0.0, 0.0)[0]
    assert sideways / v100 == pytest.approx(omega, abs=0.003)


def with_drift(simulator, **keys):
    values = simulator.crystal.model_dump()
    values["drift"] |= keys
    return Simulator(parse_crystal(values), fields=simulator.medium.fields)


def twin_paths(simulator, start, axes=GRETA_AXES):
    def is_inside(point):
        return inside(simulator.shape, point[None])[0]

    return [
        naive.drift(simulator.medium, carrier, start, axes, is_inside, 0.25)
        for carrier in (ELECTRONS, HOLES)
    ]


@pytest.mark.parametrize(
    ("tilt_deg", "trapped_per_m"), [((0, 0), (0, 0)), ((0, 0), (2, 8)), ((6, -8), (0, 0))]
)
def test_pulses_match_the_twin(greta, tilt_deg, trapped_per_m):
    """The twin leaves the lattice upright, and tilts the field the other way."""
    start, angle = np.array([17.3, 11.9, 44.2]), np.radians(np.hypot(*tilt_deg))
    towards, z = np.r_[tilt_deg, 0] / (np.hypot(*tilt_deg) or 1), np.array([0, 0, 1])
    tilt_back = expm(angle * (np.outer(z, towards) - np.outer(towards, z)))
    paths, induced = twin_paths(greta, start, GRETA_AXES @ tilt_back), []
    for path, per_m in zip(paths, trapped_per_m, strict=True):
        signal = naive.induced_charge(*path, per_m)
        induced.append(np.pad(signal, ((0, 0), (0, 2400 - signal.shape[1])), "edge"))
    charge = np.pad(induced[HOLES] - induced[ELECTRONS], ((0, 0), (414, 0)))[:, :2400]
    charge[36] *= -1
    keep = np.exp(-0.25 / 30)
    expected = lfilter([1 - keep], [1, -keep], charge).reshape(37, 60, 40).mean(axis=2)
    changed = with_drift(
        greta,
        lattice_tilt_deg=tilt_deg,
        electrons_trapped_per_m=trapped_per_m[ELECTRONS],
        holes_trapped_per_m=trapped_per_m[HOLES],
    )
    found = changed.pulses(start[None], np.array([3.5]), greta.sampling(10), 60).waveforms[0]
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize(("carrier", "name"), [(ELECTRONS, "electrons"), (HOLES, "holes")])
def test_the_charge_lost_to_trapping_follows_the_first_order_formula(greta, carrier, name):
    """A contact loses ∫ |φ(end) - φ(s)| ds / λ, for its weighting potential φ and a free path λ."""
    start, free_path_m = np.array([17.3, 11.9, 44.2]), 2.0
    damaged = with_drift(greta, **{f"{name}_trapped_per_m": 1 / free_path_m})
    pulses = damaged.pulses(start[None], np.zeros(1), greta.sampling(10), 120)
    contacts = [pulses.segment[0], 36]
    length_mm, weighting = twin_paths(greta, start)[carrier]
    remaining = np.abs(weighting[contacts, -1:] - weighting[contacts])
    expected = trapezoid(remaining, length_mm) / (1000 * free_path_m)
    np.testing.assert_allclose(1 - pulses.waveforms[0, contacts, -1], expected, rtol=0.03)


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
