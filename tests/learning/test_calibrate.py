import h5py
import numpy as np
import pytest
import toy
from helpers import errors, located_with_findings, refusal, simulated, xyz
from helpers import psatool as run

import psatool
from psatool import Options, PsaError
from psatool.basis.model import Basis, Learnt
from psatool.core.chain import Readout
from psatool.core.findings import collected
from psatool.core.recording import Recording
from psatool.decomposition.locator import Locator
from psatool.electronics.response import ideal_response, rise_and_overshoot, whitening
from psatool.kernels.search.window import Block, cut_windows
from psatool.learning.calibrate import _starting_readout
from psatool.learning.findings import calibration_findings, is_determined
from psatool.simulation.circuits import with_circuits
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


def test_an_inverted_channel_is_corrected_and_not_learnt(basis):
    points = toy.anywhere(600)
    events = toy.events(points, 200.0, 2000, samples=90)
    events[:, 5] *= -1
    calibration = psatool.calibrate(events, basis, 10)
    np.testing.assert_allclose(calibration.readout.response.gain, 1, atol=0.01)
    found = psatool.locate(events, basis, 10, calibration=calibration)
    assert np.median(errors(found, points)) < 0.2


def test_the_fit_starts_from_the_gains_and_delays_that_stand_out(greta, greta_basis):
    events = simulated(greta, events=800, energies_kev=(1000,))[0]
    events[:, 5] *= 0.5
    events[:, 7, 2:] = events[:, 7, :-2].copy()
    surveyed = Locator(greta_basis, Recording(37, 60, 10.0, True), Options())
    start = _starting_readout(surveyed, events).response
    assert start.gain[5] / start.gain[0] == pytest.approx(0.5, rel=0.02)
    assert start.delay_ns[7] - start.delay_ns[0] == pytest.approx(20, abs=3)
    assert start.gain.mean() == pytest.approx(1) and start.delay_ns.mean() == pytest.approx(0)


def test_saturated_pulses_are_left_out_and_the_rest_are_used(basis):
    gains, baselines = np.linspace(0.95, 1.05, 13), np.linspace(3000, 500, 13)
    energies = np.where(np.arange(700) % 7, 2000, 20_000)
    events = toy.events(toy.anywhere(700), 200.0, energies, samples=90) * gains[:, None]
    clipped = np.minimum(events + baselines[:, None], 6000).round()
    with pytest.warns(psatool.PsaWarning, match="100 events with clipped samples"):
        calibration = psatool.calibrate(clipped, basis, 10)
    np.testing.assert_allclose(calibration.readout.response.gain, gains, atol=0.003)


def test_a_channel_that_comes_back(basis):
    points, gains = toy.anywhere(600), np.where(np.arange(13) == 5, 1.05, 1)
    healthy = toy.events(points, 200.0, 3000, samples=90) * gains[:, None]
    broken = healthy.copy()
    broken[:, 5] = np.random.default_rng(0).normal(0, 5, broken[:, 5].shape)
    with pytest.warns(psatool.PsaWarning, match="channel 5 dead"):
        old = psatool.calibrate(broken, basis, 10)
    assert repr(old).startswith("<Calibration of 13 channels at 10 ns") and "dead: 5>" in repr(old)
    learnt = Basis(basis.layout, basis.part, Learnt(old.readout, 5.0, np.zeros(13)))

    def findings(*args, **settings):
        with collected() as found:
            psatool.locate(*args, 10, **settings)
        return [(finding.kind, finding.channels) for finding in found]

    expected = [("uncalibrated", (5,)), ("gain", (5,))]
    assert findings(healthy, basis, calibration=old) == findings(healthy, learnt) == expected
    hits = psatool.locate(healthy, learnt, 10)
    assert errors(hits, points)[toy.segment_of(points) == 5].mean() < 0.25
    assert findings(broken, learnt) == [("dead", (5,))]
    assert findings(np.concatenate([broken, broken, healthy]), basis)[0] == ("dead", (5,))

    new = psatool.calibrate(healthy, learnt, 10)
    response = new.readout.response
    assert not response.dead.any() and findings(healthy, learnt, calibration=new) == []
    np.testing.assert_allclose(response.gain / response.gain[0], gains, atol=0.003)


