"""The main loop's promises: one pass, chunks that own their samples, the same on any threads."""

import bz2
import gzip
import json
from contextlib import closing

import h5py
import laboratory as lab
import numpy as np
import pytest
import toy
from helpers import assert_same_tables, table

import psatool
from psatool import Options, PsaError
from psatool.core.columns import COLUMNS
from psatool.core.recording import Recording
from psatool.io.files.compressed import ByteStream
from psatool.io.files.parts import RunParts
from psatool.io.hdf5.source import TraceFile
from psatool.io.source import TraceBlock, TraceSource
from psatool.pipeline.chunks import Demultiplexer
from psatool.pipeline.jobs import Job


class Blocks(TraceSource):
    """Event k has the value k in every sample, and comes in blocks of the given sizes."""

    recording = Recording(2, 4, 10.0)

    def __init__(self, ids, sizes):
        super().__init__(None)
        self.ids, self.sizes, self.has_crystals = ids, sizes, len(set(ids)) > 1

    def blocks(self, rows, crystal=None):
        for rows in np.split(np.arange(len(self.ids)), np.cumsum(self.sizes)):
            waveforms = rows[:, None, None] * np.ones((2, 4))
            yield TraceBlock(int(rows[:1].sum()), waveforms, {"crystal_id": self.ids[rows]}).pending


@pytest.mark.parametrize("gather_mb", [0, 1])
@pytest.mark.parametrize("sizes", [[], [7] * 30, [0, 64, 0, 1]])
@pytest.mark.parametrize("crystals", [1, 5])
def test_a_chunk_is_its_crystals_next_events(crystals, sizes, gather_mb):
    ids = np.random.default_rng(0).integers(crystals, size=230)
    queues = Demultiplexer(Blocks(ids, sizes), lambda _: 16, gather_mb)
    chunks = [queues.collect(queue)() for queue in queues.queues()]
    for crystal in range(crystals):
        rows = np.flatnonzero(ids == crystal).tolist()
        found = [chunk.rows.tolist() for chunk in chunks if ids[chunk.rows[0]] == crystal]
        assert found == [rows[start : start + 16] for start in range(0, len(rows), 16)]
    for chunk in chunks:
        assert (chunk.waveforms == chunk.rows[:, None, None]).all()
        assert crystals == 1 or (ids[chunk.rows] == chunk.crystal_id).all()


@pytest.fixture
def faulty_run(tmp_path, monkeypatch):
    """Two crystals in short chunks. A channel of the second turns over half-way through."""
    monkeypatch.setattr("psatool.core.recording._MOST_BLOCK_ROWS", 256)
    events, ids = toy.events(toy.anywhere(3000), 3.0), np.resize([4, 5], 3000)
    events[1501::2, 6] *= -1
    return toy.write(tmp_path / "run.h5", events, crystal_id=ids)


def test_a_run_that_changes_is_read_once_and_any_threads_give_the_same(
    tmp_path, faulty_run, basis_file, monkeypatch
):
    read, rows_read = TraceFile.read, []

    def counting(self, rows, out=None):
        rows_read.extend(range(rows.start, rows.stop))
        return read(self, rows, out)

    monkeypatch.setattr(TraceFile, "read", counting)
    for threads in (1, 7):
        job = Job("locate", Options(), basis=basis_file, threads=threads)
        (finding,) = job.run(faulty_run, tmp_path / f"{threads}.h5").findings
        assert (finding.channels, finding.crystal, finding.mended) == ((6,), 5, True)
        assert sorted(rows_read) == list(range(3000))
        rows_read.clear()
    for name in ("events", "hits"):
        assert_same_tables(*(table(tmp_path / f"{threads}.h5", name) for threads in (1, 7)))
        assert set(table(tmp_path / "1.h5", name)) <= set(COLUMNS)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_parts_may_be_cut_anywhere_even_in_their_compression(tmp_path, pack):
    data = np.random.default_rng(0).bytes(1000)
    (tmp_path / "a").write_bytes(pack(data)[:333])
    (tmp_path / "b").write_bytes(pack(data)[333:])
    with closing(ByteStream(RunParts.of([tmp_path / "a", tmp_path / "b"]))) as stream:
        assert stream.fill(memoryview(out := bytearray(2000))) == 1000
    assert out[:1000] == data and stream.share_read == 1 and not (stream.cut or stream.damage)


def findings_of(path):
    with h5py.File(path) as file:
        return {finding["kind"]: finding for finding in json.loads(file.attrs["findings"])}


