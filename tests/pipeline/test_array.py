"""A run of several crystals, from a laboratory's file to a tracking program's."""

import gzip
import json
import struct
from dataclasses import replace

import h5py
import laboratory as lab
import numpy as np
import pytest
import toy
import uproot
from helpers import assert_same_tables, psatool, refusal, simulated, table, xyz

from psatool import Options, locate
from psatool.detector.layout import DETECTOR
from psatool.pipeline.jobs import Job

N = 240
CRYSTALS = np.resize([29, 31, 29, 61], N)
TICKS = 10**6 + 5000 * np.arange(N) - 35_000 * (CRYSTALS == 31)  # in order within a crystal only
SHUFFLED = [lab.WIRING[k] for k in np.random.default_rng(0).permutation(36)] + [(5, 9)]
BY_SECTOR = [6 * (k % 6) + k // 6 for k in range(36)] + [36]
ARRAY = """frames = "crmat"
[default]
basis = "basis.h5"
detmap = "default.map"
[crystal.31]
detmap = "31.map"
tr_gain = "31.gain"
"""


def findings(path):
    with h5py.File(path) as file:
        return {each["kind"]: each for each in json.loads(file.attrs["findings"])}


@pytest.fixture(scope="module")
def events(greta):
    return simulated(greta, events=N, energies_kev=(600, 1300), shift_ns=400, samples=110)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, greta_basis_file, events):
    folder, (kev, truth) = tmp_path_factory.mktemp("array"), events
    (folder / "basis.h5").symlink_to(greta_basis_file)
    gains = np.r_[np.random.default_rng(1).uniform(0.4, 0.6, 36), 0.8852]
    signs, data = np.r_[-np.ones(36), 1], []
    for k, crystal in enumerate(CRYSTALS):
        own = gains if crystal == 31 else np.ones(37)
        counts = (2 * kev[k] * (own * signs)[:, None] + 300).round()[None]
        energy, wiring = (
            int(truth["energy"][k] * 128 / 0.2),
            SHUFFLED if crystal == 31 else lab.WIRING,
        )
        data.append(lab.mode3_records(counts, crystal, TICKS[k], energy, wiring).tobytes())
    (folder / "run.dat.gz").write_bytes(gzip.compress(b"".join(data), 1))
    blocks = (
        f"{id // 4} {id % 4}\n0 -1 0 {id}\n1 0 0 0\n0 0 1 180\n0 0 0 1\n" for id in range(4, 124)
    )
    texts = {"default.map": lab.detmap(), "31.map": lab.detmap(SHUFFLED), "array.toml": ARRAY}
    texts |= {"31.gain": "\n".join(map(str, gains)), "crmat": "".join(blocks)}
    for name, text in texts.items():
        (folder / name).write_text(text)
    psatool("locate", "run.dat.gz", "--array", "array.toml", "-o", "hits.h5", cwd=folder)
    return folder


def strongest(hits):
    order = np.lexsort((-hits["energy"], hits["event"]))
    return order[np.unique(hits["event"][order], return_index=True)[1]]


def test_each_crystal_has_its_wiring_gains_and_frame(folder, events):
    rows, hits, truth = (
        table(folder / "hits.h5", "events"),
        table(folder / "hits.h5", "hits"),
        events[1],
    )
    assert (rows["crystal_id"] == CRYSTALS).all() and (rows["timestamp"] == TICKS).all()
    error = np.linalg.norm(xyz(hits)[strongest(hits)] - xyz(truth), axis=1)
    assert max(np.median(error[each == CRYSTALS]) for each in (29, 31, 61)) < 0.3
    np.testing.assert_allclose(
        np.bincount(hits["event"], hits["energy"]), truth["energy"], rtol=1e-4
    )
    np.testing.assert_allclose(hits["lab_x_mm"], CRYSTALS[hits["event"]] - hits["y_mm"], atol=1e-4)
    np.testing.assert_allclose(hits["lab_z_mm"], 180 + hits["z_mm"], atol=1e-4)
    assert findings(folder / "hits.h5") == {}