def test_the_kernel_whitens_like_the_matrix(greta_basis, faulty):
    _, waveforms, _, calibration = faulty
    locator = Locator(greta_basis, Recording(37, 100, 10.0), Options(), calibration.readout)
    traces, pulses = locator.preprocess(waveforms[:5])
    found = cut_windows(Block(traces, locator.detector, pulses, np.arange(5), np.full(5, 25, "i4")))
    response, _, baseline_samples, _ = calibration.readout
    plain = (waveforms[:5, :, 25:85] - pulses.baseline[:, :, None]) / response.gain[:, None]
    matrices = whitening(response, 60, baseline_samples).matrices(60)
    expected = np.einsum("cut,nct->ncu", matrices, plain / pulses.energy[:, None, None])
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_response_that_rings_is_recovered(greta, greta_basis):
    true, circuits = with_circuits(
        typical_faults(greta.crystal, 6.0, seed=3), "ringing", 10, seed=3
    )
    waveforms, truth = simulated(greta, None, true, circuits, events=1200, **RUN | {"samples": 130})
    calibration = psatool.calibrate(waveforms, greta_basis, 10)
    found, core = calibration.readout.response, 36
    (rise, overshoot), (true_rise, true_overshoot) = (
        rise_and_overshoot(r, 10) for r in (found, true)
    )
    assert true_overshoot.mean() > 0.01 and np.abs(overshoot - true_overshoot).mean() < 0.015
    assert np.abs(rise - true_rise).mean() < 4
    assert found.delay_ns[core] - found.delay_ns[:core].mean() == pytest.approx(40, abs=10)
    assert np.median(1 / found.decay_per_us) == pytest.approx(50, rel=0.3)
    same_board = true.shared_noise > 0
    assert (
        found.shared_noise[same_board].mean() > 0.04 > np.abs(found.shared_noise[~same_board]).max()
    )
    located = psatool.locate(waveforms, greta_basis, 10, calibration=calibration)
    assert np.median(errors(located, xyz(truth))) < 0.55


def test_a_short_ordinary_run_is_not_taken_for_averaged_traces(greta_basis, faulty):
    waveforms = faulty[1][:150].copy()
    waveforms[90:] += faulty[1][150:210]  # which leaves under 100 events of one segment
    with collected():
        readout = psatool.calibrate(waveforms, greta_basis, 10).readout
    assert readout.position_sigma_mm == 0 and readout.response.noise.any()


def test_six_averaged_traces_fix_their_segment_and_the_rest_is_held(greta, greta_basis):
    true, circuits = with_circuits(
        typical_faults(greta.crystal, 0.8, 1), "second-order", 10, seed=1
    )
    true.delay_ns[36] += 20
    waveforms, truth = simulated(greta, None, true, circuits, events=256, **RUN)
    lit = np.bincount(truth["segment"]).argmax()
    traces, points = (values[truth["segment"] == lit] for values in (waveforms, xyz(truth)))
    with pytest.raises(PsaError, match=r"too few events.* at least 6"):
        psatool.calibrate(traces[:5], greta_basis, 10)
    with collected() as findings:
        calibration = psatool.calibrate(traces[:6], greta_basis, 10)
        before = psatool.locate(traces, greta_basis, 10)
        after = psatool.locate(traces, greta_basis, 10, calibration=calibration)
    assert {finding.kind for finding in findings} <= {
        "few-events",
        "basis-mismatch",
        "no-convergence",
    }
    assert errors(after, points).mean() < min(1.5, 0.5 * errors(before, points).mean())
    assert after.hits["sigma_x_mm"].min() >= 0.6

    found, far = calibration.readout.response, (lit + 18) % 36 // 6 * 6 + (lit + 3) % 6
    assert is_determined("rise_ns", found, calibration.sigma)[[lit, far]].tolist() == [True, False]
    assert found.gain[far] == pytest.approx(1, abs=0.01) and abs(found.delay_ns[far]) < 2
    assert far in calibration_findings(calibration)[0].channels
    noisy = traces + np.random.default_rng(0).normal(0, 6, traces.shape)
    ordinary = psatool.locate(noisy, greta_basis, 10, calibration=calibration)
    assert np.median(ordinary.events["chi2"]) < 2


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


@pytest.mark.filterwarnings("ignore:too few events for some values")
@pytest.mark.parametrize("count", [20, 101, 300])
def test_a_few_ordinary_events_do_not_make_positions_worse(greta, greta_basis, count):
    lines = {"energies_kev": (1173, 1332), "lines_kev": (1173, 1332)}
    waveforms, truth = simulated(greta, events=1500, seed=count, **lines)
    calibration = psatool.calibrate(waveforms[:count], greta_basis, 10, baseline_subtracted=True)
    errors_mm = []
    for given in (None, calibration):
        located, findings = located_with_findings(
            waveforms, greta_basis, 10, calibration=given, baseline_subtracted=True
        )
        errors_mm.append(psatool.score(*located, truth)["all"]["transport_mm"])
        assert not findings
    assert errors_mm[1] < 1.03 * errors_mm[0]
