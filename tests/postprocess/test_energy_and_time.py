"""The digitiser's energy stands unless there is evidence against it; times keep their precision."""

import h5py
import numpy as np
import pytest
import toy

import psatool
from psatool import Options, Status
from psatool.core.findings import collected
from psatool.pipeline.jobs import Job

N, SOME = 1200, slice(0, None, 20)
POINTS, KEV = toy.anywhere(N), np.resize([1332.0, 344, 662, 2615], N)
READ = KEV + np.random.default_rng(0).normal(0, 0.8, N)


def located(folder, basis, kev=KEV, kev_per_count=1.0, **columns):
    traces = toy.events(POINTS, 100.0, kev, noise=3, samples=80)
    path = toy.write(folder / "run.h5", traces, {"kev_per_count": kev_per_count}, **columns)
    with collected() as findings:
        return psatool.locate_run(path, basis).events, findings


def changed(values, rows, change):
    values = values.copy()
    values[rows] = change(values[rows])
    return values


@pytest.mark.parametrize(
    ("traces", "kev_per_count", "kinds"),
    [(KEV, 1.0, []), (KEV * (1 - 1e-5 * KEV), 1.0, ["energy-scale"]), (KEV, 1.2, ["energy-scale"])],
    ids=["sound", "not linear", "rough scale"],
)
def test_the_digitisers_energy_stands(tmp_path, basis, traces, kev_per_count, kinds):
    events, findings = located(tmp_path, basis, traces, kev_per_count, core_energy=READ)
    np.testing.assert_allclose(events["total_energy"], READ, rtol=1e-6)
    assert events["energy_source"].all() and np.mean(events["status"] != 0) < 0.005
    assert [finding.kind for finding in findings] == kinds


@pytest.mark.parametrize("step", [1.02, 0.85])
def test_a_step_in_its_scale_is_followed_at_all_energies_and_reported(tmp_path, basis, step):
    read = changed(READ, slice(700, None), lambda kev: step * kev)
    events, (finding,) = located(tmp_path, basis, core_energy=read)
    np.testing.assert_allclose(events["total_energy"], read, rtol=1e-6)
    assert np.mean(events["status"] != 0) < 0.005 and not finding.mended
    assert finding.kind == "energy-scale" and finding.rows[0] == pytest.approx(700, abs=5)


def test_an_event_that_disagrees_for_no_known_reason_gets_a_status(tmp_path, basis):
    events, _ = located(tmp_path, basis, core_energy=changed(READ, SOME, lambda kev: 1.08 * kev))
    assert (events["status"][SOME] == Status.POOR_FIT).all()
    assert np.mean(np.delete(events["status"], SOME) != 0) < 0.005


def test_many_later_pulses_in_the_digitiser_do_not_widen_that_test(tmp_path, basis):
    rows = np.random.default_rng(1).random(N) < 0.27
    read = changed(READ, rows, lambda kev: kev + np.linspace(100, 190, len(kev)))
    events, _ = located(tmp_path, basis, core_energy=read)
    np.testing.assert_array_equal(events["status"] == Status.POOR_FIT, rows)


@pytest.mark.parametrize(
    ("read", "kev_per_count", "words"),
    [
        (changed(READ, slice(500, 650), lambda kev: 1.02 * kev), 1.0, "have changed by +2.0%"),
        (READ + 14, 1.0, "not proportional"),
        (changed(READ, slice(600), lambda kev: 0), 1.05, "have changed by -4."),
        (np.full(N, 300.0), 1.0, "end of its range"),
    ],
    ids=["brief step", "offset", "absent at first", "always beyond its range"],
)
def test_other_disagreements_are_reported(tmp_path, basis, read, kev_per_count, words):
    _, (finding,) = located(tmp_path, basis, KEV, kev_per_count, core_energy=read)
    assert finding.kind == "energy-scale" and words in finding.problem


def in_segments(elsewhere):
    """The segments' energies, with this much more in a segment that was not hit."""
    kev, hit = np.zeros((N, toy.CORE)), toy.segment_of(POINTS)
    kev[np.arange(N), hit] = READ
    kev[np.arange(N)[SOME], (hit[SOME] + 5) % toy.CORE] = elsewhere
    return kev


