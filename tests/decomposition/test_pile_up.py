"""Runs at a high rate: second pulses, the tails of earlier ones, and saturation."""

import gc
import json
import tracemalloc

import numpy as np
import pytest
from helpers import (
    assert_same_tables,
    errors,
    located_with_findings,
    psatool,
    simulated,
    table,
    xyz,
)

from psatool import Status, check, locate, locate_run, read_results
from psatool import calibrate as calibrate_traces
from psatool.core.filters import interpolation
from psatool.core.findings import collected
from psatool.electronics.response import ideal_response

pytestmark = pytest.mark.filterwarnings("error::psatool.core.findings.PsaWarning")


@pytest.fixture(scope="module")
def run(tmp_path_factory, greta_basis_file):
    folder = tmp_path_factory.mktemp("rate")
    options = "-n 2000 --line-kev 1332 --rate-khz 200 --samples 110 --shift-ns 320 --jitter-ns 10"
    psatool("simulate", "--crystal", "greta-a", *options.split(), "-o", folder / "run.h5")
    psatool(
        "locate", "run.h5", "--basis", greta_basis_file, "-o", "hits.h5", "--strict", cwd=folder
    )
    return folder


def test_piled_up_events_are_right_or_flagged(run):
    done = psatool("evaluate", "hits.h5", "--truth", "run.h5", "--json", "--plots", "p", cwd=run)
    far, near, none = (json.loads(done.stdout)["pile_up"][key] for key in ("far", "near", "none"))
    assert far["events"] + near["events"] == pytest.approx(2000 * -np.expm1(-0.22), rel=0.15)
    assert far["right"] > 0.7 and far["wrong_but_good"] < 0.07
    assert near["wrong_but_good"] < 0.5 and none["right"] > 0.975
    assert (run / "p/pile-up.png").exists()


def test_the_other_pulse_is_reported(run):
    events, true = read_results(run / "hits.h5")[0], table(run / "run.h5", "truth_events")
    found = (events["status"] == 0) & np.isfinite(events["pile_up_ns"] + true["pile_up_ns"])
    assert found.sum() > 200
    assert np.median(np.abs(events["pile_up_ns"] - true["pile_up_ns"])[found]) < 10
    assert np.median(np.abs(events["pile_up_energy"] - true["pile_up_kev"])[found]) < 5
    assert np.isfinite(events["pile_up_ns"][np.isnan(true["pile_up_ns"])]).mean() < 0.01


def test_check_gives_the_share_and_threads_change_nothing(run, greta_basis):
    findings, (line,) = check(run / "run.h5", greta_basis)
    assert not findings and line["pile_up"] / line["events"] == pytest.approx(0.18, abs=0.04)
    one, three = (locate_run(run / "run.h5", greta_basis, threads=n) for n in (1, 3))
    assert_same_tables(one.events, three.events)


def test_a_run_frees_its_arrays_without_the_garbage_collector(run, greta_basis):
    """The collector seldom runs, so arrays in a reference cycle would grow with the run."""
    locate_run(run / "run.h5", greta_basis)  # loading the kernels does leave cycles
    gc.collect()
    gc.disable()
    tracemalloc.start()
    try:
        locate_run(run / "run.h5", greta_basis)
        before = tracemalloc.get_traced_memory()[0]
        gc.collect()
        assert before - tracemalloc.get_traced_memory()[0] < 500_000
    finally:
        tracemalloc.stop()
        gc.enable()


def test_calibrate_is_not_misled(run, greta_basis):
    waveforms = table(run / "run.h5", "/")["waveforms"]
    with collected() as findings:
        response = calibrate_traces(waveforms, greta_basis, 10).readout.response
    assert {finding.kind for finding in findings} <= {"few-events"}
    assert np.median(np.abs(response.gain - 1)) < 0.003
    assert np.median(1 / response.decay_per_us) == pytest.approx(50, rel=0.2)


def test_tails_that_begin_in_mid_run_leave_the_energies_alone(greta, greta_basis):
    waveforms = simulated(greta, events=1200, energies_kev=(662,), shift_ns=200, samples=100)[0]
    rng, late = np.random.default_rng(0), np.arange(600, 1200)
    tails = rng.uniform(100, 3000, (600, 1)) * np.exp(-np.arange(100) / 5000)
    for channels in (rng.integers(36, size=600), 36):
        waveforms[late, channels] += tails
    events = locate(waveforms + 500, greta_basis, 10).events
    assert np.abs(np.percentile(events["total_energy"][late], [2, 98]) - 662).max() < 4
    assert np.isnan(events["pile_up_ns"]).all()


