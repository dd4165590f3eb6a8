"""A run of several crystals: the same bytes however it is spread, and workers that fail."""

import gzip
import json
import os
import signal
import subprocess
import sys

import h5py
import laboratory as lab
import numpy as np
import psutil
import pytest
import uproot
from distributed import Client, LocalCluster
from helpers import (
    COMMAND,
    TWO_LOCAL_WORKERS,
    assert_same_tables,
    psatool,
    refusal,
    simulated,
    table,
    wait_for,
)

from psatool import Options, PsaError, load_basis, locate_run, open_run, read_results
from psatool.core.worker_process import WorkerProcess
from psatool.io.files.existing import inspect_output
from psatool.io.formats import open_source
from psatool.io.packets import PacketStream
from psatool.io.source import InputLayout
from psatool.pipeline import main_loop
from psatool.pipeline.chunks import Demultiplexer, chunks_by_crystal
from psatool.pipeline.crystals import planned_crystals
from psatool.pipeline.jobs import Job
from psatool.pipeline.learning import LearningJob
from psatool.pipeline.processor import CrystalProcessor
from psatool.pipeline.run_setup import RunSetup
from psatool.pipeline.runs import open_crystal

N, QUIET = 3000, 40
CRYSTALS = np.where(np.arange(N) % 500 == 3, QUIET, np.resize([29, 31, 29, 61, 29], N))
TICKS = 10**6 + 5000 * np.arange(N) - 35_000 * (CRYSTALS == 31)
MODE2 = ["--format", "mode2"]


@pytest.fixture(scope="module")
def counts(greta):
    """A channel of crystal 29 turns over in mid-run."""
    kev = simulated(greta, events=N, energies_kev=(600, 1300), shift_ns=200, samples=90)[0]
    kev[(CRYSTALS == 29) & (np.arange(N) > 1300), 8] *= -1
    return (2 * kev).round()


@pytest.fixture(scope="module")
def folder(tmp_path_factory, counts, greta_basis_file):
    folder = tmp_path_factory.mktemp("workers")
    (folder / "basis.h5").symlink_to(greta_basis_file)
    data = lab.mode3_records(counts, CRYSTALS, TICKS).tobytes()
    (folder / "run.dat").write_bytes(data)
    (folder / "run.gz").write_bytes(gzip.compress(data, 1))
    return folder


@pytest.fixture(scope="module")
def long_run(folder, counts):
    """Long enough for the command to start worker processes."""
    with open(folder / "long.dat", "wb") as file:
        for k in range(15):
            file.write(lab.mode3_records(counts, CRYSTALS, TICKS + k * 10**8))
    return folder / "long.dat"


@pytest.fixture
def short_chunks(monkeypatch):
    """Chunks of 320 events, and processes even for a short run."""
    monkeypatch.setattr("psatool.core.recording._MOST_BLOCK_ROWS", 320)
    monkeypatch.setattr("psatool.io.files.read_ahead.BUFFER_BYTES", 1 << 20)
    monkeypatch.setattr(main_loop, "_PROCESS_EVENTS", 0)


def run(folder, events, output, **job):
    return Job("locate", Options(), basis=folder / "basis.h5", **job).run(folder / events, output)


@pytest.mark.parametrize("format", ["hdf5", "mode2"])
def test_cores_and_memory_change_no_byte(folder, tmp_path, short_chunks, format):
    outputs = set()
    for threads, gather_mb in ((1, 448), (3, 1), (8, 2000)):
        settings = {"format": format, "threads": threads, "gather_mb": gather_mb}
        findings = run(folder, "run.gz", tmp_path / "out", **settings).findings
        assert (29, (8,)) in [(f.crystal, f.channels) for f in findings if f.mended]
        outputs.add((tmp_path / "out").read_bytes())
    assert len(outputs) == 1
    assert not any(
        "core.worker_process" in str(child.cmdline()) for child in psutil.Process().children()
    )


@pytest.mark.parametrize("format", ["mode2", "root"])
def test_a_file_is_sorted_whole_even_if_its_crystals_come_one_after_another(
    folder, counts, tmp_path, short_chunks, monkeypatch, format
):
    monkeypatch.setattr("psatool.io.tracking.WINDOW_ROWS", 100)
    rows = np.argsort(CRYSTALS, kind="stable")
    (tmp_path / "joined").write_bytes(lab.mode3_records(counts[rows], CRYSTALS[rows], TICKS[rows]))
    outcome = run(folder, tmp_path / "joined", tmp_path / "out", format=format, threads=1)
    assert timestamps_in(tmp_path / "out", format) == sorted(TICKS)
    assert "timestamps" not in {finding.kind for finding in outcome.findings}


