import json
import re

import h5py
import numpy as np
import pytest
import toy
from helpers import errors, simulated, xyz
from helpers import psatool as run
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits
from typer.testing import CliRunner

import psatool
from psatool import Options, PsaError, PsaWarning
from psatool.basis.synthesis import SIGNAL, synthesise
from psatool.cli import app
from psatool.core.chain import Readout
from psatool.core.recording import Recording
from psatool.core.threads import no_progress
from psatool.decomposition.fitted import fit_events
from psatool.decomposition.locator import Locator
from psatool.electronics.response import ideal_response, rise_and_overshoot, shaping, single_pole
from psatool.learning import calibrate, selection
from psatool.learning.crystal_model import CrystalModel, border_points, resembling
from psatool.learning.equations import Equations, Linearised, Unknowns
from psatool.learning.learn import learn
from psatool.learning.parameters import (
    MACHINED,
    changed,
    parameters_of,
    values_of,
    with_borders_held,
)
from psatool.learning.predictors import TimeWindow, simulator_of
from psatool.learning.priors import Priors
from psatool.learning.shapes import MODES
from psatool.learning.step import improve
from psatool.simulation.circuits import with_circuits
from psatool.simulation.description import load_crystal
from psatool.simulation.faults import typical_faults
from psatool.simulation.geometry import inside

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


def altered_parameters(crystal):
    return [parameter for parameter in parameters_of(crystal) if parameter.name in AS_BUILT]


def real_crystal():
    nominal = load_crystal("greta-a")
    parameters = altered_parameters(nominal)
    return changed(nominal, parameters, [AS_BUILT[parameter.name] for parameter in parameters])


@pytest.fixture(scope="module")
def as_built():
    """Simulates runs of the real crystal, through a faulty read-out."""
    real = real_crystal()
    simulator, response = simulator_of(real, 1.0, None), typical_faults(real, 6.0, seed=5)
    response.dead[8] = True
    return lambda **source: simulated(simulator, response=response, **RUN | source)


def worst_geometry_error(description):
    """The largest share of a change in AS_BUILT that a fitted description has missed.

    So few events cannot tell drift speeds from impurity, which only the positions test.
    """
    real, fitted = real_crystal(), load_crystal(str(description))
    parameters = [p for p in altered_parameters(real) if re.search("angle|geometry", p.name)]
    missed = values_of(fitted, parameters) - values_of(real, parameters)
    return np.abs(missed / [AS_BUILT[parameter.name] for parameter in parameters]).max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::psatool.PsaWarning")
def test_a_basis_built_from_a_description_has_its_physics_fitted(tmp_path, as_built, monkeypatch):
    # To save time: one round, on the seven altered parameters, and no smooth correction.
    monkeypatch.setattr("psatool.learning.crystal.parameters_of", altered_parameters)
    monkeypatch.setattr("psatool.learning.crystal._EVENTS", (400,))
    monkeypatch.setattr("psatool.learning.crystal._OTHER_ANGLES_DEG", ())
    monkeypatch.setattr("psatool.learning.learn.corrected", lambda basis, *_: basis)
    monkeypatch.chdir(tmp_path)
    toy.write("run.h5", as_built(events=640, hits=(1, 1))[0])
    for command in (
        "build-basis --crystal greta-a --field-step-mm 1.5 -o nominal.h5",
        "learn run.h5 --basis nominal.h5 --save-crystal fitted.toml -o learnt.h5",
    ):
        with threadpool_limits(1):  # as the real command does
            done = CliRunner().invoke(app, f"{command} --grid-mm 4", catch_exceptions=False)
        assert done.exit_code == 0, done.output
    assert worst_geometry_error("fitted.toml") < 0.45
    waveforms, truth = as_built(events=300, seed=9, hits=(1, 1))
    before, after = (
        np.median(errors(psatool.locate(waveforms, psatool.load_basis(name), 10), xyz(truth)))
        for name in ("nominal.h5", "learnt.h5")
    )
    # From 2.3 mm to 0.8 mm. Fitting only the read-out leaves more than half of the error.
    assert after < 0.45 * before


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
    result = learnt(basis, bent(points))
    assert [stage.title for stage in result.stages][-1] == "a smooth correction"
    assert result.stages[-1].mismatch.size < 0.25 * result.stages[-2].mismatch.size
    assert "no shipped crystal resembles" in result.findings[-1].message
    points = toy.anywhere(300, seed=4)
    with pytest.warns(PsaWarning, match="psatool learn"):
        before = psatool.locate(bent(points), basis, 10, baseline_subtracted=True)
    after = psatool.locate(bent(points), result.basis, 10, baseline_subtracted=True)
    assert np.median(after.events["chi2"]) < 1.15 < 1.8 < np.nanmedian(before.events["chi2"])
    is_good = before.events["status"] == 0  # the basis's error can pass for a second pulse
    assert is_good.mean() > 0.97 and not after.events["status"].any()
    # The mean error falls from 0.23 mm to 0.12 mm.
    assert errors(after, points).mean() < 0.6 * errors(before, points)[is_good].mean() < 0.15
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
    assert located.hits["sigma_z_mm"].min() > 0.9


