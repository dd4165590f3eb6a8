"""No command replaces or forgets another job's result, or a file that is not psatool's."""

import json
import os
import struct
import threading
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import h5py
import laboratory as lab
import numpy as np
import pytest
import toy
from helpers import psatool

from psatool import Options, PsaError
from psatool.io.files.claim import claim
from psatool.io.files.existing import inspect_output
from psatool.io.files.sidecar import sidecar
from psatool.pipeline import batch
from psatool.pipeline.crystals import planned_crystals, write_array
from psatool.pipeline.jobs import Job, Outcome, State
from psatool.pipeline.learning import LearningJob
from psatool.pipeline.output_names import Origin

FORMATS = ["hdf5", "mode2", "greta", "root"]


@pytest.fixture
def locate(tmp_path, basis_file):
    """A function that locates a run of crystals 0 and 3 into one folder, as --out-dir does."""
    waveforms, ids = toy.events(toy.anywhere(40), 3.0), np.resize([0, 3], 40)
    run = toy.write(tmp_path / "run.h5", waveforms, crystal_id=ids, timestamp=np.arange(40))
    (tmp_path / "out").mkdir()

    def locate(overwrite=False, **job):
        job = Job("locate", Options(), basis=basis_file, **job)
        return batch.plan(job, [run], tmp_path / "out", overwrite, False)[0].perform()

    return locate


def test_each_crystal_and_format_has_a_name_of_its_own(locate):
    jobs = [{"crystal_id": id, "format": name} for id in (None, 3, 0) for name in FORMATS[:3]]
    first = [locate(**job) for job in jobs]
    assert len({outcome.output for outcome in first if outcome.status == "done"}) == len(jobs)
    again = [locate(**job) for job in jobs]
    assert [(outcome.status, outcome.output) for outcome in again] == [
        ("skipped", outcome.output) for outcome in first
    ]


def test_a_name_that_another_job_is_writing_is_avoided(tmp_path, locate):
    other = json.dumps(Origin("mode2", str(tmp_path / "run.h5"), 0, 0))
    with claim(tmp_path / "out/run.dat", other), ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(locate, format="greta").result()
    assert outcome.status == "done" and Path(outcome.output).name == "run-greta.dat"


def laboratorys_file(name, path):
    """Bytes in the same format as psatool's output at `path`, and no longer."""
    if name == "mode2":
        return lab.record(1, struct.pack("<Ii456x", 0xABCD5678, 17)) * 40
    if name == "hdf5":  # small, and cut short
        with h5py.File(path, "w") as file:
            file["precious"] = np.arange(100)
        return path.read_bytes()[:-8]
    data = path.read_bytes()
    return data[:8] + data[8:][::-1]


@pytest.mark.parametrize("keep_sidecar", [True, False])
@pytest.mark.parametrize("name", FORMATS)
def test_a_laboratorys_file_under_an_outputs_name_is_kept(locate, name, keep_sidecar):
    path = Path(locate(format=name).output)
    before = path.stat()
    path.write_bytes(theirs := laboratorys_file(name, path))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    if not keep_sidecar:
        sidecar(path).unlink(missing_ok=True)
    outcome = locate(format=name)
    assert outcome.status == "failed" and "--overwrite" in outcome.reason
    assert path.read_bytes() == theirs
    assert locate(overwrite=True, format=name).output == str(path) and path.read_bytes() != theirs


@pytest.mark.parametrize("name", FORMATS[1:])
def test_an_output_cut_short_is_redone_but_one_added_to_is_kept(locate, name):
    path = Path(locate(format=name).output)
    for size in (1000, 100):
        os.truncate(path, size)
        assert locate(format=name).reason == "the output is damaged"
    path.write_bytes(path.read_bytes() * 2)
    assert locate(format=name).status == "failed"


def test_an_older_sidecar_vouches_only_for_an_unchanged_file(locate):
    path = Path(locate(format="mode2").output)
    content = json.loads(sidecar(path).read_text())
    del content["first_bytes"]
    sidecar(path).write_text(json.dumps(content))
    assert locate(format="mode2").reason == "up to date"
    path.write_bytes(laboratorys_file("mode2", path)[:4800])
    assert locate(format="mode2").status == "failed"