def test_a_restored_crystal_goes_on_as_if_it_had_not_moved(folder, short_chunks):
    array = Job("locate", Options(), basis=folder / "basis.h5").read_array()
    with open_source(folder / "run.dat") as source:
        settings = RunSetup(source, array, Options()).settings()
        chunks = [
            chunk for chunk in chunks_by_crystal(source, lambda _: 200) if chunk.crystal_id == 29
        ]
    stayed, saved = CrystalProcessor(settings, chunks[0]), None
    for chunk in chunks:
        moved = CrystalProcessor(settings, chunk)
        if saved:
            moved.restore(saved)
        for found, wanted in zip(moved.process(chunk)[-1], stayed.process(chunk)[-1], strict=True):
            assert_same_tables(found, wanted)
        saved = moved.saved()
    assert moved.report == stayed.report and stayed.report.findings and len(saved) < 1e6


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("lengths", [(80, 90), (90, 80)])
def test_a_neighbours_trace_length_changes_nothing(
    folder, counts, tmp_path, monkeypatch, lengths, pack
):
    monkeypatch.setattr("psatool.core.recording._BLOCK_BYTES", 2_300_000)  # 384 or 320 events
    monkeypatch.setattr("psatool.io.files.read_ahead.BUFFER_BYTES", 1 << 20)
    traces, ticks = counts[CRYSTALS == 29][500:1300], 1000 * np.arange(1, 801)
    first = lab.mode3_records(counts[:200, :, : lengths[0]], 4, ticks[:200]).tobytes()
    second = lab.mode3_records(traces[:, :, : lengths[1]], 8, ticks + 10**6).tobytes()
    for name, data in (("both", first + second), ("alone", second)):
        (tmp_path / name).write_bytes(pack(data))
        run(folder, tmp_path / name, tmp_path / f"{name}.h5")
    among = read_results(tmp_path / "both.h5").select(np.arange(200, 1000))
    for found, wanted in zip(among, read_results(tmp_path / "alone.h5"), strict=True):
        assert_same_tables(found, wanted)
    if lengths[0] < lengths[1]:
        Job("convert", Options()).run(tmp_path / "both", tmp_path / "whole.h5")
        np.testing.assert_array_equal(table(tmp_path / "whole.h5", "/")["waveforms"][200:], traces)
        array = Job("locate", Options()).read_array()
        with open_crystal([tmp_path / "both"], InputLayout(), array, 8) as source:
            assert source.recording.samples == 90


def test_workers_read_standard_input_and_run_no_script_of_the_users(folder, long_run, tmp_path):
    (tmp_path / "signal.py").write_text("raise SystemExit(3)")
    words = ["locate", "/dev/stdin", "--basis", folder / "basis.h5", "--threads", "2", "-o", "o.h5"]
    with open(long_run, "rb") as file:
        command = [sys.executable, "-P", "-m", "psatool", *words]
        subprocess.run(command, stdin=file, cwd=tmp_path, check=True)
    assert len(table(tmp_path / "o.h5", "events")["status"]) == 15 * N


def test_a_crystal_gives_the_same_alone_as_among_others(folder, tmp_path, short_chunks):
    run(folder, "run.dat", tmp_path / "all.h5", threads=2)
    whole = read_results(tmp_path / "all.h5")
    for crystal in (29, QUIET):
        run(folder, "run.gz", tmp_path / "one.h5", crystal_id=crystal, threads=3)
        expected = whole.select(np.flatnonzero(crystal == CRYSTALS))
        for found, wanted in zip(read_results(tmp_path / "one.h5"), expected, strict=True):
            assert_same_tables(found, wanted)


@pytest.mark.parametrize("is_awaited", [False, True])
def test_a_quiet_crystal_holds_up_no_output_that_is_awaited(folder, monkeypatch, is_awaited):
    monkeypatch.setattr("psatool.core.recording._MOST_BLOCK_ROWS", 64)
    monkeypatch.setattr("psatool.io.files.read_ahead.BUFFER_BYTES", 1 << 20)
    monkeypatch.setattr(main_loop, "_PATIENCE", 2)  # so 2 x 4 x 64 rows
    array = Job("locate", Options(), basis=folder / "basis.h5").read_array()
    with open_source(folder / "run.dat") as source, main_loop.Scheduler(1) as scheduler:
        setup = RunSetup(source, array, Options("taylor2", corrections="off"))
        steps = list(main_loop.process_run(setup, scheduler, len, is_awaited=is_awaited))
    assert sorted(np.concatenate([step.parts[0][0] for step in steps])) == list(range(N))
    waiting = max(step.parts[0][0][-1] - step.rows_done for step in steps)
    assert waiting < 700 if is_awaited else waiting > N / 2


