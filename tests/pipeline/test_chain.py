"""In the laboratory's chain: pipes, live and split runs, other records, and restarted clocks."""

import gzip
import json
import os
import signal
import struct
import subprocess
import time
import tracemalloc

import h5py
import laboratory as lab
import numpy as np
import pytest
import toy
import uproot
from helpers import COMMAND, assert_same_tables, psatool, refusal, simulated, table, wait_for

from psatool import Options, Status, build_basis, locate_run, open_run, read_results, save_basis
from psatool.core.columns import IS_REPEAT
from psatool.io.files.read_ahead import BUFFER_BYTES
from psatool.io.formats import open_source
from psatool.io.results import open_results
from psatool.io.source import InputLayout
from psatool.io.timeline import followed
from psatool.kernels.streams import timeline
from psatool.pipeline.batch import plan
from psatool.pipeline.crystals import planned_crystals
from psatool.pipeline.jobs import Job
from psatool.pipeline.learning import LearningJob

N, GAIN = 120, 0.2
TICKS, CRYSTALS = 10**9 + 5000 * np.arange(N), np.resize([29, 31], N)
LOCATE = ["locate", "--array", "array.toml", "--format", "mode2"]


@pytest.fixture(scope="module")
def counts(greta):
    kev = simulated(greta, events=N, energies_kev=(1000,), shift_ns=200, samples=90)[0]
    return (kev / (3.8 * GAIN)).round()


def records_of(counts, ticks=TICKS, kev=1000):
    stored = np.round(np.asarray(kev) * 128 / GAIN).astype(int)
    return [each.tobytes() for each in lab.mode3_records(counts, CRYSTALS, ticks, stored)]


@pytest.fixture
def folder(tmp_path, greta_basis_file, counts):
    (tmp_path / "map").write_text(lab.detmap())
    (tmp_path / "array.toml").write_text(f'[default]\nbasis = "{greta_basis_file}"\ndetmap = "map"')
    (tmp_path / "run.dat").write_bytes(b"".join(records_of(counts)))
    return tmp_path


def located(folder, *parts, **job):
    """Run in this process. Returns the output's bytes, and the sidecar."""
    job = Job("locate", Options(), array=folder / "array.toml", **{"format": "mode2"} | job)
    first, *later = (folder / part for part in parts)
    job.run(first, folder / "out", later=later)
    return (folder / "out").read_bytes(), json.loads((folder / "out.json").read_text())


def headers(data):
    while data:
        kind, length, time = struct.unpack_from("<iiq", data)
        yield kind, time, data[: 16 + length]
        data = data[16 + length :]


def started(folder, *arguments, **options):
    return subprocess.Popen([*COMMAND, *LOCATE, *arguments], cwd=folder, **options)


def test_pipes_give_what_files_give(folder):
    expected, packed = (
        located(folder, "run.dat")[0],
        gzip.compress((folder / "run.dat").read_bytes()),
    )
    ends = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with started(folder, "-", "-o", "-", "--sidecar", "s.json", **ends) as run:
        assert run.communicate(packed)[0] == expected
    beside = json.loads((folder / "s.json").read_text())
    assert run.returncode == 0 and not (folder / "-").exists()
    assert beside["accounts"]["events"]["located"] == N
    assert beside["provenance"]["inputs"]["events"] == {"path": "-"}

    os.mkfifo(folder / "in")
    os.mkfifo(folder / "to")
    with started(folder, "in", "-o", "to") as run:
        (folder / "in").write_bytes(packed)
        assert (folder / "to").read_bytes() == expected
    assert run.returncode == 0


def test_a_closed_pipe_ends_quietly_and_some_formats_need_real_files(folder, events_file):
    out, into = os.pipe()
    os.close(out)
    with started(folder, "run.dat", "-o", "-", "-q", stdout=into, stderr=subprocess.PIPE) as run:
        assert b"rror" not in run.stderr.read()
    os.close(into)
    assert run.returncode == 128 + signal.SIGPIPE
    assert "needs a real file" in refusal(*LOCATE[:3], "run.dat", "-o", "-", cwd=folder)
    with open(events_file, "rb") as file:
        assert "HDF5, which needs a real" in refusal(
            *LOCATE, "-", "-o", "x", cwd=folder, stdin=file
        )


