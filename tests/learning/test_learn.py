import json
import re

import h5py
import numpy as np
import pytest
import toy
from helpers import errors, simulated, table, xyz
from helpers import psatool as run

import psatool
from psatool import Options, PsaError, PsaWarning
from psatool.basis.synthesis import SIGNAL, synthesise
from psatool.core.chain import Readout
from psatool.core.recording import Recording
from psatool.core.threads import no_progress
from psatool.decomposition.fitted import fit_events
from psatool.decomposition.locator import Locator
from psatool.electronics.response import ideal_response
from psatool.learning import calibrate, selection
from psatool.learning.equations import Equations, Linearised, Unknowns
from psatool.learning.learn import learn
from psatool.learning.parameters import changed, parameters_of, values_of
from psatool.learning.predictors import TimeWindow, simulator_of
from psatool.learning.resemblance import resembling
from psatool.learning.step import Belief, improve
from psatool.simulation.description import load_crystal
from psatool.simulation.faults import typical_faults

AS_BUILT = {
    "drift.lattice_angle_deg": -9,
    "drift.factors.holes_100": -0.08,
    "drift.factors.holes_111": -0.08,
    "impurity at the front, per cm3": -0.25e10,
    "geometry.contact_thickness_mm": 0.5,
    "geometry.bore_offset_mm[x]": 0.8,
    "geometry.bore_offset_mm[y]": -0.5,
}
RUN = {
    "energies_kev": (662, 1332),
    "hits": (1, 2),
    "shift_ns": 200,
    "samples": 90,
    "kev_per_count": 0.5,
}
TOY = Recording(13, 60, 10.0, True)


def coverage(located, true):
    strongest = np.argsort(located.hits["energy"])
    rows = np.zeros(len(true), int)
    rows[located.hits["event"][strongest]] = strongest
    sigma = np.column_stack([located.hits[f"sigma_{axis}_mm"] for axis in "xyz"])[rows]
    return np.mean(np.abs(xyz(located.hits)[rows] - true) < sigma)


@pytest.mark.slow
def test_a_crystal_that_differs_from_its_drawing_is_learnt(tmp_path):
    drawing = load_crystal("greta-a")
    parameters = [each for each in parameters_of(drawing) if each.name in AS_BUILT]
    real = changed(drawing, parameters, [AS_BUILT[each.name] for each in parameters])
    simulator, response = simulator_of(real, 1.0, None), typical_faults(drawing, 6.0, seed=5)
    response.dead[8] = True
    waveforms, _ = simulated(simulator, response=response, events=1100, **RUN)
    files = [toy.write(tmp_path / f"{k}.h5", waveforms[k::2]) for k in range(2)]
    outputs = ["-o", "b.h5", "--save-crystal", "c.toml", "--plots", "p", "--grid-mm", 3]
    done = run("learn", *files, "--crystal", "greta-a", *outputs, cwd=tmp_path)
    assert "Fitting the crystal" in done.stderr and "did not converge" not in done.stderr
    assert re.search(r"bore_offset_mm\[x\] +0 +0\.\d+ +±", done.stdout)
    assert "cannot tell apart" in done.stdout and len(list(tmp_path.glob("p/*.png"))) == 3

    fitted = load_crystal(str(tmp_path / "c.toml"))
    off = values_of(fitted, parameters) - values_of(real, parameters)
    shares = {
        each.name: abs(by / AS_BUILT[each.name]) for each, by in zip(parameters, off, strict=True)
    }
    # So few events cannot tell speeds from impurity. The positions below test those.
    assert all(
        share < 0.4 for name, share in shares.items() if "angle" in name or "geometry" in name
    )
    other, truth = simulated(
        simulator, response=response, events=600, seed=9, **RUN | {"hits": (1, 1)}
    )
    toy.write(tmp_path / "other.h5", other, truth=truth)
    said = run("locate", "other.h5", "--basis", "b.h5", "-o", "hits.h5", cwd=tmp_path).stderr
    assert "does not match" not in said
    hits, events = (table(tmp_path / "hits.h5", name) for name in ("hits", "events"))
    position = psatool.score(events, hits, truth)["all"]["position"]
    assert position["median_mm"] < 0.7 and 0.55 < position["x"]["coverage"] < 0.9
    assert json.loads(run("info", tmp_path / "b.h5", "--json").stdout)["basis"]["learnt"]


