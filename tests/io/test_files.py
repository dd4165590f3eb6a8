"""Schemas, links, locks, and the interfaces of sources and sinks."""

import json
import os
import shutil
import struct

import h5py
import numpy as np
import pytest
import toy
from helpers import assert_same_tables, table

import psatool
from psatool import Options, PsaError
from psatool.core.recording import Recording
from psatool.io import formats
from psatool.io.files.atomic import atomic_path, check_destination
from psatool.io.hdf5 import schemas
from psatool.io.hdf5.links import identify
from psatool.io.hdf5.reading import reading
from psatool.io.hdf5.records import StoredArrays, save_arrays
from psatool.pipeline.jobs import Job

STREAM = """
import numpy as np
from psatool.core.recording import Recording
from psatool.io.source import TraceBlock, TraceSource

class Stream(TraceSource):
    title, recording = "a toy stream", Recording(13, 60, 10.0, True, 1.0)

    @classmethod
    def recognises(cls, path):
        return path.read_bytes()[:4] == b"TOYS"

    def __init__(self, file, layout):
        super().__init__(file.path)

    def blocks(self, rows, crystal=None):
        with open(self.path, "rb") as file:
            file.read(4)
            first = 0
            while len(events := np.fromfile(file, "f4", 7 * 13 * 60).reshape(-1, 13, 60)):
                row = first + np.arange(len(events))
                block = TraceBlock(first, events, {"crystal_id": 4 + row % 3, "timestamp": 9 + row})
                yield lambda block=block: block
                first += len(events)
"""


def test_a_new_format_is_one_file_and_may_be_a_stream(tmp_path, basis, basis_file, monkeypatch):
    exec(STREAM, toys := {})
    monkeypatch.setattr(formats, "FILES", [*formats.FILES, toys["Stream"]])
    events, run = toy.events(toy.anywhere(30), 3.0), tmp_path / "run.h5"
    run.write_bytes(b"TOYS" + events.tobytes())
    Job("locate", Options(), basis=basis_file).run(run, tmp_path / "hits.h5")
    Job("locate", Options(), basis=basis_file, format="mode2").run(run, tmp_path / "hits.dat")
    Job("correct", Options(), basis=basis_file).run(run, tmp_path / "moved.h5")

    expected = psatool.locate(events, basis, 10, baseline_subtracted=True)
    assert_same_tables(table(tmp_path / "hits.h5", "hits"), expected.hits)
    assert table(tmp_path / "hits.h5", "events")["timestamp"].tolist() == list(range(9, 39))
    assert struct.unpack_from("<qIi", (tmp_path / "hits.dat").read_bytes(), 488)[::2] == (10, 5)
    with formats.open_source(tmp_path / "moved.h5") as moved:
        assert moved.rows == 30 and moved.recording == Recording(13, 60, 10.0, True, 1.0)


def test_an_older_version_is_migrated(tmp_path, monkeypatch):
    old = schemas.Schema("fields", 1, {"a/cm": "f8 n"})
    monkeypatch.setitem(schemas.SCHEMAS, "fields", old)
    save_arrays(tmp_path / "f.h5", "fields", {"a/cm": [1, 2]}, {})
    steps = {1: lambda arrays: arrays | {"a/mm": 10 * arrays["a/cm"]}}
    new = schemas.Schema("fields", 2, {"a/cm": "f8 n", "a/mm": "f4 n"}, steps)
    monkeypatch.setitem(schemas.SCHEMAS, "fields", new)
    assert StoredArrays(tmp_path / "f.h5", "fields").read("a")["a/mm"].tolist() == [10, 20]
    save_arrays(tmp_path / "f.h5", "fields", {"a/cm": [1], "a/mm": [10]}, {})
    monkeypatch.setitem(schemas.SCHEMAS, "fields", old)
    with pytest.raises(PsaError, match="format_version 2 is newer"):
        StoredArrays(tmp_path / "f.h5", "fields")


@pytest.mark.parametrize("axis", ["components", "lanes"])
def test_a_basis_of_other_sizes_than_the_kernels_is_refused(tmp_path, basis_file, axis):
    stored, forms = StoredArrays(basis_file, "basis"), schemas.SCHEMAS["basis"].arrays
    arrays = stored.read("layout") | stored.read("grid") | stored.read("signals")
    for path, values in stored.read("fit").items():
        halved = (slice(8 if name == axis else None) for name in forms[path].split()[1:])
        arrays[path] = values[tuple(halved)]
    save_arrays(tmp_path / "other.h5", "basis", arrays, {})
    with pytest.raises(PsaError, match=rf"other\.h5.* has 8 along its axis '{axis}'"):
        psatool.locate(toy.events(toy.anywhere(1)), psatool.load_basis(tmp_path / "other.h5"), 10)


@pytest.mark.parametrize("version", [7, "2.1.0", [1, 4]])
def test_another_programs_format_version_is_its_own(tmp_path, version):
    path = toy.write(tmp_path / "e.h5", np.zeros((2, 20)), {"format_version": version})
    with formats.open_source(path) as source:
        assert source.rows == 2


def link(path, name, target, virtual=False):
    with h5py.File(path, "w") as file:
        if virtual:
            layout = h5py.VirtualLayout((2, 20), "f8")
            layout[:] = h5py.VirtualSource(*target, layout.shape)
            file.create_virtual_dataset(name, layout)
        else:
            file[name] = h5py.ExternalLink(*target)
    return path


@pytest.mark.parametrize("virtual", [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize("name", ["waveforms", "run/traces"])
@pytest.mark.parametrize("prefixed", [False, True])
def test_no_file_that_the_input_reaches_is_overwritten(
    tmp_path, monkeypatch, virtual, name, prefixed
):
    folder = tmp_path / "far" if prefixed else tmp_path
    folder.mkdir(exist_ok=True)
    monkeypatch.setenv("HDF5_VDS_PREFIX" if virtual[1] else "HDF5_EXT_PREFIX", str(folder))
    data = toy.write(folder / "data.h5", np.ones((2, 20)))
    middle = link(tmp_path / "middle.h5", "deep/in/here", ("data.h5", "waveforms"), virtual[1])
    top = link(tmp_path / "top.h5", name, ("middle.h5", "deep/in/here"), virtual[0])
    for reached in (middle, data):
        with pytest.raises(PsaError, match="also an input"):
            check_destination(reached, [top], overwrite=True)
    before = identify(top).record()
    os.utime(data, (5, 5))
    assert identify(top).record() != before
    check_destination(shutil.copy(data, tmp_path / "copy.h5"), [top], overwrite=True)


def test_links_in_a_circle_end(tmp_path):
    link(tmp_path / "a.h5", "x", ("b.h5", "x"))
    assert len(identify(link(tmp_path / "b.h5", "x", ("a.h5", "x"))).linked) == 1


@pytest.mark.parametrize("plant", [os.symlink, os.link])
def test_a_lock_is_never_followed(tmp_path, plant):
    private = tmp_path / "private"
    private.write_text("mine")
    private.chmod(0o600)
    plant(private, tmp_path / ".out.lock")
    with pytest.raises(PsaError, match="lock is a link"), atomic_path(tmp_path / "out"):
        pass
    assert private.read_text() == "mine" and private.stat().st_mode & 0o777 == 0o600


def test_a_programming_error_is_not_called_a_bad_file(events_file):
    with h5py.File(events_file) as file:
        with pytest.raises(PsaError, match="damaged"), reading(events_file):
            file["absent"]
        with pytest.raises(KeyError), reading(events_file):
            {}["absent"]
        with pytest.raises(TypeError), reading(events_file):
            json.loads(file["waveforms"].shape)
