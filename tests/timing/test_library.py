"""Detectors that are no segmented crystal, matched against labelled libraries."""

import json

import numpy as np
import pytest
import toy
from helpers import assert_same_tables, psatool, refusal, table
from scipy.signal import lfilter
from scipy.special import expit

from psatool import (
    Options,
    PsaError,
    Status,
    build_basis,
    build_library,
    correct,
    load_basis,
    locate,
    read_results,
    save_basis,
)
from psatool.timing.library.matching import Matcher
from psatool.timing.library.templates import BinnedEvents

PERIOD = 2.0
RISE, FALL = (each.ravel() for each in np.meshgrid(np.arange(6, 16), np.arange(24, 48, 2)))
LABELS = {"rise": RISE, "kind": np.where(FALL < 36, "α [fast]", "$slow")}


def current(rows, shift_ns=0.0, samples=80):
    return shape(RISE[rows], FALL[rows], shift_ns, samples)


def shape(rise, fall, shift_ns=0.0, samples=80):
    t = np.maximum(PERIOD * np.arange(samples) - 30 - np.reshape(shift_ns, (-1, 1)), 0)
    return np.tanh(t / rise[:, None]) ** 2 * np.exp(-((t / fall[:, None]) ** 2))


def run_of(events=300, noise=2.0, jitter=4.0, **more):
    rng = np.random.default_rng(0)
    rows, shifts = rng.integers(len(RISE), size=events), rng.normal(0, jitter, events)
    clean = current(rows, shifts, **more) * (heights := rng.uniform(800, 1600, events))[:, None]
    return clean + rng.normal(0, noise, clean.shape), rows, shifts, heights


@pytest.fixture(scope="module")
def library():
    return build_library(current(np.arange(len(RISE))), LABELS, PERIOD)


@pytest.mark.parametrize("method", ["fit", "taylor2", "taylor3", "exhaustive"])
def test_rows_shifts_and_amplitudes(library, method):
    waveforms, rows, shifts, heights = run_of()
    events, hits = locate(waveforms + 300, library, PERIOD, Options(method))
    right = events["reference"] == rows
    assert right.mean() > 0.97 and not hits and np.median(events["lead"]) > 10
    assert np.std((events["shift_ns"] - shifts)[right]) < 0.08
    np.testing.assert_allclose(events["amplitude"][right], heights[right], rtol=0.02)
    assert events["kind"][right].tolist() == LABELS["kind"][rows[right]].tolist()


@pytest.mark.parametrize("method", ["residue", "chi2"])
def test_without_a_correction_only_unshifted_events_are_right(library, method):
    for jitter, is_right in ((0.0, True), (4.0, False)):
        waveforms, rows, *_ = run_of(jitter=jitter)
        events = locate(waveforms, library, PERIOD, Options(method, align="none")).events
        right = np.mean(events["reference"] == rows)
        assert right > 0.75 if is_right else right < 0.4
        assert np.isnan(events["shift_ns"]).all()


def test_long_inverted_traces_at_another_period(library):
    waveforms, rows, shifts, _ = run_of(100, samples=900, noise=1.0)
    events = locate(2000 - np.roll(waveforms, 400, axis=1), library, PERIOD).events
    assert np.mean(events["reference"] == rows) > 0.97 and (events["amplitude"] < 0).all()
    assert np.median(np.abs(events["shift_ns"] - 800 - shifts)) < 0.05
    halved = locate(waveforms[:, :80:2], library, 2 * PERIOD).events
    assert np.mean(halved["reference"] == rows) > 0.8  # half the samples, and their noise


def test_noisy_measured_pulses_find_their_own_rows():
    rng, t = np.random.default_rng(0), np.arange(3000) - 1500.0
    steps = np.tanh(t / rng.uniform(8, 40, (60, 1))) + np.tanh(t / 15 + rng.uniform(0, 6, (60, 1)))
    noise = rng.normal(0, 0.02, (60, 3003))
    measured = steps + noise[:, :-3] + noise[:, 1:-2] + noise[:, 2:-1] + noise[:, 3:]
    own = build_library(measured[:, ::2], {"row": np.arange(60)}, 32)
    events = locate(measured[:, 1::2], own, 32).events
    assert np.mean(events["row"] == np.arange(60)) > 0.9
    # The rows were aligned, and each event is half a sample ahead of its own row as it was.
    moved = correct(measured[:, ::2], own.waveforms[:, 0], 32).events["shift_ns"]
    assert np.nanmedian(events["shift_ns"] - moved) == pytest.approx(-16, abs=1)