def bent(points):
    """Toy events whose cores rise in a way that the toy's basis does not have."""
    signals = toy.pulses(points, 3.0)
    core = signals[:, toy.CORE]
    core += 0.12 * core * (1 - core) * np.sin(points[:, :1] / 5 + points[:, 2:] / 6)
    noise = np.random.default_rng(1).normal(0, 3, signals.shape)
    return (2000 * signals + noise).astype("f4")


def learnt(basis, waveforms):
    return learn(waveforms[:1000], [waveforms], TOY, (basis, None), 2.0, None, no_progress)


def test_a_basis_with_no_description_gets_the_smooth_correction(basis):
    points = toy.anywhere(1500)
    lesson = learnt(basis, bent(points))
    assert [stage.title for stage in lesson.stages][-1] == "a smooth correction"
    assert lesson.stages[-1].mismatch.size < 0.25 * lesson.stages[-2].mismatch.size
    assert "no shipped crystal resembles" in lesson.findings[-1].message
    points = toy.anywhere(300, seed=4)
    with pytest.warns(PsaWarning, match="psatool learn"):
        before = psatool.locate(bent(points), basis, 10, baseline_subtracted=True)
    after = psatool.locate(bent(points), lesson.basis, 10, baseline_subtracted=True)
    assert np.median(after.events["chi2"]) < 1.15 < 1.8 < np.median(before.events["chi2"])
    assert errors(after, points).mean() < 1.05 * errors(before, points).mean() < 1
    assert coverage(before, points) > 0.55


@pytest.mark.filterwarnings("error")
def test_a_few_events_that_do_not_match_are_not_split_and_get_a_warning(basis):
    points = toy.anywhere(8)
    events = toy.events(points)
    psatool.locate(events, basis, 10, baseline_subtracted=True)
    slower = (np.roll(events, 1, axis=2) + np.roll(events, 5, axis=2)) / 2
    events[:, :, 5:] = slower[:, :, 5:]
    with pytest.warns(PsaWarning, match="does not match its basis"):
        located = psatool.locate(events, basis, 10, baseline_subtracted=True)
    assert located.events["n_hits"].tolist() == [1] * 8
    assert located.hits["sigma_z_mm"].min() > 1


@pytest.mark.filterwarnings("error")
def test_a_basis_that_is_right_is_not_spoilt(basis, tmp_path):
    lesson = learnt(basis, toy.events(toy.anywhere(800), 3.0))
    assert lesson.findings == [] and lesson.basis.fit is basis.fit
    response = lesson.basis.learnt.readout.response
    assert response.basis_rise_ns == pytest.approx(30, abs=3)  # nothing in the run can move it
    np.testing.assert_allclose(response.rise_ns, response.basis_rise_ns, atol=0.5)
    psatool.save_basis(lesson.basis, tmp_path / "b.h5")
    points = toy.anywhere(300, seed=4)
    events = toy.events(points, -4.0, seed=7)
    before, after, rescaled = (
        psatool.locate(events * k, b, 10, baseline_subtracted=True)
        for b, k in ((basis, 1), (lesson.basis, 1), (psatool.load_basis(tmp_path / "b.h5"), 4))
    )
    assert errors(after, points).mean() < 1.1 * errors(before, points).mean() < 0.3
    assert np.median(rescaled.events["chi2"]) == pytest.approx(1, abs=0.1)


def test_too_few_events_and_a_dark_crystal(basis):
    points = toy.anywhere(2400)
    segment = toy.segment_of(points)
    with pytest.raises(PsaError, match="too few events: 300 are good"):
        learnt(basis, toy.events(points[:300]))
    with pytest.raises(PsaError, match="most of the crystal is dark: segments 4-11"):
        learnt(basis, toy.events(points[segment < 4]))
    (finding,) = learnt(basis, toy.events(points[segment < 10][:700])).findings
    assert (finding.kind, finding.channels) == ("dark", (10, 11))