@pytest.mark.parametrize("layout", ["together", "by board", "greta"])
def test_events_are_read_again_from_their_addresses(tmp_path, counts, short_chunks, layout):
    traces, ticks = counts[:400].astype("i2"), TICKS[:400] + 10**5
    data = lab.mode3_records(traces, 29, np.sort(ticks)).tobytes()
    if layout == "by board":  # each board is read out in its turn, 50 events at a time
        boards = np.frombuffer(data, "u1").reshape(8, 50, -1)[:, :, 16:].reshape(8, 50, 4, -1)
        data = b"".join(lab.record(2, b.tobytes()) for part in boards for b in part.swapaxes(0, 1))
    if layout == "greta":
        data = b"".join(lab.greta_message(traces[k], 9, 10 + k, k, 0, k < 9) for k in range(400))
    parts = [tmp_path / name for name in "abcd"]
    for path, part in zip(
        parts, (data[:70_001], b"", data[70_001:70_100], data[70_100:]), strict=True
    ):
        path.write_bytes(part)
    with open_source(parts) as source:
        queues = Demultiplexer(source, lambda _: 150)
        pending = [queues.collect(queue) for queue in queues.queues()]
    assert queues.has_addresses
    np.testing.assert_array_equal(np.concatenate([each().waveforms for each in pending]), traces)
    for changed in (data[70_100:-5000], data[70_101:] + b"\0"):
        parts[-1].write_bytes(changed)
        with pytest.raises(PsaError, match="changed while it was in use"):
            pending[-1]()


def workers_of(command):
    return [
        child for child in psutil.Process(command.pid).children() if child.cpu_times().user > 0.3
    ]


def test_a_worker_that_dies_is_named_and_none_outlives_the_command(folder, long_run, tmp_path):
    words = [*COMMAND, "locate", long_run, "--basis", folder / "basis.h5", "--threads", "2", "-q"]
    with subprocess.Popen([*words, "-o", tmp_path / "o.h5"], stderr=subprocess.PIPE) as command:
        wait_for(lambda: len(workers_of(command)) == 2)
        (victim, other) = workers_of(command)
        victim.kill()
        (line,) = command.communicate(timeout=100)[1].decode().splitlines()
    assert command.returncode == 1 and not list(tmp_path.iterdir()) and not other.is_running()
    assert "the worker for crystal " in line and f"process {victim.pid}" in line
    for number in (signal.SIGKILL, signal.SIGINT):
        with subprocess.Popen([*words, "-o", tmp_path / "o.h5"]) as command:
            workers = wait_for(lambda: workers_of(command))
            command.send_signal(number)
        left = psutil.wait_procs(workers, timeout=5)[1]
        assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in left)


def starter(workers):
    return lambda size: workers.submit(lambda: np.ones(size, "u1").sum())


def test_a_worker_that_runs_out_of_memory_is_named():
    worker = WorkerProcess(starter, 1, lambda: "the test's worker")
    try:
        assert worker.submit(lambda: (5,)).result(100) == 5
        with pytest.raises(PsaError, match=r"the test's worker \(process \d+\) ran out of memory"):
            worker.submit(lambda: (2**60,)).result(100)
    finally:
        worker.close()


