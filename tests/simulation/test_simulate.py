import json
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import psatool, refusal, simulated, table, xyz

from psatool import PsaError
from psatool.simulation import simulator
from psatool.simulation.description import SHIPPED, load_crystal
from psatool.simulation.geometry import inside

GRETA = (SHIPPED / "greta-a.toml").read_text()


@pytest.mark.parametrize("name", ["agata-a", "agata-b", "agata-c", "greta-a"])
def test_shipped_crystals_are_depleted(name):
    assert simulator.Simulator(load_crystal(name), 2.0).channels == 37


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("bias_v", "bais_v", "field: unknown key 'bais_v'; did you mean bias_v"),
        ("[preamplifier]", "[preamp]", "unknown key 'preamp'"),
        ("rise_ns = 30.0", "", "preamplifier.rise_ns is missing"),
        ("radius_mm = 40.0", "radius_mm = -40", "geometry.radius_mm is -40"),
        ("bias_v = 5000.0", "bias_v = nan", "field.bias_v is nan"),
        ("bias_v = 5000.0", "bias_v = true", "field.bias_v is True"),
        ("bias_v = 5000.0", "bias_v = 5,000", "not valid TOML.*line"),
        ("bore_radius_mm = 7.0", "bore_radius_mm = 30", "bore_radius_mm reaches a flat"),
        ("21.0, 14.0]", "21.0]", "layers_mm add up to 76"),
        ("[15.851, -29.519]", "[-29.519, 15.851]", "front_corners_mm must go once round"),
        ("by-layer", "gretina", "segmentation.numbering is 'gretina'"),
        ("0.0211, 0.0483,", "0.0483,", "electrons_100 needs one speed for each"),
        ("bias_v = 5000.0", "bias_v = 1500", r"not depleted at field.bias_v = 1500.*about \d{4} V"),
    ],
)
def test_a_bad_description_is_named(tmp_path, old, new, named):
    (tmp_path / "mine.toml").write_text(GRETA.replace(old, new))
    with pytest.raises(PsaError, match=named):
        simulator.Simulator(load_crystal(str(tmp_path / "mine.toml")), 3.0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_description_saved_on_windows(tmp_path, encoding):
    (tmp_path / "mine.toml").write_text("# Désesquelles\n" + GRETA, encoding, newline="\r\n")
    assert load_crystal(str(tmp_path / "mine.toml")) == load_crystal("greta-a")


def test_fields_are_cached_by_description(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    solve, calls = simulator.solve_fields, []
    monkeypatch.setattr(simulator, "solve_fields", lambda *a: calls.append(a) or solve(*a))
    crystal = load_crystal("greta-a")
    first, second = (simulator.Simulator(crystal, 5.0).medium.fields for _ in range(2))
    np.testing.assert_array_equal(first.weighting, second.weighting)
    assert len(calls) == 1
    os.truncate(next(tmp_path.rglob("*.h5")), 5000)
    simulator.Simulator(crystal, 5.0)
    simulator.Simulator(load_crystal("agata-a"), 5.0)
    assert len(calls) == 3


def test_the_seed_alone_fixes_the_events(greta):
    one, two, other = (
        simulated(greta, t, events=600, seed=s)[0] for t, s in ((1, 4), (2, 4), (2, 5))
    )
    np.testing.assert_array_equal(one, two)
    assert not np.array_equal(one, other)


def test_events_carry_their_truth(greta):
    waveforms, truth = simulated(greta, events=300, hits=(1, 4), energies_kev=(1332,), samples=90)
    assert set(np.bincount(truth["event"])) == {1, 2, 3, 4} and truth["energy"].min() >= 50
    assert inside(greta.shape, xyz(truth)).all()
    expected = np.zeros((300, 37))
    np.add.at(expected, (truth["event"], truth["segment"]), truth["energy"])
    expected[:, 36] = 1332
    np.testing.assert_allclose(waveforms[:, :, -10:].mean(axis=2), expected, atol=5)
    assert waveforms[:, :, :5].std() == pytest.approx(3, rel=0.02)
    assert truth["shift_ns"].std() == pytest.approx(10, rel=0.2)


def test_the_shift_comes_before_the_binning(greta):
    fixed = {"events": 1, "at_mm": (20, 5, 30), "jitter_ns": 0, "noise_kev": 0}
    # The middle of a first sample of 1 ns is 4.5 ns earlier than that of one of 10 ns.
    fine = simulated(greta, sample_period_ns=1, samples=600, shift_ns=4.5, **fixed)[0][0]
    expected = np.pad(fine, ((0, 0), (3, 0)))[:, :600].reshape(37, 60, 10).mean(axis=2)
    np.testing.assert_allclose(simulated(greta, shift_ns=3, **fixed)[0][0], expected, atol=1e-3)


def test_the_sample_data_are_what_the_simulator_makes():
    with h5py.File(Path(__file__).parents[2] / "sample_data/events.h5") as file:
        options, stored = json.loads(file.attrs["provenance"])["options"], file["waveforms"][()]
    agata = simulator.Simulator(load_crystal("agata-a"), options.pop("field_step_mm"))
    assert np.mean(np.abs(simulated(agata, **options)[0] - stored) > 1) < 1e-3


def test_from_a_crystal_to_plots_and_the_papers_study(tmp_path):
    def run(line):
        return psatool(*line.split(), cwd=tmp_path)

    run("build-basis --crystal greta-a --grid-mm 6 -o basis.h5")
    run("simulate --crystal greta-a -n 200 --on-grid --grid-mm 6 --shift-ns 7 -o events.h5")
    assert (table(tmp_path / "events.h5", "truth")["shift_ns"] == 7).all()
    run("locate events.h5 --basis basis.h5 --method taylor2 -o hits.h5")
    scores = json.loads(run("evaluate hits.h5 --truth events.h5 --plots p --event 3 --json").stdout)
    assert scores["all"]["position"]["mean_mm"] < 0.1
    assert {path.name for path in (tmp_path / "p").iterdir()} == {
        "error-distributions.png", "error-vs-energy.png", "error-map.png", "event-3.png",
        "spectrum.png", "hit-map.png",
    }  # fmt: skip
    assert "Cramér-Rao" in run("evaluate --study paper --basis basis.h5 -o s -n 100").stdout
    study = json.loads((tmp_path / "s/study.json").read_text())
    assert study["test_signals"] == "simulated in 1 ns steps"
    at_5_ns = next(row for row in study["whole"]["shift_vs_shift"] if row["ns"] == 5)
    limit = study["whole"]["cramer_rao_ns"]
    assert at_5_ns["taylor3"]["1%"]["p68_ns"] == pytest.approx(limit, rel=0.25)
    assert len(list((tmp_path / "s").glob("*.png"))) == 6


def test_the_study_interpolates_an_imported_basis(tmp_path, basis_file):
    done = psatool(
        "evaluate", "--study", "paper", "--basis", basis_file, "-o", tmp_path, "-n", 50, "--json"
    )
    holds = {verdict["claim"]: verdict["holds"] for verdict in json.loads(done.stdout)}
    assert holds["Centre: the scalar product is clearly worse"]
    assert json.loads((tmp_path / "study.json").read_text())["test_signals"] == "interpolated"


def test_refusals(tmp_path):
    common = ["simulate", "-n", 1, "-o", tmp_path / "e.h5", "--crystal"]
    assert "one of agata-a" in refusal(*common, "agata-z")
    assert "not in the germanium" in refusal(*common, "greta-a", "--at", "0,0,50")
    assert not list(tmp_path.iterdir())
