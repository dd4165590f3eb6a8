import numpy as np
import pytest
from helpers import psatool, table
from scipy.integrate import quad

from psatool.core.emitter import Emitter
from psatool.core.germanium import LINES
from psatool.simulation import photons
from psatool.simulation.description import load_crystal
from psatool.simulation.geometry import inside, segments_at, shape_of


def klein_nishina(cosine, kev):
    kept = 1 / (1 + kev / 511 * (1 - cosine))
    return np.pi * 2.818e-13**2 * kept**2 * (kept + 1 / kept - 1 + cosine**2)


@pytest.mark.parametrize("kev", [60.0, 662.0, 1332.0])
def test_scattering_follows_klein_and_nishina(kev):
    total = quad(klein_nishina, -1, 1, (kev,))[0]
    assert photons.scattering_per_mm(np.array(kev)) == pytest.approx(total * 1.412e23, rel=2e-3)
    cosines = photons.scatter(np.full(40_000, kev), np.random.default_rng(0))[0]
    for limit in (-0.5, 0.3, 0.9):
        share = quad(klein_nishina, -1, limit, (kev,))[0] / total
        assert np.mean(cosines < limit) == pytest.approx(share, abs=0.01)


def test_absorption_and_scattering_cross_near_150_kev():
    kev = np.array([130.0, 170.0])
    assert list(photons.absorption_per_mm(kev) > photons.scattering_per_mm(kev)) == [True, False]


def test_absorption_is_xcoms_up_to_20_mev():
    kev, cm2_per_g = np.array(
        [[1022, 6.764e-4], [5000, 5.453e-5], [8000, 3.055e-5], [18e3, 1.22e-5]]
    ).T
    np.testing.assert_allclose(photons.absorption_per_mm(kev), cm2_per_g * 0.5323, rtol=0.02)


def test_full_energy_events_are_as_geant4_has_them():
    shape = shape_of(load_crystal("agata-a"))
    rng = np.random.default_rng(0)
    emitted = photons.emit(shape, np.full(30_000, 1332.5), photons.IN_FRONT, rng)
    places, deposits = photons.follow(shape, *emitted, rng)
    assert inside(shape, places[deposits > 0]).all() and deposits.sum(axis=1).max() < 1332.51
    events, places, kev = photons.source_events(shape, LINES["co60"], 20_000, rng)
    full = np.bincount(events, kev) > 1332
    own = full[events]
    events = np.unique(events[own], return_inverse=True)[1]
    keys, in_segment = np.unique(64 * events + segments_at(shape, places[own]), return_counts=True)
    assert len(events) / full.sum() == pytest.approx(3.9, abs=0.2)
    by_segments = np.bincount(np.bincount(keys // 64).clip(max=4))[1:] / full.sum()
    np.testing.assert_allclose(by_segments, [0.21, 0.41, 0.24, 0.14], atol=0.04)
    by_hits = np.bincount(in_segment.clip(max=3))[1:] / len(keys)
    np.testing.assert_allclose(by_hits, [0.56, 0.28, 0.16], atol=0.05)


def test_pairs_give_escape_peaks():
    shape = shape_of(load_crystal("greta-a"))
    events, _, kev = photons.source_events(shape, {6129.0: 1}, 6000, np.random.default_rng(0))
    energy = np.bincount(events, kev)
    full, single, double = (np.mean(abs(energy - 6129 + 511 * k) < 0.1) for k in range(3))
    assert min(full, single, double) > 0.02 and energy.max() < 6129.01
    assert np.mean(abs(energy - 6129 + 700) < 0.1) < 0.002


def test_a_moving_emitter_shifts_its_line_by_the_first_hit_s_angle():
    shape, emitter = shape_of(load_crystal("greta-a")), Emitter((10, 0, -150), 0.4, (0.6, 0, 0.8))
    rng = np.random.default_rng(0)
    events, places, kev = photons.source_events(shape, {900.0: 1}, 3000, rng, emitter)
    rays = places[np.searchsorted(events, range(3000))] - emitter.source_mm
    cosines = rays @ emitter.beam_direction / np.linalg.norm(rays, axis=1)
    at_rest = np.bincount(events, kev) * (1 - 0.4 * cosines) / np.sqrt(1 - 0.4**2)
    assert np.mean(abs(at_rest - 900) < 0.01) > 0.2 and at_rest.max() < 903


def test_a_source_from_the_command_line(tmp_path):
    options = ["--crystal", "greta-a", "--field-step-mm", 3, "-n", 300, "--source", "cs137"]
    psatool("simulate", *options, "-o", tmp_path / "run.h5")
    truth = table(tmp_path / "run.h5", "truth")
    energy = np.bincount(truth["event"], truth["energy"])
    assert len(energy) == 300 and energy.min() >= 50 and energy.max() == pytest.approx(661.657)
    assert 0.15 < np.mean(energy > 661) < 0.6
    clash = psatool("simulate", *options, "--hits", 2, "-o", tmp_path / "other.h5", status=2)
    assert "--source" in clash.stderr
