"""Reading mode 2 files, psatool's own and a laboratory's."""

import bz2
import gzip
import json
import struct

import laboratory as lab
import numpy as np
import pytest
import toy
from helpers import table

from psatool import Options, PsaError
from psatool.io.gretina import mode2
from psatool.io.gretina.mode2 import read_mode2
from psatool.io.summary import summarise
from psatool.pipeline.jobs import Job


def record(row, hits, slots=16, error=0, claimed=None, magic=0xABCD5678):
    """A record whose values all follow from `row`, packed from the published layout."""
    count = hits if claimed is None else claimed
    payload = struct.pack("<Iiif16xq8x", magic, 4 + row, count, 100.0 * row, 2**40 + row)
    payload += struct.pack("<f4xff12xi", row / 2, 99, row / 4, error)
    for k in range(hits):
        payload += struct.pack("<4fif", row, k, -k, 10 * k, row % 36, 0)
    return lab.record(1, payload.ljust(80 + 24 * slots, b"\xff"))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("block_bytes", [333, 1 << 22])
def test_a_laboratorys_file(tmp_path, monkeypatch, pack, block_bytes):
    monkeypatch.setattr(mode2, "_BLOCK_BYTES", block_bytes)
    rows = np.arange(60)
    counts = rows % 17
    data = lab.record(7, bytes(1001))
    for row, count in zip(rows, counts, strict=True):
        # The foreign record leaves the next unaligned, and holds what looks like mode 2.
        data += record(row, count, count if row % 2 else 16) + lab.record(5, record(0, 1) + b"x")
    (path := tmp_path / "Global.dat").write_bytes(pack(data))
    events, hits = read_mode2(path)
    assert summarise(path) == {"kind": "mode 2", "events": 60}
    row, slot = np.repeat(rows, counts), np.concatenate([np.arange(count) for count in counts])
    np.testing.assert_equal(
        events,
        {"status": 0 * rows, "crystal_id": 4 + rows, "timestamp": 2**40 + rows, "n_hits": counts}
        | {"total_energy": 100 * rows, "shift_ns": 5 * rows, "chi2": rows / 4}
        | {"pile_up_flags": 0 * rows},
    )
    np.testing.assert_equal(
        hits,
        {"event": row, "segment": row % 36, "x_mm": row, "y_mm": slot, "z_mm": -slot}
        | {"energy": 10 * slot},
    )


@pytest.mark.parametrize("is_compact", [False, True])
def test_the_later_tag_the_pile_up_bit_and_several_crystals_in_a_record(tmp_path, is_compact):
    def payload(row, hits, error):
        return record(row, hits, hits if is_compact else 16, error, magic=0xABCD6789)[16:]

    several = payload(1, 2, 0) + payload(2, 1, 128) + payload(3, 0, 128 + 5)
    (tmp_path / "f").write_bytes(lab.record(1, several) + lab.record(1, payload(4, 3, 0)))
    events, hits = read_mode2(tmp_path / "f")
    assert (
        events["crystal_id"].tolist() == [5, 6, 7, 8] and summarise(tmp_path / "f")["events"] == 4
    )
    assert events["status"].tolist() == [0, 0, 11, 0]
    assert events["pile_up_flags"].tolist() == [0, 1, 1, 0]
    assert hits["x_mm"].tolist() == [1, 1, 2, 4, 4, 4]


def test_t0_of_a_released_versions_file_is_in_its_samples(tmp_path):
    (path := tmp_path / "f").write_bytes(record(3, 1))
    facts = {"describes": [480, 0], "first_bytes": record(3, 1).hex(), "provenance": {}}
    (tmp_path / "f.json").write_text(json.dumps(facts | {"sample_period_ns": 8}))
    assert read_mode2(path).events["shift_ns"].tolist() == [12]


def test_error_codes_become_statuses(tmp_path):
    data = b"".join(record(0, 0, 0, code, claimed=99) for code in (1, 2, 3, 4, 5, 128))
    (tmp_path / "f").write_bytes(data)
    events, hits = read_mode2(tmp_path / "f")
    assert events["status"].tolist() == [9, 3, 6, 7, 11, 10]
    assert np.isnan(events["chi2"]).all() and not events["n_hits"].any() and not len(hits["event"])


@pytest.mark.parametrize("period_ns", [10, 8])
def test_psatools_file_holds_what_its_hdf5_does(tmp_path, basis_file, period_ns):
    attributes = {"sample_period_ns": period_ns}
    run = toy.write(tmp_path / "run.h5", toy.events(toy.anywhere(30), 3.0), attributes)
    for name in ("hdf5", "mode2"):
        Job("locate", Options(), basis=basis_file, format=name).run(run, tmp_path / name)
    events, hits = read_mode2(tmp_path / "mode2")
    assert len(hits["event"]) >= 30 and summarise(tmp_path / "hdf5")["kind"] == "located"
    for name in ("status", "n_hits", "chi2"):
        np.testing.assert_allclose(events[name], table(tmp_path / "hdf5", "events")[name], 1e-6)
    for name, column in hits.items():
        np.testing.assert_array_equal(column, table(tmp_path / "hdf5", "hits")[name])


GOOD = record(1, 2) * 3
PACKED = gzip.compress(GOOD)


@pytest.mark.parametrize(
    ("data", "message", "recognised"),
    [
        (b"", "not GRETINA's mode 2", False),
        (b"some notes on the run\n", "not GRETINA's mode 2", False),
        (lab.record(2, bytes(400)), "not GRETINA's mode 2", False),
        (record(1, 2, magic=7), "not GRETINA's mode 2", False),
        (GOOD[:-1], "cut off after byte 960", True),
        (GOOD + GOOD[:5], "cut off after byte 1,440", True),
        (PACKED[:-4], "cut off", True),
        (PACKED[:-8] + bytes(8), "compression is corrupt", True),
        (GOOD + bytes(480), "byte 1,440 is corrupt", True),
        (GOOD + record(1, 2, magic=7) + GOOD, "byte 1,440 is corrupt", True),
        (GOOD + record(1, 2, slots=2, claimed=3), "byte 1,440 is corrupt", True),
        (GOOD + lab.record(1, bytes(8)), "byte 1,440 is corrupt", True),
        (GOOD + struct.pack("<iiq", 5, -16, 0), "byte 1,440 is corrupt", True),
    ],
    ids=lambda value: len(value) if isinstance(value, bytes) else None,
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, data, message, recognised):
    (tmp_path / "bad.dat").write_bytes(data)
    with pytest.raises(PsaError, match=f"bad.dat: .*{message}"):
        read_mode2(tmp_path / "bad.dat")
    with pytest.raises(PsaError, match=message if recognised else None):
        summarise(tmp_path / "bad.dat")