def test_many_channels_of_either_sign_match_an_exhaustive_twin():
    signs, points = np.resize([1, -1], toy.CORE)[:, None], toy.grid(2.0)
    pulses, rows = toy.pulses(points)[:, : toy.CORE] * signs, np.arange(0, len(points), 41)
    shifts = np.random.default_rng(0).uniform(-25, 25, len(rows))
    waveforms = toy.events(points[rows], shifts, noise=2.0)[:, : toy.CORE] * signs
    strips = build_library(pulses, {"x_mm": points[:, 0]}, toy.PERIOD, baseline_subtracted=True)
    events = locate(waveforms, strips, toy.PERIOD, baseline_subtracted=True).events
    assert np.mean(events["reference"] == rows) > 0.97

    for k in range(0, len(rows), 12):  # every row, exactly at the event's true shift
        exact = (toy.pulses(points, shifts[k])[:, : toy.CORE] * signs).reshape(len(points), -1)
        cosines = exact @ waveforms[k].ravel() / np.linalg.norm(exact, axis=1)
        assert cosines.argmax() == events["reference"][k]


def test_the_index_gives_the_nearest_rows_and_the_nearest_of_other_labels(library):
    matcher = Matcher(library, library.recording, Options("residue"), library.waveforms)
    templates = matcher._comparison(matcher._conditions.window)._library.rows
    rows = templates.candidates(BinnedEvents(templates.signals, np.ones(len(RISE)))).rows
    flat, classes = templates.signals[:, 0], library.classes()
    distances = np.linalg.norm(flat[:, None] - flat, axis=2)
    assert np.mean(rows[:, :4] == np.argsort(distances, axis=1)[:, :4]) > 0.97
    assert (classes[rows[:, 4:]] != classes[:, None]).all()


@pytest.mark.filterwarnings("ignore::psatool.core.findings.PsaWarning")
def test_what_resembles_nothing_gets_a_status(library):
    t, noise = np.arange(80.0), np.random.default_rng(0).normal(0, 2, 80)
    odd = [1000 * (abs(t - 30) < 12), 1000 * np.sin(t / 3), 1000 * (t > 30), 0 * t, t * np.nan]
    events = locate(np.array([*(odd + noise), 0 * t]), library, PERIOD).events
    assert (events["status"] != Status.GOOD).all() and events["status"][4] == Status.NOT_FINITE
    assert set(events["reference"]) == set(events["rise"]) == {-1} and set(events["kind"]) == {""}
    assert len(locate(np.zeros((0, 80)), library, PERIOD).events["kind"]) == 0


def noise_of(kind, shape, rng):
    white, t = rng.normal(0, 2, shape), np.arange(shape[1])
    phases = rng.uniform(0, 2 * np.pi, (shape[0], 1))
    slow, tone = lfilter([1], [1, -0.9], rng.normal(0, 2, (shape[0], 2 * shape[1]))), 8
    extra = {"white": 0, "slow": slow[:, shape[1] :], "tone": tone * np.sin(0.6 * t + phases)}
    return white + extra[kind]


@pytest.mark.filterwarnings("ignore::psatool.core.findings.PsaWarning")
@pytest.mark.parametrize("unknown", [30, 300])
def test_pulses_beyond_the_library_get_a_status(library, unknown):
    rng = np.random.default_rng(0)
    rise = np.r_[rng.uniform(19, 23, unknown), rng.uniform(6, 15, 300 - unknown)]
    clean = 1000 * shape(rise, rng.uniform(40, 46, 300), rng.normal(0, 4, 300))
    status = locate(rng.normal(clean, 2), library, PERIOD).events["status"]
    assert (status[:unknown] == Status.POOR_FIT).all() and not status[unknown:].any()


@pytest.mark.parametrize("kind", ["white", "slow", "tone"])
@pytest.mark.parametrize("height", [1000, 30_000])
def test_pulses_between_the_rows_are_good_and_sigma_covers_their_error(library, kind, height):
    rng = np.random.default_rng(0)
    shifts = rng.normal(0, 4, 400)
    clean = height * shape(rng.uniform(6, 15, 400), rng.uniform(24, 46, 400), shifts)
    events = locate(clean + noise_of(kind, clean.shape, rng), library, PERIOD).events
    assert np.mean(events["status"] == Status.POOR_FIT) < 0.01
    pulls = np.abs(events["shift_ns"] - shifts) / events["shift_sigma_ns"]
    assert 0.5 < np.nanquantile(pulls, 0.68) < 1.3


def test_sigma_is_that_of_the_noise_where_the_row_is_certain(library):
    waveforms, _, shifts, _ = run_of()
    events = locate(waveforms, library, PERIOD).events
    assert 0.5 < np.mean(np.abs(events["shift_ns"] - shifts) < events["shift_sigma_ns"]) < 0.8


