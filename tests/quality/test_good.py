"""An event that would be wrong gets a status, and healthy events keep theirs."""

import numpy as np
import pytest
from helpers import errors, located_with_findings, simulated, xyz
from scipy.signal import lfilter

from psatool import Status
from psatool.simulation.faults import typical_faults

N, ODD = 1500, slice(0, None, 25)
RUN = {"events": N, "shift_ns": 200, "samples": 100, "noise_kev": 0.0}


def with_noise(kev):
    return kev + np.random.default_rng(0).normal(500, 3, kev.shape).astype("f4")


@pytest.fixture(scope="module")
def clean(greta):
    """Noise-free traces in keV, of which the `ODD` ones have 1332 keV, and their truth."""
    return simulated(greta, energies_kev=(1332, 122, 344, 662, 1332), **RUN)


def statuses(kev, basis):
    """Those of the odd events and of the others, and the kinds of the findings."""
    located, found = located_with_findings(with_noise(kev), basis, 10, kev_per_count=1)
    status = located.events["status"]
    return status[ODD], np.delete(status, ODD), list(found)


@pytest.mark.parametrize(
    ("channels", "dead"), [([36], [21]), ([36], [1]), ([36, 8], []), ([36, 3], [])]
)
def test_a_pulser_is_no_hit_and_no_fault_of_its_channel(clean, greta_basis, channels, dead):
    kev = clean[0].copy()
    kev[ODD] = 0
    kev[ODD, channels] = -3000 * np.expm1(-(10 * np.arange(100) - 295.0).clip(0) / 30)
    kev[:, dead] = 0
    odd, others, kinds = statuses(kev, greta_basis)
    assert (odd == Status.POOR_FIT).all() and np.mean(others != 0) < 0.005
    assert kinds == ["dead"] * len(dead)


@pytest.mark.parametrize("kev_of_odd", [5600, 9000])
def test_a_preamplifier_at_its_limit_is_saturation(clean, greta_basis, kev_of_odd):
    kev = clean[0].copy()
    kev[ODD] = np.minimum(kev[ODD] * kev_of_odd / 1332, 5000)
    odd, others, _ = statuses(kev, greta_basis)
    assert np.mean(odd == Status.SATURATED) > 0.9 and np.mean(others != 0) < 0.005


def test_a_pulse_just_beyond_that_limit_is_known_by_its_height(clean, greta_basis):
    kev, factors = clean[0].copy(), np.resize([5100, 7000], N // 25) / 1332
    kev[ODD] = np.minimum(kev[ODD] * factors[:, None, None], 5000)
    odd, others, _ = statuses(kev, greta_basis)
    assert np.mean(odd == Status.SATURATED) > 0.97 and np.mean(others != 0) < 0.005


def test_pulses_with_hardly_any_baseline_stay_good(clean, greta_basis):
    odd, others, _ = statuses(clean[0][:, :, 26:], greta_basis)
    assert np.mean(np.r_[odd, others] != 0) < 0.02


def test_charge_that_comes_late_is_not_missed(clean, greta_basis):
    kev, kept = clean[0].copy(), np.exp(-10 / 300)
    kev[ODD] = 0.8 * kev[ODD] + 0.2 * lfilter([1 - kept], [1, -kept], kev[ODD])
    odd, others, _ = statuses(kev, greta_basis)
    assert (odd != 0).all() and np.mean(others != 0) < 0.005


@pytest.mark.parametrize("samples", [60, 64, 68])
def test_a_pulse_that_the_trace_cuts_off_gets_status_5(clean, greta_basis, samples):
    (kev, truth), short = clean, clean[0][:, :, :samples]
    located, found = located_with_findings(with_noise(short), greta_basis, 10, kev_per_count=1)
    status, high = located.events["status"], truth["energy"] > 300
    wrong = np.abs(located.events["total_energy"] - truth["energy"]) > 5 + 0.01 * truth["energy"]
    assert np.mean(wrong[high] & (status[high] == 0)) < 0.015 and "sample-period" not in found
    unfinished = high & (short[:, 36, -1] < 0.95 * kev[:, 36, -1])
    assert unfinished.any() and np.mean(status[unfinished] != 0) > 0.9
    # Where most pulses do finish, the rest of a slow one's rise can pass for a second pulse.
    assert np.mean(status[unfinished] == Status.EDGE_OUTSIDE) > (0.9 if samples < 68 else 0.5)


@pytest.mark.parametrize("is_generic", [False, True])
def test_healthy_events_of_many_mev_stay_good(greta, greta_basis, is_generic):
    response = typical_faults(greta.crystal, 1.5, seed=4) if is_generic else None
    run = RUN | {"noise_kev": 3.0, "kev_per_count": 2.0, "lines_kev": (662, 4439, 9000)}
    waveforms = simulated(greta, response=response, **run)[0]
    located, found = located_with_findings(waveforms, greta_basis, 10, kev_per_count=2)
    high = located.events["total_energy"] > 300
    assert np.mean(located.events["status"][high] != 0) < 0.012  # 0.4% to 1.0%, by the seed
    assert list(found) == ["basis-mismatch"] * is_generic


@pytest.mark.parametrize("sectors", [[1, 2, 3, 4, 5, 0], [5, 4, 3, 2, 1, 0]])
def test_sectors_that_are_numbered_otherwise_are_turned_back(clean, greta_basis, sectors):
    order = [*(6 * np.arange(6)[:, None] + sectors).ravel(), 36]
    located, found = located_with_findings(with_noise(clean[0][:, order]), greta_basis, 10)
    assert list(found) == ["channel-order"] and found["channel-order"].mended
    assert np.median(errors(located, xyz(clean[1]))) < 0.4
