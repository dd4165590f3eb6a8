import h5py
import numpy as np
import pytest
import toy
from helpers import errors, refusal, simulated, xyz
from helpers import psatool as run

import psatool
from psatool import Options, PsaError
from psatool.core.chain import Readout
from psatool.core.recording import Recording
from psatool.decomposition.locator import Locator
from psatool.electronics.response import ideal_response, whitening
from psatool.kernels.search.window import Block, cut_windows
from psatool.learning.findings import calibration_findings
from psatool.simulation.faults import typical_faults

RUN = {"energies_kev": (344, 662, 1332), "shift_ns": 250, "samples": 100, "kev_per_count": 0.5}


@pytest.fixture(scope="module")
def faulty(greta, greta_basis):
    true = typical_faults(greta.crystal, 6.0, seed=3)
    true.dead[14] = True
    waveforms, truth = simulated(greta, response=true, events=3000, **RUN)
    return true, waveforms, truth, psatool.calibrate(waveforms, greta_basis, 10)


def test_every_parameter_is_recovered(faulty):
    true, _, _, calibration = faulty
    found, live = calibration.readout.response, ~true.dead

    def rms(difference):
        return np.sqrt(np.mean(difference**2))

    np.testing.assert_array_equal(found.dead, true.dead)
    assert np.std((found.gain / true.gain)[live]) < 0.003
    assert np.std((found.delay_ns - true.delay_ns)[live]) < 0.5
    assert rms((found.rise_ns - true.rise_ns)[live]) < 1.0
    assert np.median(1 / found.decay_per_us[live]) == pytest.approx(50, rel=0.25)
    np.testing.assert_allclose(found.noise[live], true.noise[live], rtol=0.05)
    np.testing.assert_allclose(found.noise_correlation, true.noise_correlation, atol=0.03)
    pairs = np.ix_(live, live)
    assert (
        np.corrcoef(found.proportional[pairs].ravel(), true.proportional[pairs].ravel())[0, 1] > 0.8
    )
    assert found.proportional[pairs].mean() == pytest.approx(
        true.proportional[pairs].mean(), rel=0.1
    )
    coupled = true.differential_ns[pairs] != 0
    assert rms((found.differential_ns - true.differential_ns)[pairs][coupled]) < 0.25
    assert calibration.chi2_before > 2 and calibration.chi2_after == pytest.approx(1, abs=0.1)
    assert calibration_findings(calibration) == []


def test_it_pays_on_other_events(greta, greta_basis, faulty):
    true, _, _, calibration = faulty
    waveforms, truth = simulated(greta, response=true, events=1500, seed=8, **RUN)
    before, after, on_grid = (
        errors(
            psatool.locate(waveforms, greta_basis, 10, Options(method=m), calibration=c), xyz(truth)
        )
        for m, c in (("fit", None), ("fit", calibration), ("taylor2", calibration))
    )
    assert before.mean() < 3.5 and on_grid.mean() < 2.3
    assert after.mean() < 0.9 and np.median(after) < 0.5
    assert np.median(after[truth["segment"] == 14]) < 1


@pytest.mark.parametrize("method", ["fit", "exhaustive"])
def test_an_uncertain_baseline_leaves_the_shift_unbiased(basis, method):
    """Part of each channel's mean is taken off, which the time derivatives must allow for."""
    points, shifts = toy.on_grid(200), np.linspace(-15, 15, 200)
    events = toy.events(points, shifts, noise=1.0)
    response = ideal_response(13)._replace(noise=np.full(13, 1.0))
    readout = Readout(response, baseline_samples=8.0)
    locator = Locator(basis, Recording(13, 60, 10.0), Options(method=method), readout)
    found = locator(events).events
    assert np.percentile(np.abs(found["shift_ns"] - shifts), 90) < (0.2 if method == "fit" else 0.5)
    assert np.median(found["chi2"]) < (1.15 if method == "fit" else 1.6)


def test_an_inverted_channel_is_mended_and_not_learnt(basis):
    points = toy.anywhere(600)
    events = toy.events(points, 200.0, 2000, samples=90)
    events[:, 5] *= -1
    calibration = psatool.calibrate(events, basis, 10)
    np.testing.assert_allclose(calibration.readout.response.gain, 1, atol=0.01)
    found = psatool.locate(events, basis, 10, calibration=calibration)
    assert np.median(errors(found, points)) < 0.2


def test_the_kernel_whitens_like_the_matrix(greta_basis, faulty):
    _, waveforms, _, calibration = faulty
    locator = Locator(greta_basis, Recording(37, 100, 10.0), Options(), calibration.readout)
    traces, pulses = locator.preprocess(waveforms[:5])
    found = cut_windows(Block(traces, locator.detector, pulses, np.arange(5), np.full(5, 25, "i4")))
    response, _, baseline_samples = calibration.readout
    plain = (waveforms[:5, :, 25:85] - pulses.baseline[:, :, None]) / response.gain[:, None]
    matrices = whitening(response, 60, baseline_samples).matrices(60)
    expected = np.einsum("cut,nct->ncu", matrices, plain / pulses.energy[:, None, None])
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_too_few_events(greta_basis, faulty):
    _, waveforms, truth, _ = faulty
    with pytest.raises(PsaError, match="too few events"):
        psatool.calibrate(waveforms[:10], greta_basis, 10)
    with pytest.warns(psatool.PsaWarning, match="too few events"):
        front = psatool.calibrate(waveforms[truth["segment"] < 6][:60], greta_basis, 10)
    assert any("gain of channels" in each.message for each in calibration_findings(front))
    assert (front.sigma.gain[30:36] > 0.01).all()
    assert any(
        "differential crosstalk from segments" in each.message
        for each in calibration_findings(front)
    )


def test_the_commands(tmp_path, basis_file, greta_basis, faulty):
    gains = np.linspace(0.95, 1.05, 13)
    events = toy.write(
        tmp_path / "e.h5", toy.events(toy.anywhere(500), 200.0, 3000, samples=90) * gains[:, None]
    )
    out, calibration = tmp_path / "out.h5", tmp_path / "calibration.h5"
    assert " before, " in run("calibrate", events, "--basis", basis_file, "-o", calibration).stdout
    np.testing.assert_allclose(
        psatool.load_calibration(calibration).readout.response.gain, gains, atol=0.003
    )
    assert "chi2_after" in run("info", calibration).stdout
    run("correct", events, "--basis", basis_file, "--calibration", calibration, "-o", out)

    psatool.save_calibration(faulty[3], tmp_path / "other.h5")
    other = ["--calibration", tmp_path / "other.h5"]
    line = refusal("locate", events, "--basis", basis_file, "-o", tmp_path / "no.h5", *other)
    assert "other.h5" in line and "another detector" in line
    changed = faulty[3]._replace(transients=faulty[3].transients * 1.1)
    with pytest.raises(PsaError, match="another detector or basis"):
        psatool.locate(faulty[1], greta_basis, 10, calibration=changed)

    for choice in (other, ["--faults", "--dead", 14]):
        run("simulate", "--crystal", "greta-a", "-n", 3, "-o", out, "--overwrite", *choice)
        with h5py.File(out) as file:
            assert file["waveforms"].dtype == np.uint16 and file["response/dead"][14]