def test_sigma_covers_rows_that_differ_mainly_in_their_start():
    def steps(foot_ns, shift_ns):
        t = PERIOD * np.arange(100) - 30 - shift_ns[:, None]
        return 0.02 * np.clip(t / foot_ns[:, None], 0, 1) + expit((t - foot_ns[:, None] - 20) / 4)

    rng, feet = np.random.default_rng(0), np.linspace(10, 60, 200)
    shifts = rng.normal(0, 4, 400)
    waveforms = rng.normal(1000 * steps(rng.uniform(10, 60, 400), shifts), 8)
    slow_starts = build_library(steps(feet, 0 * feet), {"foot_ns": feet}, PERIOD)
    events = locate(waveforms, slow_starts, PERIOD).events
    errors = np.abs(events["shift_ns"] - shifts)
    assert np.nanmedian(errors) > 1 and 0.5 < np.mean(errors < events["shift_sigma_ns"]) < 0.9


def test_a_noisy_grid_of_shapes_is_not_averaged_by_label():
    pulses = np.random.default_rng(1).normal(current(np.arange(len(RISE))), 0.001)
    waveforms, rows, *_ = run_of()
    events = locate(waveforms, build_library(pulses, {"rise": RISE}, PERIOD), PERIOD).events
    assert np.mean(events["reference"] == rows) > 0.97


def test_results_do_not_depend_on_the_blocks(library):
    waveforms = run_of()[0][:, None]
    matcher = Matcher(library, library.recording, Options(), waveforms[:100])
    whole, parts = matcher(waveforms), [matcher(part) for part in np.split(waveforms, [1, 70])]
    for name in ("status", "reference", "shift_sigma_ns"):
        np.testing.assert_allclose(np.concatenate([p[name] for p in parts]), whole[name], rtol=0.01)


def test_correct_and_a_stored_library(library, tmp_path):
    save_basis(library, tmp_path / "l.h5")
    assert_same_tables((stored := load_basis(tmp_path / "l.h5")).labels, library.labels)
    waveforms, rows, _, heights = run_of()
    moved = correct(waveforms, stored, PERIOD).waveforms
    assert np.percentile(np.abs(moved - current(rows) * heights[:, None]), 99) < 10


def test_an_unused_option_is_named_once(library):
    with pytest.warns(UserWarning, match="max-hits-per-segment has no effect") as caught:
        locate(run_of(20)[0], library, PERIOD, Options("taylor2", max_hits_per_segment=1))
    assert len(caught) == 1


def test_bad_libraries_are_refused():
    pulses = current(np.arange(4))
    for labels, message in (({"chi2": [1] * 4}, "cannot be called"), ({"z": [1]}, "one value")):
        with pytest.raises(PsaError, match=message):
            build_library(pulses, labels, PERIOD)
    with pytest.raises(PsaError, match="row 2 is flat"):
        build_library(pulses * [[1], [1], [0], [1]], {"z": range(4)}, PERIOD)
    crossed = toy.pulses(toy.grid(4.0))[:, : toy.CORE]
    for signals in (np.stack([pulses] * 2, 1), np.hstack([crossed, crossed])):
        with pytest.raises(PsaError, match="give --labels"):
            build_basis(signals, np.zeros((len(signals), 3)), PERIOD)


def test_the_commands(tmp_path):
    waveforms, rows, shifts, _ = run_of()
    period, kinds = {"sample_period_ns": PERIOD}, np.char.encode(LABELS["kind"])
    toy.write(tmp_path / "l.h5", current(np.arange(len(RISE))), period, rise=RISE, kind=kinds)
    truth = {"truth_events": {"row": rows, "shift_ns": shifts}, "rise": RISE[rows]}
    toy.write(tmp_path / "run.h5", waveforms, period, **truth)

    def run(words, call=psatool):
        return call(*words.split(), cwd=tmp_path)

    assert "give --labels" in run("build-basis l.h5 -o b.h5", refusal)
    assert "it has: kind, rise" in run("build-basis l.h5 --labels z -o b.h5", refusal)
    run("build-basis l.h5 --labels rise,kind -o b.h5")
    run("locate run.h5 --basis b.h5 --out-dir out")
    assert "1 skipped" in run("locate run.h5 --basis b.h5 --out-dir out").stderr
    events = read_results(tmp_path / "out/run.h5").events
    assert set(events["kind"]) == set(LABELS["kind"]) and "input_rise" in events
    scores = json.loads(run("evaluate out/run.h5 --truth run.h5 --json --plots p").stdout)
    confusion = np.array(scores["labels"]["kind"]["confusion"])
    assert scores["all"]["right_row"] > 0.97 and np.trace(confusion) > 0.98 * confusion.sum() > 290
    assert "α [fast]" in run("evaluate out/run.h5 --truth run.h5").stdout
    run("correct run.h5 --basis b.h5 -o moved.h5")
    assert np.std(table(tmp_path / "moved.h5", "events")["shift_ns"] - shifts) < 0.2
    assert "not a basis" in run("check run.h5 --basis b.h5", refusal)
