"""The parsers against separately written writers, and on damage."""

import bz2
import gzip

import laboratory as lab
import numpy as np
import pytest
from helpers import compiled

from psatool import PsaError
from psatool.core.arrays import concatenate_tables
from psatool.core.threads import Workers
from psatool.io import packets
from psatool.io.channel_files import default_wiring, read_detmap
from psatool.io.compressed import ByteStream
from psatool.io.sources import open_source
from psatool.kernels.streams import dptc, scan
from psatool.kernels.streams.builder import new_builder
from psatool.kernels.streams.mode3 import scan_packets
from psatool.kernels.streams.notes import notes_on

EVENTS = 30
TICKS = 2**40 + 70_000 * np.arange(EVENTS)
CRYSTALS = np.resize([29, 31, 120], EVENTS)


def traces(samples=50, events=EVENTS):
    rng = np.random.default_rng(samples)
    levels = rng.integers(-30_000, 30_000, (events, 37, 1))
    return (levels + rng.normal(0, 9, (events, 37, samples))).astype("i2")


def mode3(samples=50):
    return [each.tobytes() for each in lab.mode3_records(traces(samples), CRYSTALS, TICKS, -77_000)]


def greta(samples=50):
    return [
        lab.greta_message(event, CRYSTALS[k], TICKS[k], (65534 + k // 3) % 65536, 500, k % 2)
        for k, event in enumerate(traces(samples))
    ]


@pytest.fixture
def read(tmp_path):
    def read(data, detmap=None):
        (tmp_path / "run").write_bytes(data if isinstance(data, bytes) else b"".join(data))
        with open_source(tmp_path / "run") as source:
            source.detmap = lambda crystal: detmap
            blocks = [each() for each in source.blocks(7)]
            table = concatenate_tables([b.columns | {"waveforms": b.waveforms} for b in blocks])
            return table, {each.kind: each.facts for each in source.findings}

    return read


def assert_events(table, rows, samples=50):
    np.testing.assert_array_equal(table["timestamp"], TICKS[rows])
    np.testing.assert_array_equal(table["crystal_id"], CRYSTALS[rows])
    np.testing.assert_array_equal(table["waveforms"], traces(samples)[rows])


def test_dptc():
    expand = compiled(lambda a, b, c, d, e: dptc.expand(a, b, c, d, e))
    published = np.array([0x4E847FFD, 0xF0209821, 0x00000207], ">u4").view("u1")
    wild = np.random.default_rng(0).integers(-32768, 32768, 43) >> np.arange(43) // 3
    for data, trace in [
        (published, [-3, -1, 2, 2, 0, 40, 41, 41, 40, 41]),
        (np.frombuffer(bytearray(lab.dptc(wild)), "u1"), wild),
    ]:
        out = np.zeros(len(trace), "i2")
        assert expand(data, 0, len(data), len(out), out) and out.tolist() == list(trace)
        assert not expand(data, 0, len(data) - 4, len(out), out)
        assert not expand(data, 0, len(data), len(out) - 5, out)


@pytest.mark.parametrize("make", [mode3, greta])
@pytest.mark.parametrize("samples", [18, 50, 96])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_a_stream_gives_what_was_written(read, make, samples, pack):
    table, findings = read(pack(b"".join(make(samples))))
    assert_events(table, slice(None), samples)
    assert findings == {} and set(table.get("core_energy", [500])) == {500}


def test_workers_read_ahead_in_order_and_to_the_end_of_a_file_that_grows(tmp_path):
    data, path = np.random.default_rng(0).bytes(2500), tmp_path / "run"
    path.write_bytes(data[:1000])
    with Workers(3) as workers, ByteStream(path) as stream:
        buffers = stream.buffers(100, 7, workers.map, bytes)
        first = next(buffers)
        with open(path, "ab") as file:
            file.write(data[1000:])
        pieces = [first, *buffers]
    assert b"".join(buffer[7:].tobytes() for buffer, *_ in pieces) == data
    assert b"".join(seen for *_, seen in pieces) == data


@pytest.mark.parametrize("room", [2 << 20, 10])
def test_events_are_built_from_packets_in_any_records_and_across_buffers(
    read, tmp_path, monkeypatch, room
):
    monkeypatch.setattr(packets, "_ROOM", room)
    monkeypatch.setattr(packets, "BUFFER_BYTES", 400_000)
    wiring = [lab.WIRING[k] for k in np.random.default_rng(0).permutation(36)] + [(6, 9)]
    (tmp_path / "map").write_text(lab.detmap(wiring))
    own = lab.mode3_records(traces(), CRYSTALS, TICKS, -77_000, wiring)[:, 16:].reshape(-1, 40, 132)
    own[:, 10:20, 11] += 1  # a board is one tick late
    interleaved = own.reshape(-1, 3, 40, 132).swapaxes(1, 2).reshape(-1, 132)
    data = [lab.record(8, own[0].tobytes())]
    for k, packet in enumerate(interleaved):
        data += [lab.record(2, packet)] * (k != 123) + [lab.record(7, bytes(3000))]
    table, findings = read(data, read_detmap(tmp_path / "map"))
    assert_events(table, np.arange(EVENTS) != 3)
    assert findings == {"incomplete": {"count": 1, "by_crystal": {"29": 1}}}
    np.testing.assert_allclose(table["core_energy"], 0.2 * 77_000 / 128)


@pytest.mark.parametrize("make", [mode3, greta])
@pytest.mark.parametrize("into", [3, 30, 1000])
def test_a_cut_run_keeps_its_whole_events(read, make, into):
    records = make()
    table, findings = read([*records[:20], records[20][:into]])
    assert_events(table, slice(20))
    assert "corrupt" not in findings
    assert 0 <= findings["truncated"]["offset"] - sum(map(len, records[:20])) <= into


def test_broken_compression_keeps_what_came_before(read):
    packed = gzip.compress(b"".join(mode3()))
    table, findings = read(packed[: len(packed) // 2])
    assert "truncated" in findings and len(table["timestamp"]) > 10
    assert_events(table, slice(len(table["timestamp"])))
    assert "corrupt" in read(packed[:-6] + b"spoilt")[1]


@pytest.mark.parametrize("make", [mode3, greta])
@pytest.mark.parametrize("row", [0, 10, 11, 28])
@pytest.mark.parametrize(
    "damage",
    [
        lambda r: r[:4] + b"\xff\xff\xff\x7f" + r[8:],
        lambda r: r[:4] + b"\x01\0\0\0" + r[8:],
        lambda r: b"\xee" * 24 + r[24:],
        lambda r: r[:700] + r[777:],
        lambda r: b"some junk" * 33 + r,
    ],
    ids=["long", "short", "header", "bytes lost", "junk"],
)
def test_reading_goes_on_after_a_corrupt_record(read, make, row, damage):
    records = make()
    start, size = sum(map(len, records[:row])), len(records[row])
    records[row] = damage(records[row])
    table, findings = read(records)
    kept = np.isin(TICKS, table["timestamp"])
    assert_events(table, kept)
    assert np.delete(kept, row).all() and findings["corrupt"]["count"] == 1
    assert start - 200 <= findings["corrupt"]["offset"] <= start + size


def test_gaps_oversized_messages_and_other_lengths_are_counted(read):
    records = greta()
    del records[6], records[8]
    records += [
        lab.greta_message(traces(samples)[0], 5, 0, sequence)
        for sequence, samples in enumerate((120, 40))
    ]
    _, findings = read([*records, lab.greta_message(traces()[0], 5, 0, 2)])
    assert findings == {
        "sequence-gap": {"count": 2, "by_crystal": {"29": 2}, "gaps": 1},
        "incomplete": {"count": 1},
        "trace-length": {"count": 1},
    }


def fuzzed(records, times):
    rng, starts = np.random.default_rng(0), np.cumsum([0, *map(len, records[:-1])])
    for _ in range(times):
        data = bytearray(b"".join(records))
        for _ in range(rng.integers(1, 5)):
            at = rng.choice(starts) + int(rng.exponential(rng.choice([10, 250, 2000])))
            size = rng.choice([1, 2, 4, 300])
            fill = [rng.bytes(size), b"\xff" * size, bytes(size), b"\xaa" * size, b""]
            data[at : at + size] = fill[rng.integers(5)]
        yield bytes(data[: rng.integers(len(data)) if rng.random() < 0.3 else None])


@pytest.mark.parametrize("make", [mode3, greta])
def test_fuzzing(read, make):
    kept = 0
    for data in fuzzed(make()[:6], 400):
        try:
            table, _ = read(data)
        except PsaError:
            continue
        assert table["waveforms"].nbytes < 8 * len(data)
        kept += len(table["timestamp"])
    assert kept > 1000


def test_notes_on_a_buffer_only_shorten_its_scan():
    size, wiring = 132, np.tile(default_wiring(), (scan.MOST_CRYSTALS, 1))

    def scanned(data, notes):
        builder, index = new_builder(wiring), scan.new_index(20)
        tally = np.zeros(scan.TALLY_SIZE, np.int64)
        at, count = scan_packets(data, notes, 0, len(data), size, builder, tally, index)
        return at, tally, *builder, *(column[:count] for column in index)

    whole = np.frombuffer(bytearray(b"".join(mode3()[:6])), "u1")
    assert len(notes_on(whole, size).runs) == 6
    for each in fuzzed(mode3()[:6], 1000):
        data = np.frombuffer(bytearray(each), "u1")
        noted, plain = (scanned(data, notes_on(own, size)) for own in (data, data[:0]))
        np.testing.assert_equal(noted, plain)