def test_another_programs_provenance_is_not_psatools(tmp_path):
    with h5py.File(tmp_path / "theirs.h5", "w") as file:
        file["events/energy"], file["hits/energy"] = [1], [1]
        file.attrs["provenance"] = '{"command": "locate"}'
    assert inspect_output(tmp_path / "theirs.h5").foreign


@pytest.fixture
def run(tmp_path):
    ids = np.repeat([0, 5], 700)
    return toy.write(tmp_path / "run.h5", toy.events(toy.anywhere(1400), 3.0), crystal_id=ids)


def listed(folder):
    """The files in `folder` that its array file names, by crystal."""
    crystals = tomllib.loads((folder / "array.toml").read_text())["crystal"]
    return {
        int(crystal): sorted(name for name in entry.values() if "/" not in name)
        for crystal, entry in crystals.items()
    }


def test_learning_and_calibrating_in_one_folder(tmp_path, run, basis_file):
    def command(name, *options):
        return psatool(name, run, *options, "--out-dir", "out", cwd=tmp_path).stderr

    out, nominal, learnt = tmp_path / "out", ["--basis", basis_file], ["--array", "out/array.toml"]
    command("learn", *nominal, "--crystal-id", 0)
    command("calibrate", *nominal, "--crystal-id", 5)
    assert listed(out) == {0: ["basis-0.h5"], 5: ["calibration-5.h5"]}
    both = {0: ["basis-0.h5", "calibration-0.h5"], 5: ["calibration-5.h5"]}
    for options in ([], ["--overwrite"]):
        command("calibrate", *learnt, "--crystal-id", 0, *options)
        assert listed(out) == both
    assert "1 skipped" in command("learn", *nominal, "--crystal-id", 0) and listed(out) == both
    assert "and not out/basis-0.h5" in command("calibrate", *nominal, "--crystal-id", 0)
    assert listed(out) == {0: ["calibration-0.h5"], 5: ["calibration-5.h5"]}


@pytest.fixture
def finish(tmp_path, run, basis_file):
    """A function that ends a `calibrate` of one crystal, with an empty file as its result."""
    job, folder = LearningJob("calibrate", [run], basis=basis_file), tmp_path / "out"
    folder.mkdir()

    def finish(crystal, status=State.DONE):
        with planned_crystals(replace(job, crystal_id=crystal), folder) as ((task,), _):
            task.output.touch()
        output = None if status == State.FAILED else str(task.output)
        write_array(job, [task], [Outcome(task.name, status, output)])
        return listed(folder)

    return finish


def test_a_failed_crystal_keeps_its_result_and_a_deleted_one_is_dropped(tmp_path, finish):
    finish(0)
    assert finish(0, State.FAILED) == {0: ["calibration-0.h5"]}
    (tmp_path / "out/calibration-0.h5").unlink()
    assert finish(5) == {0: [], 5: ["calibration-5.h5"]}


def test_two_commands_take_turns_at_the_array_file(tmp_path, finish):
    second = threading.Thread(target=finish, args=[5])
    with claim(tmp_path / "out/array.toml"):
        second.start()
        while second.is_alive() and not (tmp_path / "out/calibration-5.h5").exists():
            time.sleep(0.01)
        time.sleep(0.2)
        assert finish(0) == {0: ["calibration-0.h5"]}
    second.join()
    assert listed(tmp_path / "out") == {0: ["calibration-0.h5"], 5: ["calibration-5.h5"]}


def test_a_users_array_file_is_kept(tmp_path, finish):
    (tmp_path / "out/array.toml").write_text("[crystal.7]\n")
    with pytest.raises(PsaError, match="--overwrite"):
        finish(0)


def test_only_psatools_plots_are_replaced(tmp_path, run, basis_file):
    plots = tmp_path / "plots"
    job = LearningJob("learn", [run], basis=basis_file, crystal_id=0, plots=plots)
    with planned_crystals(job, tmp_path) as ((task,), _):
        for _ in range(2):
            assert task.perform().status == "done"
            task.output.unlink()
        (plots / "crystal-0/chi2.png").write_text("mine")
        assert "--overwrite" in task.perform().reason
