"""Each fault is injected into simulated events, and must be named and corrected."""

import json
import warnings

import h5py
import numpy as np
import pytest
import toy
from helpers import assert_same_tables, errors, simulated, xyz
from helpers import psatool as run

import psatool
from psatool import Options, PsaError
from psatool.core import recording
from psatool.decomposition.locator import Locator
from psatool.quality import diagnosis
from psatool.quality.corrections import Realign, Rescale
from psatool.quality.order import miswiring
from psatool.quality.state import CrystalEvents, CrystalState

N, ALL, LATE, MIDDLE = 1000, slice(None), slice(500, None), slice(300, 700)
BOARD, T = list(range(9, 18)), np.arange(60)
RNG = np.random.default_rng(0)
PHASES = RNG.uniform(0, 2 * np.pi, (N, 37, 1))


@pytest.fixture(scope="module")
def clean(greta):
    waveforms, truth = simulated(greta, events=N, energies_kev=(400, 1000), seed=3)
    return (2 * waveforms).round(), xyz(truth)


def changed(w, rows, channels, change):
    w = w.copy()
    w[rows, channels] = change(w[rows, channels])
    return w


def noise(w, size=6):
    return np.random.default_rng(1).normal(0, size, w.shape)


def spiked(w):
    w, rows = w.copy(), np.arange(0, N, 4)
    w[rows, RNG.integers(37, size=len(rows)), RNG.integers(60, size=len(rows))] += 1024
    return w


