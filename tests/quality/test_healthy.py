"""Healthy runs that look odd must not be "corrected"."""

import numpy as np
import pytest
from helpers import simulated

import psatool
from psatool.core.findings import collected
from psatool.simulation.circuits import with_circuits
from psatool.simulation.faults import typical_faults


def kinds_found(waveforms, basis, **settings):
    with collected() as findings:
        psatool.locate(waveforms, basis, 10, **settings)
    return {finding.kind for finding in findings}


@pytest.mark.parametrize("point", [(30, 3, 28), (-9, 1, 45), (5, 22, 3), (-20, -25, 86)])
def test_a_scan_of_one_point_through_unforeseen_electronics(greta, greta_basis, point):
    response, circuits = with_circuits(typical_faults(greta.crystal, 4.0, 2), "ringing", 10, seed=2)
    run = {"energies_kev": (662,), "shift_ns": 200, "samples": 100, "kev_per_count": 0.5}
    waveforms = simulated(greta, None, response, circuits, events=150, at_mm=point, **run)[0]
    assert kinds_found(waveforms, greta_basis) <= {"basis-mismatch"}


def test_the_tails_of_earlier_pulses_are_no_mismatch(greta, greta_basis):
    run = {"events": 1200, "energies_kev": (662,), "shift_ns": 200, "samples": 100}
    waveforms, rng = simulated(greta, **run)[0], np.random.default_rng(0)
    tails = rng.uniform(100, 3000, (1200, 1)) * np.exp(-np.arange(100) / 5000)
    waveforms[np.arange(1200), rng.integers(36, size=1200)] += tails
    waveforms[:, 36] += tails
    assert kinds_found(waveforms, greta_basis) == set()
    slower = (waveforms + np.roll(waveforms, 4, axis=2))[:, :, 4:] / 2
    assert "basis-mismatch" in kinds_found(slower, greta_basis)