def test_converted_and_single_crystals_give_the_same(folder, tmp_path):
    array, whole = ["--array", folder / "array.toml"], table(folder / "hits.h5", "hits")
    psatool("convert", folder / "run.dat.gz", *array, "-o", tmp_path / "run.h5")
    psatool("locate", tmp_path / "run.h5", *array, "-o", tmp_path / "all.h5", "--threads", 1)
    assert_same_tables(table(tmp_path / "all.h5", "hits"), whole)
    for k, run in enumerate((tmp_path / "run.h5", folder / "run.dat.gz")):
        psatool("locate", run, *array, "--crystal-id", 31, "-o", tmp_path / f"{k}.h5")
        assert (table(tmp_path / f"{k}.h5", "events")["timestamp"] == TICKS[CRYSTALS == 31]).all()
        own = xyz(table(tmp_path / f"{k}.h5", "hits"))
        np.testing.assert_array_equal(own, xyz(whole)[CRYSTALS[whole["event"]] == 31])
        summary = json.loads(psatool("info", run, "--json").stdout)
        assert summary["crystals"] == {"29": 120, "31": 60, "61": 60}
        assert summary["time_span_s"] == pytest.approx(np.ptp(TICKS) * 1e-8)
    said = refusal("locate", run, *array, "--crystal-id", 30, "-o", tmp_path / "none.h5")
    assert "no event of crystal 30; its crystals are 29, 31, 61" in said


def test_a_raw_stream_that_holds_mode_2_records_too_is_described_as_raw(folder, tmp_path):
    hits = lab.record(1, (0xABCD5678).to_bytes(4, "little").ljust(464, b"\0"))
    (tmp_path / "hits.dat").write_bytes(hits)
    (tmp_path / "raw.dat").write_bytes(hits + gzip.decompress((folder / "run.dat.gz").read_bytes()))
    for name, kind, events in (("hits.dat", "mode 2", 1), ("raw.dat", "GRETINA mode 3", 240)):
        summary = json.loads(psatool("info", tmp_path / name, "--json").stdout)
        assert (summary["kind"], summary["events"]) == (kind, events)


def test_the_tracking_formats_hold_the_same_hits_in_time_order(folder, tmp_path):
    for name in ("mode2", "greta", "root"):
        options = ["--array", "array.toml", "--format", name, "-o", tmp_path / name]
        assert "warning" not in psatool("locate", "run.dat.gz", *options, cwd=folder).stderr
    hits, order = table(folder / "hits.h5", "hits"), np.argsort(TICKS, kind="stable")
    rows = np.concatenate([np.flatnonzero(hits["event"] == each) for each in order])

    data = (tmp_path / "mode2").read_bytes()
    heads = [struct.unpack_from("<q4xi56xi3f", data, 480 * k + 8)[:2] for k in range(N)]
    assert heads == list(zip(TICKS[order], CRYSTALS[order], strict=True))

    ids, sequences, ticks, own = zip(
        *lab.read_greta_hits((tmp_path / "greta").read_bytes()), strict=True
    )
    assert ids == tuple(CRYSTALS[order] - 3) and ticks == tuple(TICKS[order])
    assert np.array(sequences)[np.array(ids) == 26].tolist() == list(range(120))
    names = ["segment", "x_mm", "y_mm", "z_mm", "energy", "sigma_x_mm", "sigma_y_mm", "sigma_z_mm"]
    np.testing.assert_array_equal(
        np.concatenate(own)[:, :8].T, [hits[name][rows] for name in names]
    )

    with uproot.open(tmp_path / "root") as file:
        assert file.classname_of("TreeMaster") == "TTree"
        tree = file["TreeMaster"].arrays(library="np")
    assert tree["TSHit"].tolist() == np.unique(TICKS).tolist() and tree["nbCores"].max() == 2
    np.testing.assert_array_equal(np.concatenate(tree["hitGX"]), hits["lab_x_mm"][rows])
    np.testing.assert_array_equal(
        np.concatenate(tree["hitSg"]), np.take(BY_SECTOR, hits["segment"][rows])
    )
    assert tree["nbHits"].tolist() == [each.sum() for each in tree["nbHitsperCry"]]


def test_agata_traces_are_mapped_to_the_basis_and_one_shape_is_noticed(
    folder, tmp_path, events, greta_basis
):
    kev, truth = events
    run = lab.agata_tree(
        tmp_path / "t", kev[:, BY_SECTOR], np.arange(N) % 2, TICKS, truth["energy"]
    )
    psatool("locate", run, "--basis", folder / "basis.h5", "-o", tmp_path / "o.h5")
    hits, plain = (
        table(tmp_path / "o.h5", "hits"),
        locate(kev, greta_basis, 10, baseline_subtracted=True),
    )
    np.testing.assert_array_equal(xyz(hits), xyz(plain.hits))
    np.testing.assert_array_equal(hits["segment"], np.take(BY_SECTOR, plain.hits["segment"]))
    assert "agata-a, agata-b" in findings(tmp_path / "o.h5")["basis-shape"]["message"]
    assert DETECTOR.renumbering("by-sector", greta_basis.layout.channel_order).tolist() == BY_SECTOR