def test_tails_are_corrected_without_a_core(greta, greta_basis):
    waveforms = simulated(greta, events=600, energies_kev=(662,), shift_ns=200, samples=100)[0]
    rng = np.random.default_rng(0)
    tails = rng.uniform(100, 3000, (600, 1)) * np.exp(-np.arange(100) / 5000)
    waveforms[:, 36] = rng.normal(0, 3, (600, 100))
    with pytest.warns(UserWarning, match="dead"):
        level = locate(waveforms + 500, greta_basis, 10).events
        waveforms[np.arange(600), rng.integers(36, size=600)] += tails
        riding = locate(waveforms + 500, greta_basis, 10).events
    assert np.nanpercentile(riding["chi2"], 90) < 1.05 * np.nanpercentile(level["chi2"], 90)


def test_baselines_that_only_wander_are_not_given_slopes(greta, greta_basis):
    waveforms = simulated(greta, events=400, energies_kev=(662,), shift_ns=200, samples=100)[0]
    offsets = np.random.default_rng(0).uniform(0, 3000, (400, 37, 1)).astype("f4")
    level, wandering = (locate(w, greta_basis, 10).events for w in (waveforms, waveforms + offsets))
    np.testing.assert_allclose(wandering["total_energy"], level["total_energy"], atol=1)


@pytest.mark.parametrize("clipped", ["core", "segment", "both"])
def test_one_saturated_channel_is_left_out(greta, greta_basis, clipped):
    response = ideal_response(37)._replace(noise=np.full(37, 3.0))
    source = {"events": 600, "energies_kev": (1332,) * 11 + (6000,), "shift_ns": 200, "samples": 90}
    waveforms, truth = simulated(greta, response=response, **source)
    tops = waveforms[:, :, :8].mean(axis=(0, 2)).round()[:, None] + 5000
    channels = {"core": slice(36, 37), "segment": slice(36), "both": slice(37)}[clipped]
    waveforms[:, channels] = np.minimum(waveforms[:, channels], tops[channels])
    found, findings = located_with_findings(waveforms, greta_basis, 10)
    high = truth["energy"] > 5000
    assert list(findings) == ["clipped"] * (clipped == "both")
    if clipped == "both":
        assert (found.events["status"][high] == Status.SATURATED).mean() > 0.9
        return
    good = high & (found.events["status"] == Status.GOOD)
    assert good.sum() > 0.85 * high.sum() and np.median(errors(found, xyz(truth))[good]) < 0.6
    assert np.percentile(np.abs(found.events["total_energy"][good] - 6000), 90) < 40


def piled_up(greta, own_ns, share, kev=(344, 662, 1332), seed=0):
    """Events whose own pulses have these shifts, of which a `share` get a second pulse at any time.
    Returns the traces, the own pulses' energies, and the gaps in ns (NaN for clean events)."""
    rng, count = np.random.default_rng(seed), len(own_ns)
    source = {"events": count, "noise_kev": 0, "jitter_ns": 0, "shift_ns": 0, "samples": 60}
    own, truth = simulated(greta, energies_kev=kev, seed=seed, **source)
    other = simulated(greta, energies_kev=(122, 344, 662, 1332), seed=seed + 1, **source)[0]
    other_ns = np.where(rng.random(count) < share, rng.uniform(-200, 1100, count), np.nan)
    waveforms = rng.normal(500, 3, (count, 37, 120)).astype(np.float32)
    for pulses, shifts_ns in ((own, own_ns), (other, other_ns)):
        for row in np.flatnonzero(np.isfinite(shifts_ns)):
            times = np.arange(120) - shifts_ns[row] / 10
            waveforms[row] += pulses[row] @ interpolation(60, times).T.astype(np.float32)
    return waveforms, truth["energy"], other_ns - own_ns


def shares(events, kev, rows):
    """The shares of these events that have the right energy, and a wrong one but a good status."""
    is_right = np.abs(events["total_energy"] - kev) < 5 + 0.01 * kev
    is_good = events["status"] == 0
    return (is_good & is_right)[rows].mean(), (is_good & ~is_right)[rows].mean()


def jitter(count):
    return np.random.default_rng(5).normal(0, 10, count)