def test_a_pole_that_meets_its_limit_takes_the_other_poles_with_it(basis):
    response, unknowns = ideal_response(13), Unknowns(basis, 0)
    poles = np.r_[unknowns.basis_rise, unknowns.of_response["rise_ns"]]
    normal, gradients = np.eye(unknowns.size), np.zeros((1, unknowns.size))
    normal[np.ix_(poles, poles)] = 1e4 * (np.eye(14) - 1 / 14)  # only their differences are seen
    gradients[0, poles] = -1
    equations = Equations(normal, gradients, None, None, [])
    new = improve(unknowns, equations, response, Belief(np.zeros(1), np.array([8.0]))).response
    np.testing.assert_allclose([*new.rise_ns, new.basis_rise_ns], 15, atol=0.01)


def test_the_pool_keeps_each_segments_best_in_bounded_memory(basis, monkeypatch):
    monkeypatch.setattr(selection, "_POOL_EVENTS", 24)
    points, energy = toy.anywhere(600), np.random.default_rng(0).permutation(600) * 30.0 + 900
    events = toy.events(points, energy=energy, noise=0.5)
    kept = selection.gather(Locator(basis, TOY, Options()), np.split(events, 30))
    best = [np.sort(energy[toy.segment_of(points) == k])[-2:] for k in range(12)]
    np.testing.assert_allclose(np.sort(kept[:, toy.CORE, -1]), np.sort(best, None), atol=3)


def test_the_equations_give_a_parameter_back_that_the_hits_would_imitate(basis):
    """The parameter stretches z, which a move imitates, and bends the core, which none does."""

    def effect(segments, positions):
        slopes = synthesise(basis, segments, positions, slopes=True)
        change = slopes[:, 2] * (positions[:, 2, None, None] - 8) / 8
        change[:, toy.CORE] += 0.1 * np.sin(np.pi * slopes[:, SIGNAL, toy.CORE])
        return slopes, change

    class Predictor:
        parameters = 1

        def __call__(self, segments, positions):
            slopes, change = effect(segments, positions)
            return np.concatenate([slopes, change[:, None]], axis=1), positions

    points = toy.anywhere(200)
    slopes, change = effect(toy.segment_of(points), points)
    events = 2000 * (slopes[:, SIGNAL] + 0.05 * change)
    events += np.random.default_rng(0).normal(0, 2, events.shape)
    readout = Readout(ideal_response(13))
    recording = Recording(13, basis.layout.window, 10.0, True)
    fitted = fit_events(Locator(basis, recording, Options(), readout), events, raw=True)
    equations = Linearised(basis, readout, Predictor()).equations(fitted, 1)
    assert equations.gradients[:, 0].sum() / equations.normal[0, 0] == pytest.approx(0.05, rel=0.05)


def test_a_shipped_crystal_is_found_for_a_basis_without_one(basis, greta, greta_basis):
    crystal, window = resembling(greta_basis, None)
    assert crystal == greta.crystal and resembling(basis, None) is None
    assert window.shift_ns == pytest.approx(TimeWindow.of(greta_basis.layout).shift_ns, abs=2)


def test_calibrate_says_when_the_basis_is_the_cause_or_it_did_not_converge(basis, monkeypatch):
    monkeypatch.setattr(calibrate, "MAX_ROUNDS", 2)
    with pytest.warns(PsaWarning) as warned:
        psatool.calibrate(bent(toy.anywhere(600)), basis, 10, baseline_subtracted=True)
    assert {"basis-mismatch", "no-convergence"} <= {each.message.finding.kind for each in warned}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit", "chi2"])
def test_the_finding_is_in_the_output(tmp_path, basis_file, method):
    events = toy.write(tmp_path / "e.h5", bent(toy.anywhere(300)), {"baseline_subtracted": 1})
    options = ["--basis", basis_file, "-o", tmp_path / "o.h5", "--method", method, "--quiet"]
    assert "psatool learn" in run("locate", events, *options).stderr
    with h5py.File(tmp_path / "o.h5") as file:
        assert [each["kind"] for each in json.loads(file.attrs["findings"])] == ["basis-mismatch"]