def test_a_live_run_leaves_as_it_comes_and_is_whole_when_interrupted(folder, counts):
    data, size = b"".join(records_of(counts)), len(records_of(counts)[0])
    (folder / "live_000.dat").write_bytes(data[: 10 * size])
    with started(folder, "live_000.dat", "--follow", "-o", "-", stdout=subprocess.PIPE) as run:
        first = run.stdout.read(10 * 480)  # which would wait for ever if they were held back
        with open(folder / "live_000.dat", "ab") as file:
            file.write(data[10 * size : 50 * size + 999])
        (folder / "live_001.dat").write_bytes(data[50 * size + 999 :])
        rest = run.stdout.read((N - 10) * 480)
        run.send_signal(signal.SIGINT)
        assert not run.stdout.read()
    assert (
        run.returncode == -signal.SIGINT
        and [t for _, t, _ in headers(first + rest)] == TICKS.tolist()
    )

    with started(folder, "live_000.dat", "--follow", "-o", "whole.dat") as run:
        wait_for(lambda: list(folder.glob(".whole.dat.*partial")))
        run.terminate()
    assert run.returncode == 143 and len(read_results(folder / "whole.dat")[0]["status"]) == N
    psatool(*LOCATE, "live_000.dat", "--follow", "--idle-seconds", 0.2, "-o", "idle", cwd=folder)
    assert (folder / "idle").stat().st_size == N * 480


def test_faults_are_found_even_in_the_short_chunks_of_a_slow_run(greta, greta_basis):
    from psatool.core.recording import Recording
    from psatool.quality.monitor import Monitor
    from psatool.quality.state import CrystalEvents, CrystalState

    waveforms = simulated(greta, events=400, energies_kev=(1000,))[0]
    waveforms[:, 8] *= -1
    recording = Recording(37, waveforms.shape[2], 10, True)
    monitor = Monitor(CrystalState.given(greta_basis, recording, Options()))
    for rows in np.arange(400).reshape(-1, 5):
        monitor.process(CrystalEvents(rows, waveforms[rows]))
    assert [(f.channels, f.mended) for f in monitor.log.findings(np.arange(37))] == [((8,), True)]


def test_parts_are_one_run_and_keep_their_numbers(folder, basis_file):
    data, expected = (folder / "run.dat").read_bytes(), located(folder, "run.dat")[0]
    for name, part in (("a", data[:10]), ("b", data[10:70_001]), ("c", data[70_001:])):
        (folder / name).write_bytes(part)
    assert located(folder, "a", "b", "c")[0] == expected
    names = ["run.dat.001", "run.dat_2.gz", "Tree_0003.root", "x.lh5", "raw_29_0"]
    tasks = plan(Job("locate", Options()), [folder / name for name in names], folder, False, True)
    assert [task.names.usual[0].stem for task in tasks] == [
        "run.001",
        "run_2",
        "Tree_0003",
        "x",
        "raw_29_0",
    ]

    events, label = toy.events(toy.anywhere(60)), np.arange(60) * 7
    parts = [toy.write(folder / f"{k}.h5", events[k:][:30], label=label[k:][:30]) for k in (0, 30)]
    psatool("locate", *parts, "--basis", basis_file, "--max-events", 45, "-o", folder / "o.h5")
    np.testing.assert_array_equal(table(folder / "o.h5", "events")["label"], label[:45])


def test_max_events_stops_a_stream(folder):
    data, beside = located(folder, "run.dat", layout=InputLayout(max_events=7))
    assert len(data) == 7 * 480 and beside["accounts"]["events"]["read"] == N
    first, every = (
        locate_run(open_run(folder / "run.dat", folder / "array.toml", max_events=n))
        for n in (7, None)
    )
    assert_same_tables({"t": first.events["timestamp"]}, {"t": every.events["timestamp"][:7]})


def test_max_events_does_not_take_a_compressed_stream_for_a_cut_one(folder, counts):
    event = records_of(counts)[0]
    copies = BUFFER_BYTES // len(event) + 3  # so that the file is all read with the first buffer
    data = b"".join(records_of(counts)[:10]) + event * copies
    (folder / "run.gz").write_bytes(gzip.compress(data))
    beside = located(folder, "run.gz", layout=InputLayout(max_events=7))[1]
    assert "truncated" not in {finding["kind"] for finding in beside["findings"]}
    read = beside["accounts"]["bytes"]
    assert read.pop("read") == sum(read.values())