def located(w, basis, period=10, zero=True, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = psatool.locate(w, basis, period, baseline_subtracted=zero, **options)
    return result, {w.message.finding.kind: w.message.finding for w in caught}


def late(w, samples):
    return np.concatenate([noise(w)[..., :samples], w[..., :-samples]], axis=-1)


FAULTS = [  # kind, channels, rows, damage
    ("inverted", [2, 17], ALL, np.negative),
    ("inverted", [14], MIDDLE, np.negative),
    ("inverted", [36], slice(800, None), np.negative),
    ("swapped", [8, 14], LATE, lambda w: w[:, ::-1]),
    ("swapped", [20, 36], ALL, lambda w: w[:, ::-1]),
    ("lag", BOARD, ALL, lambda w: late(w, 2)),
    ("lag", [36], LATE, lambda w: late(w, 3)),
    ("dead", [15], LATE, noise),
    ("dead", [36], MIDDLE, np.zeros_like),
    ("not-finite", [4, 22], ALL, lambda w: w * np.nan),
    ("noisy", [9], MIDDLE, lambda w: w + noise(w, 60)),
    ("gain-drift", [36], LATE, lambda w: 1.1 * w),
    ("gain", [20], ALL, lambda w: 0.6 * w),
    ("disagrees", [9], ALL, lambda w: np.roll(w, 1, axis=0)),  # another event's trace
]


@pytest.mark.parametrize(("kind", "channels", "rows", "damage"), FAULTS)
def test_a_fault_of_some_channels_is_named_and_corrected(
    clean, greta_basis, kind, channels, rows, damage
):
    result, found = located(changed(clean[0], rows, channels, damage), greta_basis)
    assert list(found) == [kind] and found[kind].channels == tuple(channels) and found[kind].mended
    np.testing.assert_allclose(found[kind].rows, np.arange(N)[rows][[0, -1]], atol=50)
    error = errors(result, clean[1])
    assert np.mean(error > 5) < 0.02 and np.median(error) < 0.3


@pytest.mark.parametrize(
    ("kind", "damage", "settings"),
    [
        ("pick-up", lambda w: w + 20 * np.sin(0.19 * T + PHASES[:, :1]), {}),
        ("pick-up", lambda w: w + 20 * np.sin(0.7 * T + PHASES), {}),
        ("spikes", spiked, {}),
        ("padding", lambda w: np.pad(w + 500, ((0, 0), (0, 0), (5, 20))), {"zero": False}),
        ("wrapped", lambda w: (w + 31500).astype("i4").astype("i2"), {"zero": False}),
        ("wrapped", lambda w: (w + 7500 + 8192) % 16384 - 8192, {"zero": False}),
        ("baseline", lambda w: w + 300, {}),
        ("channel-order", lambda w: w[:, [*np.arange(36).reshape(6, 6).T.ravel(), 36]], {}),
        ("sample-period", lambda w: w, {"period": 12.5}),
    ],
)
def test_a_fault_of_the_whole_run_is_named_and_corrected(
    clean, greta_basis, kind, damage, settings
):
    result, found = located(damage(clean[0]), greta_basis, **settings)
    error = errors(result, clean[1])
    assert list(found) == [kind] and np.mean(error > 5) < 0.02 and np.median(error) < 0.35
    assert kind != "sample-period" or "--sample-period-ns 10" in found[kind].message


@pytest.mark.parametrize(
    ("kind", "damage", "zero"),
    [
        ("clipped", lambda w: np.maximum(w + 20, 0).astype("u2"), False),
        ("zero-suppressed", lambda w: w * (np.abs(w).max(2, keepdims=True) > 60), True),
    ],
)
def test_where_information_is_gone_the_doubtful_events_are_flagged(
    clean, greta_basis, kind, damage, zero
):
    result, found = located(damage(clean[0]), greta_basis, zero=zero)
    good = result.events["status"] == 0
    assert list(found) == [kind] and not found[kind].mended and good.mean() > 0.5
    assert np.mean(good & (errors(result, clean[1]) > 5)) < 0.04


def test_hits_among_dead_channels_and_an_unknown_wiring_are_flagged(clean, greta_basis):
    dead = changed(clean[0], ALL, BOARD, noise)
    shuffled = clean[0][:, [*np.random.default_rng(2).permutation(36), 36]]
    for waveforms, kind in ((dead, "dead"), (shuffled, "lost-run")):
        result, found = located(waveforms, greta_basis)
        wrong = (result.events["status"] == 0) & (errors(result, clean[1]) > 5)
        assert kind in found and wrong.mean() < 0.02


def test_axes_in_another_order_are_refused(clean, greta_basis):
    for waveforms, order in (
        (clean[0].T, "samples, channels, rows"),
        (clean[0].swapaxes(1, 2), "rows, samples"),
    ):
        with pytest.raises(PsaError, match=f"axes .* order \\({order}"):
            psatool.locate(waveforms, greta_basis, 10)


def test_a_clean_run_a_small_one_and_one_lit_from_one_side_raise_nothing(clean, greta, greta_basis):
    (waveforms, places), beam = clean, simulated(greta, events=500, at_mm=(20.0, 3.0, 30.0))[0]
    for traces in (
        waveforms,
        waveforms[:25],
        waveforms[places[:, 0] > 15],
        waveforms[places[:, 2] < 8],
        beam,
    ):
        assert located(traces, greta_basis)[1] == {}


def test_a_weak_image_charge_in_a_scan_is_no_fault(greta, greta_basis):
    """The crystal differs from its basis, so one neighbour of the lit segment shows nothing."""
    waveforms, truth = simulated(greta, events=400, energies_kev=(1000,), at_mm=(20.0, 3.0, 30.0))
    usual = greta_basis.layout.transients[1, truth["segment"][0]]
    neighbour = np.argsort(usual)[-3]  # after the hit segment and the core
    quiet = changed(waveforms, ALL, [neighbour], lambda w: noise(w, 3))
    assert set(located(quiet, greta_basis)[1]) <= {"basis-mismatch"}


def test_a_dead_channel_shows_at_low_energy_by_the_missing_charge(greta, greta_basis):
    waveforms, _ = simulated(greta, events=N, energies_kev=(100,))
    found = located(changed(waveforms, ALL, [15], lambda w: noise(w, 3)), greta_basis)[1]
    assert list(found) == ["dead"] and found["dead"].channels == (15,)


@pytest.mark.parametrize(
    ("kind", "channels", "damage"),
    [
        ("inverted", [14], np.negative),
        ("swapped", [8, 14], lambda w: w[:, ::-1]),
        ("lag", BOARD, lambda w: late(w, 2)),
        ("dead", [15], noise),
    ],
)
def test_a_fault_in_compton_events(compton, greta_basis, kind, channels, damage):
    waveforms, healthy = compton
    result, found = located(changed(waveforms, ALL, channels, damage), greta_basis)
    assert list(found) == [kind] and found[kind].channels == tuple(channels) and found[kind].mended
    assert np.percentile(np.linalg.norm(centroids(result) - healthy, axis=1), 90) < 1


def centroids(result):
    """Each event's energy-weighted position; the origin if it is lost."""
    hits, sums = result.hits, np.zeros((N, 3))
    share = hits["energy"] / result.events["total_energy"][hits["event"]]
    np.add.at(sums, hits["event"], xyz(hits) * share[:, None])
    return sums


@pytest.fixture(scope="module")
def compton(greta, greta_basis):
    waveforms = 2 * simulated(greta, events=N, energies_kev=(1332,), hits=(2, 4), seed=5)[0]
    result, found = located(waveforms, greta_basis)
    assert not found and result.events["n_hits"].mean() > 2
    return waveforms, centroids(result)


def test_the_three_modes_of_corrections(clean, greta_basis):
    damaged = changed(changed(clean[0], ALL, [8, 14], lambda w: w[:, ::-1]), ALL, [27], noise)
    (auto, corrected), (report, reported), (off, nothing) = (
        located(damaged, greta_basis, options=Options(corrections=mode))
        for mode in ("auto", "report", "off")
    )
    assert set(nothing) == {"lost-run"} and reported.pop("lost-run")
    assert set(corrected) == set(reported) == {"swapped", "dead"}
    assert all(finding.mended for finding in corrected.values())
    assert corrected["swapped"].problem == "channels 8, 14 swapped, and put back"
    for kind, finding in reported.items():
        assert not finding.mended and finding.advice == corrected[kind].advice != ""
        assert finding.problem.endswith(", and nothing was corrected (--corrections report)")
    assert_same_tables(report.hits, off.hits)
    # A hit in the dead segment is located only if that segment is left out.
    assert 27 in auto.hits["segment"] and 27 not in off.hits["segment"]
    assert np.mean(errors(auto, clean[1]) > 5) < 0.02 < np.mean(errors(off, clean[1]) > 5)


@pytest.mark.parametrize(
    ("channels", "damage", "period"),
    [
        ([14], np.negative, 10),
        ([8, 14], lambda w: w[:, ::-1], 10),
        ([20], lambda w: 0.6 * w, 10),
        (BOARD, lambda w: late(w, 2), 10),
        ([], np.asarray, 12.5),
    ],
)
def test_correct_writes_the_corrected_traces(clean, greta_basis, channels, damage, period):
    expected = psatool.correct(clean[0], greta_basis, 10, baseline_subtracted=True).waveforms
    with pytest.warns(psatool.PsaWarning):
        damaged = changed(clean[0], ALL, channels, damage)
        written = psatool.correct(damaged, greta_basis, period, baseline_subtracted=True).waveforms
    rms = np.sqrt(np.nanmean((written - expected)[:, :, 5:-8] ** 2, axis=(0, 2)))
    assert rms.max() < 1  # counts; the noise is 6


def test_a_wrong_order_that_is_left_is_reported(clean, greta_basis):
    locator = Locator(greta_basis, recording.Recording(37, 60, 10.0, True), Options())

    def finding(waveforms):
        return miswiring(locator.statistics(waveforms), greta_basis.layout)

    by_sector = finding(clean[0][:, [*np.arange(36).reshape(6, 6).T.ravel(), 36]])
    assert finding(clean[0]) is None and "far from the hit" in by_sector.problem
    assert "attribute channel_order" in by_sector.advice and "argument" in by_sector.advice
    assert finding(np.roll(clean[0], 1, axis=1)).channels == (0,)


def test_a_fault_that_comes_and_goes_in_a_long_run_on_any_threads(clean, greta_basis, monkeypatch):
    monkeypatch.setattr(recording, "_MOST_BLOCK_ROWS", 640)
    waveforms = changed(np.tile(clean[0], (6, 1, 1)), slice(2500, 4400), [13], np.negative)
    (one, found), (two, _) = (located(waveforms, greta_basis, threads=n) for n in (1, 3))
    assert_same_tables(one.hits, two.hits)
    np.testing.assert_allclose(found["inverted"].rows, (2500, 4400), atol=100)
    assert np.mean(errors(one, np.tile(clean[1], (6, 1))) > 5) < 0.01


def test_learning_is_not_misled(clean, greta_basis):
    with pytest.raises(PsaError, match=r"nothing can be learnt .*clipped"):
        psatool.calibrate(np.maximum(clean[0] + 20, 0), greta_basis, 10)
    with pytest.warns(psatool.PsaWarning, match="swapped"):
        swapped = changed(clean[0], ALL, [8, 9], lambda w: w[:, ::-1])
        response = psatool.calibrate(
            swapped, greta_basis, 10, baseline_subtracted=True
        ).readout.response
    assert np.abs(response.delay_ns).max() < 2.5 and not response.dead.any()


def test_check_strict_and_the_output(tmp_path, clean, greta_basis_file):
    zero, basis = {"baseline_subtracted": 1}, ["--basis", greta_basis_file]
    toy.write(tmp_path / "good.h5", clean[0], zero)
    toy.write(tmp_path / "bad.h5", changed(clean[0], LATE, [15], noise), zero)
    toy.write(tmp_path / "flat.h5", 0 * clean[0][:50], zero)
    toy.write(
        tmp_path / "two.h5",
        changed(clean[0], slice(1, None, 2), [3], np.negative),
        zero,
        crystal_id=np.resize([5, 7], N),
    )

    def command(*words, status=0):
        return run(*words, *basis, status=status, cwd=tmp_path)

    assert json.loads(command("check", "good.h5", "--json").stdout)["findings"] == []
    checked = json.loads(command("check", "bad.h5", "--json", "--plots", "p", status=1).stdout)
    assert "channel 15 dead" in command("locate", "bad.h5", "-o", "o.h5", "-q", "--strict").stderr
    with h5py.File(tmp_path / "o.h5") as file:
        assert json.loads(file.attrs["findings"]) == checked["findings"]
    lines = command("check", "two.h5", "--plots", "q", status=1).stdout.splitlines()[-2:]
    assert [line.split()[::5] for line in lines] == [["5", "none"], ["7", "inverted"]]
    assert (tmp_path / "p/check.png").exists() and (tmp_path / "q/check.png").exists()

    for verb in ("locate", "correct"):
        assert "50 flat" in command(verb, "flat.h5", "--out-dir", verb, "-q", status=1).stderr
        skipped = command(verb, "flat.h5", "--out-dir", verb, "-q", status=1)
        assert "no event is good" in skipped.stderr
        assert (
            "lost-run" in command(verb, "flat.h5", "--out-dir", verb, "--strict", status=1).stderr
        )


@pytest.mark.parametrize("late_ns", [0, 150])
def test_transients_are_no_pick_up(basis, late_ns):
    events = toy.events(toy.anywhere(300), np.linspace(0, late_ns, 300), noise=0.5)
    with warnings.catch_warnings(action="error"):
        psatool.locate(events, basis, 10, baseline_subtracted=True)


@pytest.mark.parametrize("candidate", [Realign("lag", (14,), 2), Rescale("gain-drift", (14,), 1.1)])
def test_a_false_candidate_is_rejected_on_few_events(clean, greta_basis, monkeypatch, candidate):
    state = CrystalState.given(greta_basis, recording.Recording(37, 60, 10.0, True), Options())
    search, fitted = diagnosis.Diagnosis(CrystalEvents(np.arange(N), clean[0]), state), []
    find = Locator.find

    def counted(locator, traces, *rest):
        fitted.append(len(traces.data))
        return find(locator, traces, *rest)

    monkeypatch.setattr(Locator, "find", counted)
    assert not search._trial([candidate]) and 0 < sum(fitted) < N / 2
