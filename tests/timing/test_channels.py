"""`correct --per-channel`, and what `correct` tells its user."""

import json
import re

import h5py
import numpy as np
import pytest
import toy
from helpers import psatool, table
from pulses import decaying, germanium, spread

from psatool import Options, PsaError, Status, correct

T = np.arange(200) - 60.0
PER_CHANNEL = Options(per_channel=True)


@pytest.fixture
def detectors():
    """Two unlike detectors' traces, of which the second has a pulse in every other event; their
    shifts in samples; and their shapes."""
    rng = np.random.default_rng(0)
    shifts = rng.normal(0, 2, (400, 2))
    t = T - shifts[:, :, None]
    clean = np.stack([900 * decaying(t[:, 0], 4, 20), -300 * decaying(t[:, 1], 9, 60)], axis=1)
    clean[1::2, 1] = 0
    shapes = np.stack([decaying(T, 4, 20), -decaying(T, 9, 60)])
    return rng.normal(clean + 1000, [[2], [1]]).round().astype("u2"), shifts, shapes


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["mean", "shared", "each"])
def test_each_channel_has_its_own_shift_and_status(detectors, kind):
    waveforms, shifts, shapes = detectors
    reference = {"mean": "mean", "shared": shapes, "each": np.tile(shapes, (400, 1, 1))}[kind]
    events, moved = correct(waveforms, reference, 1.0, PER_CHANNEL)
    assert {column.shape for column in events.values()} == {(400, 2)}
    assert not events["status"][::2].any() and (events["status"][1::2] == [0, 3]).all()
    errors = events["shift_ns"] - shifts
    assert spread(errors[:, 0]) < 0.01 and spread(errors[::2, 1]) < 0.02
    assert np.isnan(moved[1::2, 1]).all() and moved[::2].std(axis=0).max() < 4


def test_one_reference_may_serve_all_channels_and_a_basis_none(detectors, basis):
    waveforms, shifts, shapes = detectors
    events = correct(waveforms[:, [0, 0, 0]], shapes[0], 1.0, PER_CHANNEL).events
    np.testing.assert_allclose(events["shift_ns"], shifts[:, [0, 0, 0]], atol=0.03)
    with pytest.raises(PsaError, match="--per-channel needs"):
        correct(toy.events(toy.anywhere(3)), basis, 10, PER_CHANNEL)


@pytest.mark.parametrize("as_records", [False, True])
def test_the_command_from_traces_to_a_time_spectrum(detectors, tmp_path, as_records):
    waveforms, shifts, _ = detectors
    columns = {"channel": np.tile([2, 5], 400), "timestamp": np.repeat(np.arange(400) * 10**4, 2)}
    content = (
        {"waveforms": waveforms.reshape(800, -1)} | columns if as_records else {"a": waveforms}
    )
    np.savez(tmp_path / "run.npz", sample_period_ns=2.0, **content)

    def run(words):
        return psatool(*words.split(), cwd=tmp_path)

    said = run("correct run.npz --reference mean --per-channel -o a.h5").stderr
    assert "warning" not in said and "200 good, 200 noise only" in said
    widths = [float(value) for value in re.findall(r"spread of ([\d.]+) ns", said)]
    np.testing.assert_allclose(
        widths, [2 * shifts[:, 0].std(), 2 * shifts[::2, 1].std()], rtol=0.01
    )
    run("correct run.npz --reference a.h5 --reference-dataset reference --per-channel -o b.h5")
    first, again = (table(tmp_path / name, "events") for name in ("a.h5", "b.h5"))
    np.testing.assert_allclose(again["shift_ns"], first["shift_ns"], atol=0.01)
    np.testing.assert_allclose(np.nanmedian(first["amplitude"]), 1, rtol=0.01)
    (pair,) = json.loads(run("evaluate a.h5 --json").stdout)["coincidences"]
    assert pair["fwhm_ns"] == pytest.approx(2.355 * 2 * np.diff(shifts[::2]).std(), rel=0.15)
    words = "correct run.npz --basis a.h5 --per-channel -o c.h5"
    assert "needs --reference" in psatool(*words.split(), status=2, cwd=tmp_path).stderr


def test_a_channel_that_is_clipped_is_named(detectors):
    waveforms = detectors[0].clip(max=1700)
    with pytest.warns(UserWarning) as caught:
        events = correct(waveforms, "mean", 1.0, PER_CHANNEL).events
    assert (events["status"][:, 0] == Status.SATURATED).all()
    assert {(w.message.finding.kind, w.message.finding.channels) for w in caught} >= {
        ("clipped", (0,))
    }


def test_a_library_is_suggested_only_where_shapes_vary(tmp_path):
    rng = np.random.default_rng(0)
    t = T - rng.normal(0, 2, (400, 1))
    for clean, varies in ((germanium(rng, t, 25), True), (decaying(t, 6, 30), False)):
        toy.write(tmp_path / "run.h5", rng.normal(1000 * clean, 3))
        words = ["correct", "run.h5", "--reference", "mean", "-o", "a.h5", "--overwrite"]
        assert ("a library of them" in psatool(*words, cwd=tmp_path).stderr) == varies


def test_a_period_that_the_events_lack_does_not_replace_the_references_own(detectors, tmp_path):
    waveforms, shifts, _ = detectors
    np.save(tmp_path / "run.npy", waveforms[:, 0])
    finer = decaying(np.arange(400) / 2 - 60, 4, 20)[None]
    toy.write(tmp_path / "r.h5", finer, {"sample_period_ns": 0.5})
    psatool(
        *["correct", "run.npy", "--sample-period-ns", "1", "--reference", "r.h5", "-o", "a.h5"],
        cwd=tmp_path,
    )
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_allclose(file["events/shift_ns"], shifts[:, 0], atol=0.03)
