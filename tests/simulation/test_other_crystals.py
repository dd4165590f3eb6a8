"""P-type crystals, plain cylinders, and other numbers of segments."""

import numpy as np
import pytest
from helpers import errors, simulated, xyz

from psatool import PsaError, build_basis, calibrate, check, locate
from psatool.core.threads import no_progress
from psatool.simulation.description import load_crystal, parse_crystal
from psatool.simulation.geometry import inside, segments_at, shape_of
from psatool.simulation.simulator import Simulator


def cylinder(sectors=4, type="n"):
    description = load_crystal("greta-a").model_dump(exclude_none=True)
    description["geometry"] = {
        "radius_mm": 25,
        "length_mm": 40,
        "bore_radius_mm": 5,
        "bore_gap_mm": 0,
    }
    description["segmentation"] = {
        "layers_mm": [20, 20],
        "numbering": "by-layer",
        "sectors": sectors,
    }
    description["field"] |= {"type": type, "bias_v": 3000}
    return parse_crystal(description)


@pytest.mark.parametrize("sectors", [1, 2, 3, 8])
def test_a_cylinder_is_round_and_its_sectors_are_equal(sectors):
    shape, angles = shape_of(cylinder(sectors)), np.radians(np.arange(0.5, 360))
    rim = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    assert (
        inside(shape, 24.9 * rim + [0, 0, 30]).all()
        and not inside(shape, 25.1 * rim + [0, 0, 30]).any()
    )
    expected = sectors + angles * sectors // (2 * np.pi)
    np.testing.assert_array_equal(segments_at(shape, 20 * rim + [0, 0, 30]), expected)
    with pytest.raises(PsaError, match=r"needs segmentation\.sectors"):
        cylinder(None)


def test_a_p_type_crystal_collects_its_electrons_outside():
    n_type, p_type = (Simulator(cylinder(type=type), 2.0) for type in "np")
    at = np.array([[5.0, 5, 10], [16, 16, 10]])  # by the bore, and by the outer contact
    n, p = (each.pulses(at, np.zeros(1), each.sampling(10), 70) for each in (n_type, p_type))
    for pulses in (n, p):
        assert pulses.segment.tolist() == [0, 0]
        np.testing.assert_allclose(pulses.waveforms[:, [0, -1], -1], 1, atol=0.01)
    assert n.drift_ns.argmax(axis=1).tolist() == [1, 0] and p.drift_ns.argmax(axis=1).tolist() == [
        0,
        1,
    ]


@pytest.mark.parametrize(("period_ns", "shift_ns"), [(4.0, 200), (16.0, 200), (20.0, 100)])
def test_such_a_crystal_is_located_and_found_healthy(period_ns, shift_ns):
    simulator = Simulator(cylinder(6, "p"), 1.5)
    basis = build_basis(**simulator.reference_signals(2.0, period_ns, None, no_progress)._asdict())
    source = {"sample_period_ns": period_ns, "shift_ns": shift_ns}
    source["samples"] = round((shift_ns + 500) / period_ns)
    waveforms, truth = simulated(simulator, events=500, energies_kev=(1000,), **source)
    assert np.median(errors(locate(waveforms, basis, period_ns), xyz(truth))) < 0.5
    assert not check(waveforms, basis, period_ns).findings
    assert np.abs(calibrate(waveforms, basis, period_ns).readout.response.gain - 1).max() < 0.01
