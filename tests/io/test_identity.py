"""What was opened is what is read, and what the provenance names."""

import json
import os
import pickle
import shutil

import h5py
import laboratory as lab
import numpy as np
import pytest
import toy
from helpers import assert_same_tables

import psatool
from psatool import Options, PsaError
from psatool.io.files import read_ahead
from psatool.io.formats import open_source
from psatool.pipeline.configuration import array_for, basis_at
from psatool.pipeline.jobs import Job

N = 200


def write_run(path, seed, events=N):
    traces = np.random.default_rng(seed).integers(-99, 99, (events, 37, 20)).astype("i2")
    ticks = 1000 + 1000 * np.arange(events)
    if path.suffix == ".h5":
        toy.write(path, traces)
    elif path.suffix == ".root":
        lab.agata_tree(path, traces, 0 * ticks, ticks, 0 * ticks)
    else:
        path.write_bytes(lab.mode3_records(traces, 29, ticks).tobytes())
    return traces


def read_across(path, change):
    """Read a run's traces, and call `change` after its first block."""
    with open_source(path) as source:
        blocks = source.blocks(10)
        first = next(blocks)().waveforms
        change()
        return np.concatenate([first, *(block().waveforms for block in blocks)]), source.findings


@pytest.fixture(autouse=True)
def short_buffers(monkeypatch):
    monkeypatch.setattr(read_ahead, "BUFFER_BYTES", 50_000)


@pytest.mark.parametrize("suffix", [".h5", ".root", ".dat"])
@pytest.mark.parametrize("events", [N // 2, N, 2 * N])
def test_a_run_that_is_copied_over_is_an_error(tmp_path, suffix, events):
    write_run(path := tmp_path / f"run{suffix}", 0)
    write_run(other := tmp_path / f"other{suffix}", 1, events)
    with pytest.raises(PsaError, match=f"run{suffix}: it was replaced or changed"):
        read_across(path, lambda: shutil.copy(other, path))


@pytest.mark.parametrize("suffix", [".h5", ".root", ".dat"])
def test_a_run_whose_name_is_taken_over_is_read_to_its_end(tmp_path, suffix):
    traces = write_run(path := tmp_path / f"run{suffix}", 0)
    write_run(other := tmp_path / f"other{suffix}", 1)
    np.testing.assert_array_equal(read_across(path, lambda: os.replace(other, path))[0], traces)


@pytest.mark.parametrize("suffix", [".h5", ".root", ".dat"])
def test_a_later_part_that_is_replaced_before_its_turn_is_an_error(tmp_path, suffix):
    for k, path in enumerate(paths := [tmp_path / f"run_{k}{suffix}" for k in range(3)]):
        write_run(path, k)
    with pytest.raises(PsaError, match=f"run_1{suffix}: it was replaced or changed"):
        read_across(paths[:2], lambda: os.replace(paths[2], paths[1]))


def test_a_linked_file_is_checked_too(tmp_path):
    write_run(data := tmp_path / "data.h5", 0)
    write_run(other := tmp_path / "other.h5", 1)
    with h5py.File(tmp_path / "top.h5", "w") as file:
        file.attrs["sample_period_ns"] = 10
        file["waveforms"] = h5py.ExternalLink("data.h5", "waveforms")
    with pytest.raises(PsaError, match=r"data\.h5: it was replaced or changed"):
        read_across(tmp_path / "top.h5", lambda: shutil.copy(other, data))


def test_a_stream_that_grows_is_read_as_it_was_when_opened(tmp_path):
    traces = write_run(path := tmp_path / "run.dat", 0)
    with open(path, "ab", buffering=0) as file:
        read, findings = read_across(path, lambda: file.write(bytes(777)))
    np.testing.assert_array_equal(read, traces)
    assert [(finding.kind, finding.facts) for finding in findings] == [("unread", {"bytes": 777})]


@pytest.fixture(scope="module")
def moved_basis(tmp_path_factory):
    """The toy's basis, with every point 5 mm further along z."""
    points, path = toy.grid(), tmp_path_factory.mktemp("moved") / "moved.h5"
    signals = toy.pulses(points), points + np.array([0, 0, 5]), toy.PERIOD
    psatool.save_basis(psatool.build_basis(*signals, baseline_subtracted=True), path)
    return path


def test_no_cache_outlives_a_basis(tmp_path, events_file, basis_file, moved_basis):
    ids, z_mm = [], []
    for given in (basis_file, moved_basis, basis_file):
        path = shutil.copy(given, tmp_path / "basis.h5")
        Job("locate", Options(), basis=path).run(events_file, tmp_path / "o.h5")
        with h5py.File(tmp_path / "o.h5") as file:
            ids.append(json.loads(file.attrs["provenance"])["inputs"]["basis"]["id"])
            z_mm.append(file["hits/z_mm"][:].mean())
    assert ids[0] == ids[2] != ids[1] and np.diff(z_mm) == pytest.approx([5, -5], abs=0.1)


def test_a_loaded_basis_is_never_completed_from_another(tmp_path, basis, basis_file, moved_basis):
    events, path = toy.events(toy.anywhere(20)), tmp_path / "basis.h5"
    loaded = psatool.load_basis(shutil.copy(basis_file, path))
    shutil.copy(moved_basis, path)
    with pytest.raises(PsaError, match=r"basis\.h5: it was replaced or changed"):
        psatool.locate(events, loaded, 10)
    shutil.copy(basis_file, path)
    os.replace(shutil.copy(moved_basis, tmp_path / "new.h5"), path)  # which leaves the old whole
    assert_same_tables(
        psatool.locate(events, loaded, 10).hits, psatool.locate(events, basis, 10).hits
    )


def test_a_worker_refuses_a_basis_that_the_provenance_does_not_name(
    tmp_path, basis_file, moved_basis
):
    array = array_for(None, path := shutil.copy(basis_file, tmp_path / "basis.h5"), None)
    array.identity("basis", path)
    shutil.copy(moved_basis, path)
    with pytest.raises(PsaError, match=r"basis\.h5: it was replaced or changed"):
        basis_at(path, pickle.loads(pickle.dumps(array)))


@pytest.mark.parametrize("locking", [None, False, True, "best-effort"])
def test_a_file_that_this_process_has_open_is_read_as_it_now_is(tmp_path, locking):
    write_run(path := tmp_path / "run.h5", 0, 50)
    traces = write_run(tmp_path / "new.h5", 1)
    with h5py.File(path, locking=locking) as file:
        assert len(file["waveforms"]) == 50
        shutil.copy(tmp_path / "new.h5", path)
        np.testing.assert_array_equal(next(iter(psatool.open_run(path))).waveforms, traces)
