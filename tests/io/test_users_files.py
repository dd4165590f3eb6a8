"""NumPy's and ROOT's files, other files, references, and the choice of channels."""

import gzip
import json
import pickle
from contextlib import ExitStack

import awkward as ak
import bench_files as bench
import h5py
import laboratory as lab
import numpy as np
import pytest
import toy
import uproot
from helpers import assert_same_tables, psatool, refusal

from psatool import Options, PsaError, load_basis, open_run, read_results
from psatool.io.formats import open_source
from psatool.io.hdf5.tables import TableWriter
from psatool.io.hdf5.writing import create_hdf5
from psatool.io.own_columns import with_own_columns
from psatool.io.references import open_references
from psatool.io.signals import read_labelled, read_signals
from psatool.io.source import InputLayout, channel_list
from psatool.io.summary import summarise
from psatool.pipeline.jobs import Job

CUBE = bench.pulses(90).reshape(30, 3, 64)
FLAT = CUBE[:, 0]
IONS = np.resize(["p", "α", "12C"], 30)


def traces_of(path, dataset=None, period=2.0, **layout):
    with open_source(path, InputLayout(dataset, period, **layout)) as source:
        return np.concatenate([pending().waveforms for pending in source.blocks(7)])


@pytest.mark.parametrize("save", [np.save, np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<u2", ">i4", ">f8"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_numpy_files_in_any_storage(tmp_path, save, order, dtype, pack):
    with open(path := tmp_path / "run", "wb") as file:
        save(file, CUBE.astype(dtype, order))
    path.write_bytes(pack(path.read_bytes()))
    traces = traces_of(path)
    np.testing.assert_array_equal(traces, CUBE)
    assert traces.dtype.isnative and traces.flags.c_contiguous


def test_a_cut_npy_keeps_its_whole_rows_and_a_cut_npz_is_refused(tmp_path):
    for save, path in ((np.save, tmp_path / "a.npy"), (np.savez, tmp_path / "a.npz")):
        save(path, FLAT)
        path.write_bytes(path.read_bytes()[:-200])
    with open_source(tmp_path / "a.npy", InputLayout(None, 1.0)) as source:
        assert source.rows == 28 and source.findings[0].kind == "truncated"
    with pytest.raises(PsaError, match="damaged or incomplete"):
        traces_of(tmp_path / "a.npz")


def test_an_npz_gives_its_period_its_columns_and_its_labels(tmp_path):
    own = {"ion": IONS, "xy": np.c_[:30, 30:60], "status": np.arange(30) > 3, "other": np.ones(7)}
    np.savez_compressed(path := tmp_path / "a.npz", pulses=FLAT, sample_period_ns=4, **own)
    Job("convert", Options(), threads=1).run(path, tmp_path / "o.h5")
    with h5py.File(tmp_path / "o.h5") as file:
        assert file.attrs["sample_period_ns"] == 4 and "other" not in file["events"]
        assert file["events/ion"][1].decode() == "α" and file["events/xy"][2].tolist() == [2, 32]
    labels = read_labelled(path, InputLayout(), ["ion"], 1)["labels"]
    assert labels["ion"][1].decode() == "α"
    (chunk,) = open_run(path, max_events=5)
    assert_same_tables(chunk.columns, {name: own[name][:5] for name in ("xy", "status")})
    with open_source(path) as source:
        assert set(with_own_columns({"status": np.zeros(30)}, source)) == {
            "status",
            "input_status",
            "xy",
        }


def test_records_of_a_npy_are_traces_and_columns(tmp_path):
    records = np.zeros(30, [("channel", "i2"), ("data", ">u2", 64)])
    records["channel"], records["data"] = np.arange(30) % 3, FLAT
    np.save(tmp_path / "a.npy", records)
    np.testing.assert_array_equal(traces_of(tmp_path / "a.npy", channels=[1])[:, 0], FLAT[1::3])


def test_the_messages_say_what_to_give(tmp_path):
    np.savez(path := tmp_path / "a.npz", raw=CUBE, clean=FLAT, energy=np.ones(30))
    choice = r"choose with --dataset: raw \(30, 3, 64\), clean \(30, 64\)$"
    with pytest.raises(PsaError, match=choice):
        traces_of(path)
    assert "raw (30, 3, 64)" in summarise(path)["choice"]
    with pytest.raises(PsaError, match=r"no 'row'; name the traces with --dataset: raw"):
        traces_of(path, "row")
    with pytest.raises(PsaError, match="give --sample-period-ns"):
        traces_of(path, "raw", None)
    np.testing.assert_array_equal(traces_of(path, "clean")[:, 0], FLAT)


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    ragged = np.array([np.ones(9), np.ones(8)], object)
    np.save(tmp_path / "a.npy", ragged)
    np.savez(tmp_path / "a.npz", waveforms=FLAT[:2], notes=ragged)
    monkeypatch.delattr(pickle, "load")
    with pytest.raises(PsaError, match="holds Python objects"):
        traces_of(tmp_path / "a.npy")
    with open_source(tmp_path / "a.npz", InputLayout(None, 1.0)) as source:
        assert not source.carried and "notes is of type object" in source.notes[0]


@pytest.mark.parametrize("kind", ["mktree", "mkrntuple"])
@pytest.mark.parametrize(
    "traces", [FLAT, CUBE, ak.from_regular(FLAT)], ids=["1-d", "2-d", "vector"]
)
def test_any_branch_of_a_root_file(tmp_path, kind, traces):
    hits = ak.Array([[1.0] * (1 + k % 2) for k in range(30)])
    branches = {
        "wave": traces,
        "energy": np.arange(30.0),
        "ion": ak.Array(IONS.tolist()),
        "hits": hits,
    }
    with uproot.recreate(path := tmp_path / "a.root") as file:
        tree = getattr(file, kind)("run/events", {k: v[:12] for k, v in branches.items()})
        tree.extend({k: v[12:] for k, v in branches.items()})
        file.mktree("settings", {"gain": np.ones(30)})
    for dataset in (None, "run/events/wave", "wave", "run/events"):
        np.testing.assert_array_equal(
            traces_of(path, dataset), np.reshape(np.asarray(traces), (30, -1, 64))
        )
    Job("convert", Options(), InputLayout(None, 2.0), threads=1).run(path, tmp_path / "o.h5")
    with h5py.File(tmp_path / "o.h5") as file:
        assert file["events/ion"][1].decode() == "α" and file["events/energy"][29] == 29
        assert not {"hits", "gain"} & set(file["events"])
    with pytest.raises(PsaError, match="entries of run/events/hits differ in length"):
        traces_of(path, "hits")


def test_a_root_file_with_two_branches_of_traces_needs_a_choice(tmp_path):
    with uproot.recreate(path := tmp_path / "a.root") as file:
        file.mktree("t", {"a": FLAT, "b": FLAT + 1})
    with pytest.raises(PsaError, match=r"--dataset: t/a \(30, 64\), t/b"):
        traces_of(path)
    assert (traces_of(path, "t/b")[:, 0] == FLAT + 1).all()


@pytest.mark.parametrize(
    "write", [lambda p, t: np.savetxt(p, t, delimiter=","), lambda p, t: t.tofile(p)]
)
def test_the_python_that_an_unknown_file_gets_converts_it(tmp_path, monkeypatch, write):
    monkeypatch.chdir(tmp_path)
    write(path := tmp_path / "it's.dat", traces := bench.pulses(3, 1000))
    with pytest.raises(PsaError, match="not an HDF5 file") as error:
        traces_of(path)
    exec("import numpy" + str(error.value).partition("import numpy")[2])
    np.testing.assert_array_equal(traces_of(tmp_path / "traces.npz", None, None)[:, 0], traces)


def test_a_list_of_channels():
    assert channel_list("7, 0,3-5") == (7, 0, 3, 4, 5) and channel_list(np.r_[2, 1]) == (2, 1)
    for bad in ("", "1,", "5-3", "-1", "a", "1,0-2", [1.5], []):
        with pytest.raises(PsaError, match="channel"):
            channel_list(bad)


def test_channels_are_chosen_from_a_raw_stream_too(tmp_path):
    counts = np.random.default_rng(0).integers(-99, 99, (5, 37, 60))
    (path := tmp_path / "raw").write_bytes(
        lab.mode3_records(counts, 29, np.r_[1:6] * 999).tobytes()
    )
    np.testing.assert_array_equal(traces_of(path, channels=[36, 2]), traces_of(path)[:, [36, 2]])


def test_a_basis_is_read_from_an_npz_with_some_channels(tmp_path):
    segment, positions = np.arange(30) % 3, np.c_[:30, :30, :30]
    np.savez(path := tmp_path / "s.npz", signals=CUBE, position_mm=positions, segment=segment)
    signals = read_signals(path, InputLayout(None, 10.0, channels=[2, 1]), 1)
    np.testing.assert_array_equal(signals.waveforms, CUBE[segment > 0][:, [2, 1]])
    assert signals.segment[:2].tolist() == [1, 0] and signals.position_mm[2, 0] == 4


@pytest.mark.parametrize(
    "stored, numbers, expected",
    [
        (CUBE[:1], None, CUBE[:1, [2, 0]]),  # numbered as the events are
        (CUBE[:1], [7, 1, 3], CUBE[:1, [2, 1]]),
        (CUBE[:, :2], None, CUBE[:, :2]),  # made for the selection
        (CUBE[:1, :2], [1, 3], CUBE[:1, [1, 0]]),
        (CUBE[0, :2], None, CUBE[:1, :2]),  # one pulse, as (channels, samples)
        (FLAT[0], None, FLAT[None, :1]),
    ],
)
def test_a_reference_gets_the_events_channels(tmp_path, stored, numbers, expected):
    toy.write(tmp_path / "e.h5", CUBE, {"channel_numbers": "[1, 2, 3]"})
    np.savez(
        path := tmp_path / "r.npz",
        waveforms=stored,
        **{"channel_numbers": numbers} if numbers else {},
    )
    layout = InputLayout(channels=(3, 1))
    with open_source(tmp_path / "e.h5", layout) as events, ExitStack() as opened:
        references, record = open_references(path, None, events, layout, opened)
        np.testing.assert_array_equal(references.read(slice(0, references.rows)), expected)
        assert references.recording.sample_period_ns == toy.PERIOD and "period" in events.notes[0]
        assert references.recording.channels == expected.shape[1] and record["path"] == str(path)


def test_columns_with_several_values_are_copied_and_read_back(tmp_path, basis_file):
    events, xy = toy.events(toy.anywhere(9), 3.0), np.c_[:9, 9:18]
    path = toy.write(
        tmp_path / "e.h5", np.hstack([events[:, :1], events]), xy=xy, clean=events[:, 0]
    )
    layout = InputLayout(channels=range(1, 14))
    Job("locate", Options(), layout, basis_file, threads=1).run(path, tmp_path / "o.h5")
    found = read_results(tmp_path / "o.h5").events
    assert (found["xy"] == xy).all() and "clean" not in found and not found["status"].any()
    with create_hdf5(tmp_path / "c.h5", "corrected", {}) as output:
        table = TableWriter(output, "events")
        table.append({"status": 0 * xy, "shift_ns": xy / 2})
        table.close()
    assert (read_results(tmp_path / "c.h5").events["shift_ns"] == xy / 2).all()


def test_the_commands_take_these_files_and_channels(tmp_path):
    (tmp_path / "run.BIN").write_bytes(bench.compass(CUBE.reshape(90, 64), [0, 1, 4] * 30))
    np.save(tmp_path / "ref.npy", FLAT[0])
    np.savez(tmp_path / "lib.npz", waveforms=CUBE, ion=IONS, sample_period_ns=2.0)
    common = "run.BIN", "--sample-period-ns", 2, "--threads", 1, "--channels"
    for channels in ("1", "0,4"):
        psatool(
            "correct", *common, channels, "--reference", "ref.npy", "--out-dir", "o", cwd=tmp_path
        )
    events = read_results(tmp_path / "o/run.h5").events
    assert events["timestamp"][0] == 2**60 + 1_000_003 and set(events["channel"]) == {1}
    with h5py.File(tmp_path / "o/run-ch0_4-corrected.h5") as file:
        assert json.loads(file.attrs["provenance"])["options"]["channels"] == [0, 4]
        assert file["waveforms"].shape == (60, 64)
    psatool(
        "build-basis", "lib.npz", "--labels", "ion", "--channels", 2, "-o", "l.h5", cwd=tmp_path
    )
    assert load_basis(tmp_path / "l.h5").labels["ion"][1] == "α"
    psatool("locate", *common, 4, "--basis", "l.h5", "-o", "m.h5", cwd=tmp_path)
    assert (read_results(tmp_path / "m.h5").events["ion"] == IONS).mean() > 0.8
    np.savez(tmp_path / "e.npz", waveforms=FLAT, hits=np.arange(30), sample_period_ns=2.0)
    psatool("correct", "e.npz", "--basis", "l.h5", "-o", "c.h5", cwd=tmp_path)
    events = read_results(tmp_path / "c.h5").events
    assert (
        np.nanmedian(events["amplitude"]) == pytest.approx(1, abs=0.05) and events["hits"][7] == 7
    )
    line = refusal("locate", *common, 3, "--basis", "l.h5", "-o", "n.h5", cwd=tmp_path)
    assert line.endswith("run.BIN: it has no channel 3; give --channels from among 0-1, 4")
    psatool("locate", *common, "3-", "--basis", "l.h5", "-o", "n.h5", cwd=tmp_path, status=2)