@pytest.mark.filterwarnings("error")
def test_a_basis_that_is_right_is_not_spoilt(basis, tmp_path):
    result = learnt(basis, toy.events(toy.anywhere(800), 3.0))
    assert result.findings == [] and result.basis.fit is basis.fit
    response = result.basis.learnt.readout.response
    np.testing.assert_allclose(rise_and_overshoot(response, 10)[0], 30 * np.log(9), atol=6)
    psatool.save_basis(result.basis, tmp_path / "b.h5")
    points = toy.anywhere(300, seed=4)
    events = toy.events(points, -4.0, seed=7)
    before, after, rescaled = (
        psatool.locate(events * k, b, 10, baseline_subtracted=True)
        for b, k in ((basis, 1), (result.basis, 1), (psatool.load_basis(tmp_path / "b.h5"), 4))
    )
    # Fitting a read-out to 800 events costs 1 to 2% of the resolution.
    assert errors(after, points).mean() < 1.035 * errors(before, points).mean() < 0.2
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
    poles = unknowns.of_response["rise_ns"]
    normal, gradients = np.eye(unknowns.size), np.zeros((1, unknowns.size))
    normal[np.ix_(poles, poles)] = 1e4 * (np.eye(13) - 1 / 13)  # only their differences are seen
    gradients[0, poles] = -1
    equations = Equations(normal, gradients, None, None, [])
    new = improve(unknowns, equations, response, Priors(response, (0, np.inf))).response
    np.testing.assert_allclose(new.rise_ns, 15, atol=0.01)


@pytest.mark.parametrize("kind", ["second-order", "ringing"])
def test_the_modes_describe_a_circuit_that_one_pole_cannot(kind):
    pulse = single_pole(90, 1 / 3) @ np.clip((np.arange(90) - 20) / 12, 0, 1)

    def shaped(rise_ns, delay_ns, step_shape):
        values = {"step_shape": step_shape[None], "rise_ns": [rise_ns], "delay_ns": [delay_ns]}
        return shaping(ideal_response(1)._replace(**values), 90, 10)[0] @ pulse

    true = with_circuits(ideal_response(2), kind, 10, seed=0)[0]
    wanted = shaped(true.rise_ns[0], 0, true.step_shape[0])

    def error(modes):
        def residuals(x):
            return shaped(x[0], x[1], (x[2:] - 1) @ MODES[:modes]) - wanted

        start = np.r_[25, 30, np.ones(modes)]
        return np.abs(least_squares(residuals, start, diff_step=1e-2, max_nfev=20).fun).max()

    assert error(len(MODES)) < 0.002 and error(0) > 0.01


def test_borders_are_held_unless_the_run_puts_them_far_off():
    parameters = parameters_of(load_crystal("greta-a"))
    offsets = [{"end of layer 2, mm": 1.5}.get(parameter.name, 0.3) for parameter in parameters]
    held = [p.name for p in with_borders_held(parameters, offsets) if p.width == MACHINED]
    assert {"geometry.radius_mm", "end of layer 1, mm", "segmentation.sector_turn_deg"} <= set(held)
    assert "end of layer 2, mm" not in held and "geometry.bore_gap_mm" not in held


def test_points_on_the_borders_bring_hits_there_closer(greta, greta_basis):
    border = border_points(greta, 4.0, None)
    at_layer = border.positions[np.abs(border.positions[:, 2] - 55) < 1.5]
    assert len(at_layer) > 100 and (inside(greta.shape, border.positions)).all()
    model = CrystalModel(greta.crystal, greta_basis.layout, TimeWindow.of(greta_basis.layout), None)
    waveforms, truth = simulated(greta, events=1500, energies_kev=(1500,))
    near = KDTree(border.positions).query(xyz(truth))[0] < 1.5
    without, with_border = (
        errors(psatool.locate(waveforms, b, 10, baseline_subtracted=True), xyz(truth))[near].mean()
        for b in (model.basis(greta, 4.0, None), model.basis(greta, 4.0, None, border))
    )
    assert with_border < 0.8 * without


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

    def predict(segments, positions):
        slopes, change = effect(segments, positions)
        return np.concatenate([slopes, change[:, None]], axis=1), positions

    points = toy.anywhere(200)
    slopes, change = effect(toy.segment_of(points), points)
    events = 2000 * (slopes[:, SIGNAL] + 0.05 * change)
    events += np.random.default_rng(0).normal(0, 2, events.shape)
    readout = Readout(ideal_response(13))
    recording = Recording(13, basis.layout.window, 10.0, True)
    fitted = fit_events(Locator(basis, recording, Options(), readout), events, raw=True)
    equations = Linearised(basis, readout, predict, 1).equations(fitted, 1)
    assert equations.gradients[:, 0].sum() / equations.normal[0, 0] == pytest.approx(0.05, rel=0.05)


def test_a_shipped_crystal_is_found_for_a_basis_without_one(basis, greta, greta_basis):
    crystal, window = resembling(greta_basis, None)
    assert crystal == greta.crystal and resembling(basis, None) is None
    assert window.shift_ns == pytest.approx(TimeWindow.of(greta_basis.layout).shift_ns, abs=2)


def test_calibrate_says_when_the_basis_is_the_cause_or_it_did_not_converge(basis, monkeypatch):
    monkeypatch.setattr(calibrate, "MAX_ROUNDS", 2)
    with pytest.warns(PsaWarning) as warned:
        psatool.calibrate(bent(toy.anywhere(600)), basis, 10, baseline_subtracted=True)
    assert {"basis-mismatch", "no-convergence"} <= {w.message.finding.kind for w in warned}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit", "chi2"])
def test_the_finding_is_in_the_output(tmp_path, basis_file, method):
    events = toy.write(tmp_path / "e.h5", bent(toy.anywhere(300)), {"baseline_subtracted": 1})
    options = ["--basis", basis_file, "-o", tmp_path / "o.h5", "--method", method, "--quiet"]
    assert "psatool learn" in run("locate", events, *options).stderr
    with h5py.File(tmp_path / "o.h5") as file:
        assert [found["kind"] for found in json.loads(file.attrs["findings"])] == ["basis-mismatch"]