def test_measured_crosstalk_and_its_dead_segment(folder, tmp_path, events):
    matrix = np.random.default_rng(0).uniform(-0.02, 0, (36, 36))  # in AGATA's order
    np.fill_diagonal(matrix, np.arange(36) != 8)
    lines = (f"{seen} {hit} {matrix[seen, hit]}" for hit in range(36) for seen in range(36))
    (tmp_path / "xdir").write_text("\n".join(lines))
    (tmp_path / "a.toml").write_text(f'[default]\nbasis = "{folder}/basis.h5"\nxdir = "xdir"')
    kev, segment = events[0][:, BY_SECTOR], np.take(BY_SECTOR, events[1]["segment"])
    source = (kev[np.arange(N), segment] + kev[:, 36]) / 2
    kev[:, :36] += (matrix - np.diag(np.diag(matrix))).T[segment][:, :, None] * source[:, None]
    kev[:, 8] = 0
    toy.write(tmp_path / "e.h5", kev, {"baseline_subtracted": 1, "channel_order": "by-sector"})
    psatool("locate", "e.h5", "--array", "a.toml", "-o", "o.h5", cwd=tmp_path)
    assert np.nanmedian(table(tmp_path / "o.h5", "events")["chi2"]) < 1.3
    assert findings(tmp_path / "o.h5")["dead"]["channels"] == [8]


@pytest.fixture
def toys(tmp_path, basis_file):
    ids = np.random.default_rng(0).choice([4, 5, 9], 1500)
    run = toy.write(tmp_path / "run.h5", toy.events(toy.anywhere(1500), 3.0), crystal_id=ids)
    (tmp_path / "a.toml").write_text(
        "".join(f'[crystal.{k}]\nbasis = "{basis_file}"\n' for k in (4, 5))
    )
    return run, ids


def test_a_crystal_without_a_basis_is_counted(tmp_path, toys, monkeypatch):
    (run, ids), job = toys, Job("locate", Options(), array=tmp_path / "a.toml")
    job.run(run, tmp_path / "whole.h5")
    monkeypatch.setattr("psatool.core.recording._MOST_BLOCK_ROWS", 64)
    replace(job, gather_mb=1).run(run, tmp_path / "parts.h5")
    assert_same_tables(*(table(tmp_path / name, "hits") for name in ("whole.h5", "parts.h5")))
    assert ((table(tmp_path / "parts.h5", "events")["status"] == 12) == (ids == 9)).all()
    assert findings(tmp_path / "parts.h5")["no-basis"]["by_crystal"] == {"9": (ids == 9).sum()}


@pytest.mark.parametrize(("command", "product"), [("calibrate", "calibration"), ("learn", "basis")])
def test_every_crystal_is_learnt_resumably(tmp_path, basis_file, command, product):
    ids = np.repeat([4, 5, 9], [700, 700, 4])
    toy.write(tmp_path / "run.h5", toy.events(toy.anywhere(len(ids)), 3.0), crystal_id=ids)
    common = [command, "run.h5", "--basis", basis_file]
    assert "crystals 4-5, 9; choose one" in refusal(*common, "-o", "one.h5", cwd=tmp_path)
    said = psatool(*common, "--out-dir", "out", status=1, cwd=tmp_path).stderr
    assert "crystal 9: failed" in said and "too few events" in said and "2 done" in said
    (tmp_path / f"out/{product}-5.h5").unlink()
    assert (
        "1 skipped, 1 done" in psatool(*common, "--out-dir", "out", status=1, cwd=tmp_path).stderr
    )
    assert f'{product} = "{product}-4.h5"' in (tmp_path / "out/array.toml").read_text()
    psatool("locate", "run.h5", "--array", "out/array.toml", "-o", "o.h5", cwd=tmp_path)
    assert np.mean(table(tmp_path / "o.h5", "events")["status"] == 0) > 0.99