def test_one_crystal_of_joined_files_keeps_its_columns(tmp_path, basis_file):
    events, label = toy.events(toy.anywhere(20)), 1 + np.arange(20)
    for name, rows in (("a.h5", slice(10)), ("b.h5", slice(10, 20))):
        toy.write(tmp_path / name, events[rows], label=label[rows], crystal_id=label[rows] % 2)
        with h5py.File(tmp_path / name, "r+") as file:
            file["crystal_id"].attrs["add_offset"] = 4
    options = ["--basis", basis_file, "--crystal-id", 4, "-o", "o.h5"]
    psatool("locate", "a.h5", "b.h5", *options, cwd=tmp_path)
    np.testing.assert_array_equal(table(tmp_path / "o.h5", "events")["label"], label[1::2])


def test_an_event_of_a_later_part_can_be_drawn(tmp_path, basis_file):
    parts = [toy.write(tmp_path / name, toy.events(toy.anywhere(30))) for name in ("a.h5", "b.h5")]
    psatool("locate", *parts, "--basis", basis_file, "-o", "o.h5", cwd=tmp_path)
    psatool("evaluate", "o.h5", "--plots", "p", "--event", 40, cwd=tmp_path)
    assert (tmp_path / "p/event-40.png").exists()


def test_other_records_are_counted_or_passed_through_in_time_order(folder, counts):
    others = [struct.pack("<iiq", 5 + k % 2, k, TICKS[k] + 9) + bytes(range(k)) for k in range(N)]
    mixed = [each for pair in zip(others[::-1], records_of(counts), strict=True) for each in pair]
    (folder / "mixed").write_bytes(b"".join(mixed))
    plain, beside = located(folder, "mixed")
    assert beside["accounts"]["other_records"] == {"left_out": {"5": N // 2, "6": N // 2}}
    assert beside["accounts"]["bytes"]["other_records"] == sum(map(len, others))
    found = [record for *_, record in headers(located(folder, "mixed", pass_through=True)[0])]
    assert found[1::2] == others and b"".join(found[::2]) == plain


def test_a_restarted_clock_keeps_its_parts_apart(folder, counts):
    ticks = np.r_[TICKS[: N // 2], TICKS[: N // 2] + 20]
    (folder / "reset").write_bytes(b"".join(records_of(counts, ticks)))
    data, beside = located(folder, "reset")
    assert [time for _, time, _ in headers(data)] == ticks.tolist()
    assert [f["restarts"] for f in beside["findings"] if f["kind"] == "timestamps"] == [[N // 2]]


@pytest.mark.parametrize("case", ["shuffled", "wild", "swapped", "by crystal"])
def test_other_disorder_is_no_restart(case):
    times, crystals = 1000 * np.arange(1, 401), np.arange(400) % 4
    rows = {
        "shuffled": np.random.default_rng(0).permutation(400),
        "swapped": np.r_[:300, 330:360, 300:330, 360:400],
        "by crystal": np.argsort(crystals, kind="stable"),
    }.get(case, np.arange(400))
    times[200] += 10**12 * (case == "wild")
    timeline.number_epochs(timeline.new_clocks(4), crystals[rows], times[rows], epochs := times * 1)
    assert not epochs.any()


def test_repeated_rows_of_a_file_get_a_status(tmp_path, basis):
    rows = np.r_[:40, 30:60]
    run = toy.write(tmp_path / "e.h5", toy.events(toy.anywhere(60))[rows], timestamp=100 + rows)
    with pytest.warns(UserWarning, match="10 events came a second time"):
        status = locate_run(run, basis).events["status"]
    assert np.flatnonzero(status == Status.DUPLICATE).tolist() == list(range(40, 50))


@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize("dead_core", [False, True])
def test_events_that_only_share_a_timestamp_are_no_repeats(tmp_path, dtype, dead_core):
    waveforms = np.random.default_rng(0).normal(0, 6, (2000, 37, 40)).round().astype(dtype)
    waveforms[:, -1] *= not dead_core
    rows = np.r_[:2000, 5, 1990]
    run = toy.write(tmp_path / "e.h5", waveforms[rows], timestamp=np.full(len(rows), 100))
    with open_source(run) as source:
        blocks = followed((pending() for pending in source.blocks(301)), source)
        repeated = np.concatenate([block.columns[IS_REPEAT] for block in blocks])
    assert np.flatnonzero(repeated).tolist() == [2000, 2001]


def test_the_digitisers_energy_is_used_only_where_it_is_sound(folder, counts):
    kev = np.where(np.arange(N) % 10 == 3, 9000, np.where(np.arange(N) % 10 == 5, 1008, 1000))
    records = np.array([np.frombuffer(each, "u1") for each in records_of(counts, kev=kev)])
    records[5::10, 16 + 9 * (32 + 180) + 18] |= 0x80  # the core's pile-up flag
    (folder / "flagged").write_bytes(records.tobytes())
    events = locate_run(open_run(folder / "flagged", folder / "array.toml")).events
    assert np.flatnonzero(events["pile_up_flags"]).tolist() == list(range(5, N, 10))
    assert np.abs(events["total_energy"] - 1000).max() < 6
    start_ns = events["time_ns"] - 10 * TICKS - events["shift_ns"]
    np.testing.assert_allclose(start_ns, 100, atol=10)
    cores = np.frombuffer(located(folder, "run.dat")[0], "<i4").reshape(N, -1)[:, 8:12]
    assert (cores == 1000 / GAIN).all()


def test_a_few_lost_events_need_no_attention_but_many_are_a_lost_run(folder, counts):
    def with_incomplete(every):
        records = records_of(counts)
        records[::every] = [
            lab.record(2, each[16 : 16 + 212 * (20 + k % 9)])
            for k, each in enumerate(records[::every])
        ]
        (folder / "short").write_bytes(b"".join(records))

    with_incomplete(N)
    assert "incomplete" in psatool("check", "short", *LOCATE[1:3], cwd=folder).stderr
    with_incomplete(3)
    psatool(*LOCATE[:3], "short", "-o", "o.h5", cwd=folder)
    with h5py.File(folder / "o.h5") as file:
        findings, accounts = (json.loads(file.attrs[name]) for name in ("findings", "accounts"))
    assert "lost-run" in [finding["kind"] for finding in findings]
    assert accounts["events"] == {
        "read": N,
        "located": 80,
        "flagged": 0,
        "skipped": {"incomplete": 40},
    }


def test_slips_in_the_array_file_are_reported(folder):
    blocks = (f"7 {k}\n1 0 0 0\n0 1 0 0\n0 0 1 18.5\n0 0 0 1\n" for k in range(4))
    (folder / "crmat").write_text("".join(blocks))
    text = (folder / "array.toml").read_text()
    (folder / "array.toml").write_text(f'frames = "crmat"\n{text}\n[crystal.92]\ndetmap = "map"')
    assert {f["kind"] for f in located(folder, "run.dat")[1]["findings"]} == {
        "crystal-id",
        "frame-unit",
    }


def test_simulate_refuses_what_no_disk_holds(tmp_path):
    arguments = [
        "simulate",
        "--crystal",
        "greta-a",
        "-n",
        10**9,
        "--samples",
        10**4,
        "-o",
        "big.h5",
    ]
    assert "GB are free" in refusal(*arguments, cwd=tmp_path)


def test_untimed_records_stay_in_place_and_old_mode2_is_left_out(folder, counts):
    plain, ticks = located(folder, "run.dat")[0], np.where(np.arange(N) % 10 == 4, 0, TICKS)
    others = [lab.record(5, bytes([k])) + lab.record(6, b"") for k in range(N)]
    mixed = b"".join(map(bytes.__add__, records_of(counts, ticks), others))
    (folder / "mixed").write_bytes(plain[:480] + mixed + plain[480:])
    data, beside = located(folder, "mixed", pass_through=True)
    assert [(kind, time) for kind, time, _ in headers(data)] == [
        pair for tick in ticks for pair in ((1, tick), (5, 0), (6, 0))
    ]
    assert b"".join(record for kind, _, record in headers(data) if kind != 1) == b"".join(others)
    fates = {"passed_through": {"5": N, "6": N}, "left_out": {"1": N}}
    assert beside["accounts"]["other_records"] == fates
    assert [f["count"] for f in beside["findings"] if f["kind"] == "timestamps"] == [N // 10]
    with pytest.warns(UserWarning, match="timestamp is 0 in 12 events"):
        events = locate_run(open_run(folder / "mixed", folder / "array.toml")).events
    assert np.isnan(events["time_ns"]).tolist() == (ticks == 0).tolist()


def test_other_records_take_bounded_memory(folder, counts):
    def peak_bytes(megabytes):
        with open(folder / "mixed", "wb") as file:
            for k, event in enumerate(records_of(counts)):
                copies = megabytes // 2 * (k in (0, 60))  # before the first trace, and later
                file.writelines([lab.record(5, bytes(1 << 20))] * copies + [event])
        job = Job(
            "locate", Options(), array=folder / "array.toml", format="mode2", pass_through=True
        )
        tracemalloc.start()
        job.run(folder / "mixed", folder / "out")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (folder / "out").stat().st_size == 480 * N + megabytes * (16 + (1 << 20))
        return peak

    peak_bytes(0)
    assert peak_bytes(600) - peak_bytes(200) < 80e6


@pytest.mark.parametrize("format", ["mode2", "greta", "root"])
@pytest.mark.parametrize("stream", ["mode 3", "GRETA"])
def test_timestamp_plus_t0_is_the_pulses_start(folder, counts, greta, format, stream):
    """Coincident pulses in two crystals, whose traces begin 40 ticks apart."""
    truth = simulated(greta, events=N, energies_kev=(1000,), shift_ns=200, samples=90)[1]
    first_samples = 10**9 + 5000 * (np.arange(N) // 2) + 40 * (np.arange(N) % 2)
    records = records_of(counts, first_samples)
    if stream == "GRETA":  # its trigger comes 30 ticks after the first sample
        given = zip(counts, CRYSTALS, first_samples, np.arange(N) // 2, strict=True)
        messages = [lab.greta_message(*each, 1000) for each in given]
        triggers = [struct.pack(">q", tick + 30) for tick in first_samples]
        records = [m[:8] + trigger + m[16:] for m, trigger in zip(messages, triggers, strict=True)]
    (folder / "timed").write_bytes(b"".join(records))
    data = located(folder, "timed", format=format)[0]
    if format == "mode2":
        starts = [sum(struct.unpack_from("<48xq8xf", each)) for *_, each in headers(data)]
    elif format == "greta":
        starts = []
        while data:
            starts.append(sum(struct.unpack_from("<40xq208xf", data)))
            data = data[24 + int.from_bytes(data[4:6]) :]
    else:
        with uproot.open({folder / "out": "TreeMaster"}) as tree:
            tree = tree.arrays(library="np")
        starts = np.concatenate(tree["coreTS"]) + np.concatenate(tree["coreT0"]) - 39.5
        of_hits = np.repeat(tree["TSHit"], tree["nbHits"]) + np.concatenate(tree["hitT"])
        np.testing.assert_allclose(
            of_hits, starts.repeat(np.concatenate(tree["nbHitsperCry"])), 0, 1e-4
        )
        assert (tree["nbCores"] == 2).all() and not sum(map(len, tree["trackE"]))
    np.testing.assert_allclose(starts - first_samples, 10 + truth["shift_ns"] / 10, atol=0.5)


def test_a_zero_timestamp_spoils_no_other_time_in_its_root_entry(folder, counts):
    ticks = np.where(np.arange(N) % 10 < 1, 0, 10**12 + TICKS[np.arange(N) // 2])
    lab.agata_tree(folder / "t.root", counts, np.arange(N) % 2, ticks, np.full(N, 1000))
    located(folder, "t.root", format="root")
    with uproot.open({folder / "out": "TreeMaster"}) as tree:
        assert tree["TSHit"].array(library="np").min() > 10**12
        assert np.abs(np.concatenate(tree["hitT"].array(library="np")) - 30).max() < 10


def test_t0_does_not_depend_on_the_basiss_leading_samples(tmp_path, events_file, basis_file):
    points = toy.grid()
    save_basis(
        build_basis(toy.pulses(points)[:, :, 5:], points, 10, baseline_subtracted=True),
        tmp_path / "cut.h5",
    )
    starts = []
    for basis in (basis_file, tmp_path / "cut.h5"):
        Job("locate", Options(), basis=basis, format="mode2").run(events_file, tmp_path / "o.dat")
        starts.append(read_results(tmp_path / "o.dat").events["shift_ns"])
    np.testing.assert_allclose(*starts, atol=0.5)


def test_a_run_that_has_grown_moved_and_been_compressed_replaces_its_output(folder):
    data, command = (folder / "run.dat").read_bytes(), [*LOCATE, "--out-dir", "hits"]
    (folder / "r.dat").write_bytes(data[: len(data) // 2])
    psatool(*command, "r.dat", cwd=folder)
    (folder / "r.dat").write_bytes(data[:-9])
    (folder / "done").mkdir()
    (folder / "r.dat").rename(folder / "done/r.dat")
    psatool(*command, "done/r.dat", cwd=folder)
    (folder / "done/r.dat").unlink()
    (folder / "done/r.dat.gz").write_bytes(gzip.compress(data))
    psatool(*command, "done/r.dat.gz", cwd=folder)
    assert {path.name: path.stat().st_size for path in folder.glob("hits/*.dat")} == {
        "r.dat": 480 * N
    }


def test_every_command_takes_the_parts_of_a_run(folder):
    packed = np.frombuffer(gzip.compress((folder / "run.dat").read_bytes()), "u1")
    for k, part in enumerate(np.array_split(packed, 11), 1):
        (folder / f"r.gz.{k}").write_bytes(part)
    parts, array = sorted(path.name for path in folder.glob("r.gz.*")), LOCATE[1:3]
    assert json.loads(psatool("info", *parts, "--json", cwd=folder).stdout)["events"] == N
    checked = json.loads(psatool("check", *parts, *array, "--json", cwd=folder).stdout)
    assert [line["events"] for line in checked["crystals"]] == [N // 2] * 2
    job = LearningJob("calibrate", [folder / part for part in parts], array=folder / "array.toml")
    with planned_crystals(job, folder / "c") as (tasks, findings):
        assert [task.job.stored.rows for task in tasks] == [N // 2] * 2
    assert [finding.kind for finding in findings] == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_within_a_moment_count_as_one(folder, number):
    with started(folder, "run.dat", "--follow", "-o", "o.dat") as run:
        wait_for(lambda: list(folder.glob(".o.dat.*")))
        for _ in range(3):
            run.send_signal(number)
            time.sleep(0.02)
    assert run.returncode == {signal.SIGINT: -2, signal.SIGTERM: 143}[number]
    beside = json.loads((folder / "o.dat.json").read_text())
    assert beside["events"] == N and "unfinished" not in beside


def test_an_ignored_signal_stays_ignored_and_a_silent_pipe_can_be_stopped(folder):
    def ignore():
        signal.signal(signal.SIGINT, signal.SIG_IGN)

    options = {"stdin": subprocess.PIPE, "preexec_fn": ignore}
    with started(folder, "-", "--follow", "-o", "o.dat", **options) as run:
        run.stdin.write((folder / "run.dat").read_bytes())
        run.stdin.flush()
        run.send_signal(signal.SIGINT)
        wait_for(lambda: (folder / "o.dat").exists())
        run.terminate()
        assert run.wait(100) == 143
    assert (folder / "o.dat").stat().st_size == 480 * N


def test_non_blocking_pipes_and_a_closed_stderr(folder):
    (given, feed), (drain, taken) = os.pipe(), os.pipe()
    for descriptor in (given, taken):
        os.set_blocking(descriptor, False)
    others = lab.record(5, bytes(3 << 20))  # more than the pipe holds
    options = {"stdin": given, "stdout": taken, "preexec_fn": lambda: os.close(2)}
    with started(folder, "-", "--pass-through", "-o", "-", **options) as run:
        os.close(given)
        os.close(taken)
        with open(feed, "wb") as file:
            file.write((folder / "run.dat").read_bytes())
            file.flush()
            time.sleep(0.3)
            file.write(others)
        time.sleep(0.3)
        with open(drain, "rb") as file:
            data = file.read()
    assert run.returncode == 0 and len(data) == 480 * N + len(others) and data.endswith(others)


@pytest.mark.parametrize("output", ["o.h5", "o.mode2"])
def test_a_followed_run_names_its_files_and_fails_if_one_is_rewritten(folder, counts, output):
    records = records_of(counts)
    (folder / "r").write_bytes(b"".join(records[:40]))
    (folder / "r.1").write_bytes(b"".join(records[40:80]))
    command = [*COMMAND, *LOCATE[:3], "r", "--follow", "-o", output]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as run:
        wait_for(lambda: (folder / output).exists() and read_results(folder / output).size > 60)
        (folder / "r.1").write_bytes(b"".join(records[80:]))
        assert "r, r.1" in run.communicate(timeout=100)[1] and run.returncode == 1
    assert read_results(folder / output).events["timestamp"].tolist() == TICKS[:80].tolist()
    inputs = open_results(folder / output).provenance["inputs"]
    named = [(part["path"], part["bytes"]) for part in (inputs["events"], *inputs["later_parts"])]
    assert named == [(str(folder / name), 40 * len(records[0])) for name in ("r", "r.1")]