def test_a_plain_script_and_a_loaded_basis_work_with_processes(folder, long_run, tmp_path):
    (tmp_path / "script.py").write_text(
        "import sys, psatool\n"
        "print('started')\n"
        "basis = psatool.load_basis(sys.argv[2])\n"
        "events, hits = psatool.locate_run(sys.argv[1], basis, threads=2)\n"
        "hits['x_mm'].tofile('x')\n"
    )
    words = [sys.executable, "script.py", long_run, folder / "basis.h5"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout == "started\n"
    with pytest.warns(UserWarning):
        expected = locate_run(open_run(long_run), load_basis(folder / "basis.h5"), threads=1)
    np.testing.assert_array_equal(np.fromfile(tmp_path / "x", "f4"), expected.hits["x_mm"])


def test_one_run_on_a_cluster_that_loses_a_worker_gives_the_same_bytes(folder, long_run, tmp_path):
    words = ["locate", long_run.name, "--basis", "basis.h5", *MODE2, "-o"]
    psatool(*words, tmp_path / "alone", cwd=folder)

    def chunks_done(dask_worker):
        kept = (value for value in dask_worker.data.values() if hasattr(value, "after"))
        return max((number for value in kept for number in value.after), default=0)

    def busy_worker():
        return next((name for name, count in client.run(chunks_done).items() if count > 1), None)

    with LocalCluster(**TWO_LOCAL_WORKERS) as cluster, Client(cluster) as client:
        spread = [*COMMAND, *words, tmp_path / "spread", "--scheduler", cluster.scheduler_address]
        with subprocess.Popen(spread, cwd=folder) as command:
            os.kill(
                client.run(os.getpid, workers=[wait_for(busy_worker)]).popitem()[1], signal.SIGKILL
            )
            assert command.poll() is None
        wait_for(lambda: not any(client.has_what().values()))
        options = ["--reference", "mean", "-o", tmp_path / "x.h5", "--scheduler", spread[-1]]
        assert "needs their bases" in refusal("correct", folder / "run.dat", *options)
    assert command.returncode == 0
    assert (tmp_path / "spread").read_bytes() == (tmp_path / "alone").read_bytes()
    sidecars = [json.loads((tmp_path / f"{name}.json").read_text()) for name in ("alone", "spread")]
    assert sidecars[0]["findings"] == sidecars[1]["findings"] != []


@pytest.mark.parametrize("name", ["run.dat", "run.gz"])
def test_learning_every_crystal_reads_the_stream_once(folder, tmp_path, monkeypatch, name):
    indexed, passes = PacketStream._indexed, []
    monkeypatch.setattr(PacketStream, "_indexed", lambda *a: passes.append(1) or indexed(*a))
    (tmp_path / ".chunks-0.lock").write_text("{}")  # as a killed command leaves them
    (tmp_path / ".chunks-0.12345678.partial").touch()
    job = LearningJob("calibrate", [folder / name], basis=folder / "basis.h5")
    with planned_crystals(job, tmp_path) as (tasks, _):
        assert [task.job.crystal_id for task in tasks] == [29, 31, QUIET, 61]
        assert tasks[3].perform().status == "done"
    assert len(passes) == 1
    assert sorted(os.listdir(tmp_path)) == ["calibration-61.h5"]
    options = ["--basis", folder / "basis.h5", "--crystal-id", 61, "-o", tmp_path / "alone.h5"]
    psatool("calibrate", folder / name, *options)
    with h5py.File(tmp_path / "alone.h5") as alone, h5py.File(tasks[3].output) as among:
        assert alone.attrs["id"] == among.attrs["id"]


def timestamps_in(path, format):
    if not path.exists():
        return []
    if format == "root":
        with uproot.open(path) as file:
            return [t for entry in file["TreeMaster/coreTS"].array().tolist() for t in entry]
    return read_results(path)[0]["timestamp"].tolist()


@pytest.mark.parametrize("format", ["hdf5", "mode2", "root"])
def test_a_followed_run_can_be_read_meanwhile_and_survives_a_crash(
    folder, counts, tmp_path, format
):
    ticks, output = 1000 * np.arange(1, 301), tmp_path / "out"
    records = lab.mode3_records(counts[:300], CRYSTALS[:300], ticks)
    words = ["locate", "live", "--basis", folder / "basis.h5", "--format", format, "-o", output]
    with (
        open(tmp_path / "live", "wb", buffering=0) as file,
        subprocess.Popen([*COMMAND, *words, "--follow"], cwd=tmp_path) as command,
    ):
        try:
            for stop in (100, 200, 300):
                file.write(records[stop - 100 : stop])
                wanted = ticks[:stop].tolist()
                wait_for(lambda: timestamps_in(output, format) == wanted)  # noqa: B023
                if format == "hdf5" and stop == 100:
                    reader = h5py.File(output)
        finally:
            command.kill()
    assert timestamps_in(output, format) == wanted and not inspect_output(output).whole
    if format == "hdf5":  # what a reader has open is left as it was
        assert reader["events/timestamp"][()].tolist() == ticks[:100].tolist()
        reader.close()
    if format == "mode2":
        output.write_bytes(output.read_bytes()[:-100])
        assert timestamps_in(output, format) == wanted[:-1]
    psatool(*words, "--follow", "--idle-seconds", 0.1, "--overwrite", cwd=tmp_path)
    assert timestamps_in(output, format) == ticks.tolist() and inspect_output(output).whole
    assert not list(tmp_path.glob(".*"))
