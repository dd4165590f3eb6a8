"""Energy scales, crosstalk and trapping from a source, against what the simulator put in."""

import json

import h5py
import numpy as np
import pytest
from helpers import measured_photons, psatool, refusal, table

from psatool import PsaError, load_calibration, read_results
from psatool.core.germanium import LINES
from psatool.learning.lines import find_lines
from psatool.postprocess.spectrum import Spectrum
from psatool.simulation.description import crystal_path


def spectrum_of(source, count):
    return measured_photons(LINES[source], count, 1.0)[0]["total_energy"]


@pytest.mark.parametrize("source", LINES)
@pytest.mark.parametrize("gain", [1.0, 3.7])
def test_only_the_right_source_gives_a_scale(source, gain):
    energies = gain * spectrum_of(source, 8000)
    assert find_lines(energies, source, gain == 1).gain == pytest.approx(gain, rel=1e-3)
    for other in LINES.keys() - {source}:
        with pytest.raises(PsaError, match=f"not that of {other}"):
            find_lines(energies, other, gain == 1)


def test_few_counts_or_no_line_give_no_scale():
    with pytest.raises(PsaError, match="too few"):
        find_lines(spectrum_of("cs137", 300), "cs137", True)
    with pytest.raises(PsaError, match="no line stands out"):
        find_lines(np.random.default_rng(0).exponential(400, 9000), "co60", True)


def calibrated(folder, basis, crystal):
    """Simulate a ⁶⁰Co run, calibrate on it, and return what was printed."""
    made = ["--crystal", crystal, "--faults", "--seed", 3, "--source", "co60", "-n", 5000]
    psatool("simulate", *made, "-o", "source.h5", cwd=folder)
    options = ["--basis", basis, "--source", "co60", "-o", "cal.h5"]
    return psatool("calibrate", "source.h5", *options, cwd=folder).stdout


def test_trapping_learnt_at_one_energy_narrows_a_moving_line_at_another(tmp_path, greta_basis_file):
    text = (
        crystal_path("greta-a").read_text().replace("[drift]", "[drift]\nholes_trapped_per_m = 0.8")
    )
    (tmp_path / "aged.toml").write_text(text)
    assert "Trapping is corrected" in calibrated(tmp_path, greta_basis_file, "aged.toml")
    beam = ["--source-mm", "0,0,-185", "--beta", 0.3, "--beam-direction", "1,1,0"]
    made = ["--crystal", "aged.toml", "--faults", "--seed", 3, "--line-kev", 2200, "-n", 4000]
    psatool("simulate", *made, *beam, "-o", "beam.h5", cwd=tmp_path)
    command = ["locate", "beam.h5", "--basis", greta_basis_file, "--calibration", "cal.h5"]
    psatool(*command, *beam, "-o", "hits.h5", cwd=tmp_path)

    (events, hits), truth = read_results(tmp_path / "hits.h5"), table(tmp_path / "beam.h5", "truth")
    true, good = np.bincount(truth["event"], truth["energy"]), events["status"] == 0
    high = good & (true > 2000)
    with h5py.File(tmp_path / "beam.h5") as file:
        before = np.percentile((file["core_energy"][()] / true)[high], [16, 84])
    for column, most_kev in (("total_energy", 1.3), ("segment_sum_energy", 2.0)):
        low, middle, top = np.nanpercentile((events[column] - true)[high], [16, 50, 84])
        assert abs(middle) < 0.6 and (top - low) / 2 < most_kev
    assert np.ptp(before) * 2200 / 2 > 1.6
    summed = np.bincount(hits["event"], hits["energy"], len(good))
    np.testing.assert_allclose(summed[good], events["total_energy"][good], rtol=1e-5)
    line = Spectrum(events["doppler_energy"]).line(2200)
    assert line.centre == pytest.approx(2200, abs=0.8) and line.fwhm < 5.5

    plots = ["--plots", "plots", "--event", int(hits["event"][0])]
    found = json.loads(psatool("evaluate", "hits.h5", "--json", *plots, cwd=tmp_path).stdout)
    assert found["line_fwhm_kev"] == pytest.approx(line.fwhm, rel=0.01)
    assert (tmp_path / "plots" / f"event-{plots[-1]}.png").exists()
    psatool(*command, "--format", "mode2", "--crystal-id", 8, "-o", "hits.dat", cwd=tmp_path)
    written = read_results(tmp_path / "hits.dat")[0]["total_energy"]
    np.testing.assert_array_equal(written[good], events["total_energy"][good])


def test_an_undamaged_crystal_is_left_alone_and_a_wrong_source_refused(tmp_path, greta_basis_file):
    assert "Trapping is corrected" not in calibrated(tmp_path, greta_basis_file, "greta-a")
    assert not load_calibration(tmp_path / "cal.h5").energies.excess[:, :, 1:].any()
    options = ["--basis", greta_basis_file, "--source", "cs137", "-o", "wrong.h5", "--quiet"]
    assert "not that of cs137" in refusal("calibrate", "source.h5", *options, cwd=tmp_path)
    assert not (tmp_path / "wrong.h5").exists()