@pytest.mark.parametrize(
    ("change", "columns"),
    [
        (lambda kev: kev + 20, {"pile_up_flags": changed(np.zeros(N, "u8"), SOME, lambda _: 1)}),
        (lambda kev: kev + 25, {"segment_energy": in_segments(25)}),
        (lambda kev: 0, {}),
        (lambda kev: np.nan, {}),
        (lambda kev: 65535, {}),
    ],
    ids=["flag", "second pulse", "zero", "not a number", "overflow"],
)
def test_with_evidence_against_it_the_traces_give_the_energy(tmp_path, basis, change, columns):
    events, findings = located(tmp_path, basis, core_energy=changed(READ, SOME, change), **columns)
    assert not findings and not events["energy_source"][SOME].any()
    assert np.delete(events["energy_source"], SOME).all()
    np.testing.assert_allclose(events["total_energy"], KEV, atol=5)


@pytest.mark.parametrize("highest_kev", [2000, 2570])
def test_so_they_do_beyond_its_range(tmp_path, basis, highest_kev):
    events, _ = located(tmp_path, basis, core_energy=READ.clip(max=highest_kev))
    np.testing.assert_array_equal(events["energy_source"], highest_kev > KEV)
    np.testing.assert_allclose(events["total_energy"], KEV, atol=8)


def test_energies_of_other_events_are_not_used(tmp_path, basis):
    read = np.random.default_rng(1).uniform(100, 3000, N)
    events, (finding,) = located(tmp_path, basis, core_energy=read)
    assert "do not follow" in finding.problem and not events["energy_source"].any()
    np.testing.assert_allclose(events["total_energy"], KEV, atol=8)


@pytest.mark.parametrize(
    ("unit", "per_ns", "start_ns"), [("ns", 1, 1_798_000_000 * 10**9), ("ps", 1000, 10**12)]
)
def test_times_keep_their_precision(tmp_path, basis_file, unit, per_ns, start_ns):
    true_ns = start_ns + np.cumsum(np.random.default_rng(0).integers(1000, 90_000, 100))
    path = toy.write(
        tmp_path / "run.h5", toy.events(POINTS[:100], 0.0, 3000), timestamp=per_ns * true_ns
    )
    with h5py.File(path, "a") as file:
        file["timestamp"].attrs["units"] = unit
    Job("locate", Options(), basis=basis_file).run(path, tmp_path / "hits.h5")
    with h5py.File(tmp_path / "hits.h5") as file:
        times, origin_ns = file["events/time_ns"][:], int(file["events/time_ns"].attrs["origin_ns"])
    assert (origin_ns == 0) == (unit == "ps") and np.std(times - (true_ns - origin_ns)) < 0.3
    for events, _ in (
        psatool.read_results(tmp_path / "hits.h5"),
        psatool.locate_run(path, basis_file),
    ):
        np.testing.assert_array_equal(events["time_ns"], times)
        assert np.all(events.get("origin_ns", 0) == origin_ns)


def test_so_do_seconds_since_1970_in_floats(tmp_path, basis):
    after_ns = np.cumsum(np.random.default_rng(0).integers(1, 100, 100)) / 2**20 * 1e9
    seconds = 1_798_000_000 + after_ns / 1e9  # which floats hold exactly
    path = toy.write(tmp_path / "run.h5", toy.events(POINTS[:100], 0.0, 3000), timestamp=seconds)
    with h5py.File(path, "a") as file:
        file["timestamp"].attrs["units"] = "s"
    assert np.std(psatool.locate_run(path, basis).events["time_ns"] - after_ns) < 0.3


def test_the_pulses_start_does_not_depend_on_the_baseline_of_a_basis(greta):
    signals = greta.reference_signals(7.0, 10.0, None, lambda *_: None)
    whole = psatool.build_basis(**signals._asdict()).layout.onset_ns
    for cut in (round(whole / 10), 6):
        short = signals._replace(waveforms=np.ascontiguousarray(signals.waveforms[:, :, cut:]))
        assert psatool.build_basis(**short._asdict()).layout.onset_ns == whole - 10 * cut