def test_the_same_events_get_the_same_status_at_any_rate(greta, greta_basis):
    waveforms, kev, gap_ns = piled_up(greta, 300 + jitter(3000), 0.3)
    clean, piled = np.flatnonzero(np.isnan(gap_ns)), np.flatnonzero(np.isfinite(gap_ns))
    busy = locate(waveforms, greta_basis, 10).events
    right, wrong = shares(busy, kev, np.abs(gap_ns) > 100)
    assert right > 0.88 and wrong < 0.02 and shares(busy, kev, clean)[0] > 0.995
    for some in np.array_split(piled[:60], 4):  # 0.7% of pile-up
        rows = np.sort(np.r_[clean, some])
        quiet = locate(waveforms[rows], greta_basis, 10).events
        assert (quiet["status"] != busy["status"][rows])[np.isin(rows, some)].sum() <= 1
        assert (quiet["status"] != busy["status"][rows]).mean() < 0.002


def test_the_own_pulse_follows_a_trigger_that_moves(greta, greta_basis):
    waveforms, kev, gap_ns = piled_up(greta, np.repeat([200, 550], 1200) + jitter(2400), 0.2)
    (events, _), findings = located_with_findings(waveforms, greta_basis, 10)
    assert list(findings) == ["run-change"]
    for half in (np.arange(2400) < 1200, np.arange(2400) >= 1200):
        right, wrong = shares(events, kev, half & (np.abs(gap_ns) > 100))
        assert right > 0.85 and wrong < 0.03


def test_the_own_pulse_follows_a_trigger_that_walks(greta, greta_basis):
    lines = (60, 122, 344, 1332)
    own_ns = 500 - 2000 / np.sqrt(np.resize(lines, 2400)) + jitter(2400)  # over 200 ns
    waveforms, kev, gap_ns = piled_up(greta, own_ns, 0.25, lines)
    events = locate(waveforms, greta_basis, 10).events
    for line in (122, 1332):
        right, wrong = shares(events, kev, np.isclose(kev, line) & (np.abs(gap_ns) > 300))
        assert right > 0.85 and wrong < 0.04


def test_separated_energies_do_not_depend_on_the_segments_gains(greta, greta_basis):
    waveforms, kev, gap_ns = piled_up(greta, 300 + jitter(1500), 0.3)
    waveforms[:, :36] *= np.random.default_rng(2).normal(1, 0.02, (36, 1)).astype(np.float32)
    events = located_with_findings(waveforms, greta_basis, 10)[0].events
    right, wrong = shares(events, kev, np.abs(gap_ns) > 100)
    assert right > 0.8 and wrong < 0.08


def test_two_pulses_in_one_segment_do_not_pass_as_one(greta, greta_basis):
    source = {"events": 1000, "energies_kev": (1332,), "noise_kev": 0, "samples": 110}
    pulses = simulated(greta, shift_ns=300, **source)[0]
    waveforms = pulses + np.random.default_rng(0).normal(0, 3, pulses.shape).astype(np.float32)
    waveforms[::10, :, 13:] += pulses[::10, :, :-13]  # the same hit again, 130 ns later
    status = locate(waveforms, greta_basis, 10).events["status"]
    assert np.mean(status[::10] == 0) < 0.15 and np.mean(status == 0) > 0.89


def test_an_earlier_pulse_is_found_in_traces_that_end_early(greta, greta_basis):
    waveforms, kev, gap_ns = piled_up(greta, 500 + jitter(3000), 0.3)
    events = located_with_findings(waveforms[:, :, :94], greta_basis, 10)[0].events
    assert shares(events, kev, gap_ns < -100)[1] < 0.05
    assert np.mean(events["status"][np.isnan(gap_ns)] == Status.PILE_UP) < 0.005


def test_an_external_trigger_is_reported(greta, greta_basis):
    own_ns = np.random.default_rng(1).uniform(100, 600, 1500)
    waveforms, kev, gap_ns = piled_up(greta, own_ns, 0.15)
    (events, _), findings = located_with_findings(waveforms, greta_basis, 10)
    assert "does not tell which of two pulses" in findings["trigger"].problem
    assert findings["trigger"].facts["span_ns"] == pytest.approx(500, abs=40)
    assert shares(events, kev, np.abs(gap_ns) > 100)[1] < 0.04
    assert shares(events, kev, np.isnan(gap_ns))[0] > 0.99


def test_evaluate_shows_the_losses_without_truth(run):
    done = psatool("evaluate", "hits.h5", "--json", "--plots", "lost", cwd=run)
    losses, status = json.loads(done.stdout)["losses"], table(run / "hits.h5", "events")["status"]
    assert sum(row["events"] for row in losses) == len(status)
    piled_up = sum(row["events"] * row["by_cause"].get("pile up", 0) for row in losses)
    assert piled_up == pytest.approx((status == Status.PILE_UP).sum()) and piled_up > 20
    assert (run / "lost/losses.png").exists()
    assert "pile up" in psatool("evaluate", "hits.h5", cwd=run).stdout