def test_a_crystal_id_that_contradicts_the_file_gets_a_warning(tmp_path, basis_file):
    run = toy.write(tmp_path / "e.h5", toy.events(toy.anywhere(30)), crystal_id=np.full(30, 7))
    for crystal, expected in ((7, []), (None, []), (5, ["crystal-id"]), (0, ["crystal-id"])):
        Job("locate", Options(), basis=basis_file, crystal_id=crystal).run(run, tmp_path / "o.h5")
        assert list(found := findings_of(tmp_path / "o.h5")) == expected
    assert "all of crystal 7, but were taken for crystal 0" in found["crystal-id"]["message"]


def test_the_basis_option_replaces_the_arrays_default_or_is_called_unused(tmp_path, basis_file):
    points = toy.grid()
    moved = psatool.build_basis(toy.pulses(points), points + 100, 10, baseline_subtracted=True)
    psatool.save_basis(moved, tmp_path / "moved.h5")
    run = toy.write(tmp_path / "e.h5", toy.events(toy.anywhere(30)), crystal_id=np.full(30, 7))
    for name, is_used in (("default", True), ("crystal.7", False)):
        (tmp_path / "a.toml").write_text(f'[{name}]\nbasis = "{basis_file}"')
        job = Job("locate", Options(), basis=tmp_path / "moved.h5", array=tmp_path / "a.toml")
        job.run(run, tmp_path / "o.h5")
        assert ((table(tmp_path / "o.h5", "hits")["x_mm"] > 90) == is_used).all()
        assert list(findings_of(tmp_path / "o.h5")) == ([] if is_used else ["unused-option"])


def test_total_energy_is_the_deposit_in_kev_and_the_digitisers_if_there_is_one(
    tmp_path, basis_file
):
    points, kev = toy.anywhere(200), np.linspace(300, 2000, 200)
    counts = toy.events(points, 3.0, 2 * kev)
    counts[::2] += toy.events(toy.anywhere(100, seed=5), 3.0, 800, noise=0)
    kev[::2] += 400
    job = Job("locate", Options(), basis=basis_file)
    job.run(toy.write(tmp_path / "a.h5", counts, {"kev_per_count": 0.5}), tmp_path / "o.h5")
    np.testing.assert_allclose(table(tmp_path / "o.h5", "events")["total_energy"], kev, atol=8)

    job.run(toy.write(tmp_path / "b.h5", counts, core_energy=kev), tmp_path / "o.h5")
    events, hits = psatool.read_results(tmp_path / "o.h5")
    good = events["status"] == 0
    assert good.mean() > 0.98
    np.testing.assert_allclose(events["total_energy"], kev, rtol=1e-6)
    np.testing.assert_allclose(
        np.bincount(hits["event"], hits["energy"])[good], kev[good], rtol=1e-5
    )


def test_a_stream_with_a_reference_for_each_event_is_counted_as_it_is_read(tmp_path):
    edge = np.r_[np.zeros(40), np.linspace(0, 900, 20), np.full(40, 900)]
    pulses = (edge + np.random.default_rng(0).normal(0, 2, (12, 37, 100))).round()
    stream = tmp_path / "run.dat"
    stream.write_bytes(lab.mode3_records(pulses, 29, 1000 * np.arange(12)).tobytes())
    for count in (11, 13):
        reference = toy.write(tmp_path / "r.h5", np.resize(pulses, (count, 37, 100)))
        with pytest.raises(PsaError, match=f"r.h5: there are {count} references for 12 events"):
            Job("correct", Options(), reference=reference).run(stream, tmp_path / "o.h5")
        assert not (tmp_path / "o.h5").exists()
    reference = toy.write(tmp_path / "r.h5", pulses)
    Job("correct", Options(), reference=reference).run(stream, tmp_path / "o.h5")
    assert np.abs(table(tmp_path / "o.h5", "events")["shift_ns"]).max() < 0.1


def test_an_empty_run_blames_no_crystal_for_a_missing_frame(tmp_path, basis_file):
    run = toy.write(tmp_path / "e.h5", toy.events(toy.anywhere(1))[:0], crystal_id=np.zeros(0, int))
    (tmp_path / "crmat").write_text("7 1\n1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n")
    (tmp_path / "a.toml").write_text(f'frames = "crmat"\n[default]\nbasis = "{basis_file}"')
    report = Job("locate", Options(), array=tmp_path / "a.toml").run(run, tmp_path / "o.h5")
    assert report.findings == [] and report.events == {}
