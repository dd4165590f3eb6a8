"""The parsers against separately written writers, and on damage."""

import bz2
import gzip
import os
from pathlib import Path

import laboratory as lab
import numpy as np
import pytest
from helpers import compiled

from psatool import PsaError
from psatool.core.arrays import concatenate_tables
from psatool.detector.layout import DETECTOR
from psatool.io.files import read_ahead
from psatool.io.files.compressed import ByteStream
from psatool.io.files.parts import RunParts
from psatool.io.files.read_ahead import Next, ReadAhead
from psatool.io.formats import open_source
from psatool.io.gretina.channel_files import read_detmap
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
        with open_source(tmp_path / "run", None, lambda crystal: detmap) as source:
            blocks = [each() for each in source.blocks(7)]
            table = concatenate_tables([b.columns | {"waveforms": b.waveforms} for b in blocks])
            counted = source.accounts.bytes
            assert counted.pop("read") == sum(counted.values())  # every byte is accounted for
            read.skipped = +source.accounts.skipped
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


def test_a_slow_pipe_is_handed_on_in_pieces_and_whole(monkeypatch):
    monkeypatch.setattr(read_ahead, "BUFFER_BYTES", 1000)
    data, (out, into) = np.random.default_rng(0).bytes(2500), os.pipe()
    pieces = ReadAhead(ByteStream(RunParts.of(Path(f"/dev/fd/{out}"))))
    os.write(into, data[:1500])
    first, second = pieces.peek(), pieces.peek()
    assert (len(first.data), len(second.data), second.next) == (1000, 500, Next.PAUSE)
    os.write(into, data[1500:])
    os.close(into)
    assert b"".join(piece.data.tobytes() for piece in pieces) == data


@pytest.mark.parametrize("room", [2 << 20, 10])
def test_events_are_built_from_packets_in_any_records_and_across_buffers(
    read, tmp_path, monkeypatch, room
):
    monkeypatch.setattr(read_ahead, "_ROOM", room)
    monkeypatch.setattr(read_ahead, "BUFFER_BYTES", 400_000)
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
    assert list(findings) == ["incomplete"] and findings["incomplete"]["by_crystal"] == {"29": 1}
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
    later = [lab.greta_message(event, 5, 0, 2 + k) for k, event in enumerate(traces()[:3])]
    table, findings = read(records + later)

    def share(lost):
        return pytest.approx(lost / (len(table["timestamp"]) + lost), abs=1e-5)

    assert findings == {
        "sequence-gap": {"count": 2, "by_crystal": {"29": 2}, "share": share(2), "gaps": 1},
        "incomplete": {"count": 1, "share": share(1)},
        "trace-length": {"count": 1, "by_crystal": {"5": 1}, "share": share(1)},
    }


@pytest.mark.parametrize(
    ("order", "lost", "gaps"),
    [
        ([0, 2, 1, 3, 6, 5, 4, 7], 0, 0),
        ([2, 0, 3, 1, 4], 0, 0),
        ([0, 1, 2, 3, 4, 5, 1, 2, 6, 7], 0, 0),  # some come again
        ([0, 1, 2, 3, 1, 2, 3, 4, 6], 1, 1),
        ([0, 6, 3, 7], 4, 2),
        ([0, 3, 2, 4, 9], 5, 2),
    ],
)
def test_messages_that_change_places_are_not_lost(read, order, lost, gaps):
    table, findings = read(
        [lab.greta_message(traces()[k], 5, TICKS[k], (65533 + k) % 65536) for k in order]
    )
    gap = findings.get("sequence-gap", {"count": 0, "gaps": 0})
    assert (gap["count"], gap["gaps"]) == (lost, gaps) and len(table["timestamp"]) == len({*order})


@pytest.mark.parametrize("row", [0, 10, 28, 29])
@pytest.mark.parametrize("kind", [0, 2, 7, 255])
def test_a_message_with_a_damaged_type_is_corrupt(read, row, kind):
    records = greta()
    records[row] = records[row][:2] + bytes([kind]) + records[row][3:]
    table, findings = read(records)
    assert_events(table, np.arange(EVENTS) != row)
    assert findings["corrupt"] == {"offset": sum(map(len, records[:row])), "count": 1}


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
    kept, ends = 0, np.cumsum([len(each) for each in make()[:6]])
    for data in fuzzed(make()[:6], 400):
        try:
            table, findings = read(data)
        except PsaError:
            continue
        # No event goes in silence, unless the file ends just before it.
        whole = np.count_nonzero(ends <= len(data))
        assert len(table["timestamp"]) >= whole or findings
        assert bool(read.skipped) <= bool(findings)
        assert table["waveforms"].nbytes < 8 * len(data)
        kept += len(table["timestamp"])
    assert kept > 1000


def test_notes_on_a_buffer_only_shorten_its_scan():
    wiring = np.tile(DETECTOR.default_wiring(), (scan.MOST_CRYSTALS, 1))

    def scanned(data, notes):
        lengths = scan.Lengths(*np.zeros((4, scan.MOST_CRYSTALS), np.int64))
        builder, index = new_builder(wiring, lengths), scan.new_index(300)
        tally = np.zeros(scan.TALLY_SIZE, np.int64)
        at = scan_packets(data, notes, 0, scan.END, builder, tally, index)
        return at, tally, *builder[2:], *(column[: tally[scan.EVENTS]] for column in index[:-1])

    whole = np.frombuffer(bytearray(b"".join(mode3()[:6])), "u1")
    assert len(notes_on(whole).runs) == 6
    for each in fuzzed(mode3()[:6], 1000):
        data = np.frombuffer(bytearray(each), "u1")
        noted, plain = (scanned(data, notes_on(own)) for own in (data, data[:0]))
        np.testing.assert_equal(noted, plain)


def packets_of(samples=50):
    """(events, 40, bytes) of one crystal."""
    return lab.mode3_records(traces(samples), 29, TICKS)[:, 16:].reshape(EVENTS, 40, -1)


def assert_one_crystal(table, expected=None):
    np.testing.assert_array_equal(table["timestamp"], TICKS)
    np.testing.assert_array_equal(table["waveforms"], traces() if expected is None else expected)


@pytest.mark.parametrize("events", [2, 15])
def test_boards_may_be_read_many_events_at_a_time(read, events):
    blocks = packets_of().reshape(-1, events, 4, 10 * 132).swapaxes(1, 2).reshape(-1, events * 1320)
    table, findings = read([lab.record(2, block) for block in blocks])
    assert_one_crystal(table)
    assert not findings


@pytest.mark.parametrize("board", [0, 2])
def test_a_board_that_slips_is_recovered_or_counted_once(read, board):
    def slipped(ticks):
        own, late = packets_of(), lab.mode3_records(traces(), 29, TICKS + ticks)[:, 16:]
        own[10:, 10 * board :][:, :10] = late.reshape(own.shape)[10:, 10 * board :][:, :10]
        return read([lab.record(2, event.tobytes()) for event in own])

    table, findings = slipped(12)
    assert_one_crystal(table)
    assert findings == {"timestamps": {"count": 20}}
    assert slipped(5000)[1]["incomplete"]["count"] == 20


def test_a_channel_that_is_off_is_left_out_and_a_whole_board_is_a_failure(read):
    table, findings = read([lab.record(2, np.delete(e, 13, 0).tobytes()) for e in packets_of()])
    assert_one_crystal(table, traces() * (np.arange(37) != 12)[:, None])
    assert findings == {"dead": {"count": EVENTS}}
    with pytest.raises(PsaError, match=r"no whole event.*lacks channel 27-35"):
        read([lab.record(2, event[:30].tobytes()) for event in packets_of()])


@pytest.mark.parametrize("make", [mode3, greta])
def test_a_buffer_that_comes_twice_is_kept_once(read, make):
    records = make()
    table, findings = read(records[:20] + records[8:] + records[-1:])
    assert_events(table, slice(None))
    assert findings == {"duplicates": {"count": 13}} and read.skipped == {"duplicates": 13}


@pytest.mark.parametrize("make", [mode3, greta])
def test_each_crystal_has_its_own_trace_length(read, make):
    table, findings = read([make(50 + 10 * (k % 3 == 1))[k] for k in range(EVENTS)])
    np.testing.assert_array_equal(table["waveforms"][1::3], traces(60)[1::3])
    np.testing.assert_array_equal(table["waveforms"][::3, :, :50], traces()[::3])
    assert not findings


def test_a_wrong_type_loses_nothing_and_long_foreign_records_are_no_damage(read):
    records = mode3()
    records[7] = b"\x06" + records[7][1:]
    table, findings = read(records)
    assert_events(table, slice(None))
    assert list(findings) == ["corrupt"]
    foreign = [lab.record(5, bytes(20 << 20)), lab.record(7, b"scalers")]
    table, findings = read(foreign + mode3()[:9] + foreign + mode3()[9:])
    assert_events(table, slice(None))
    assert not findings


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_a_damaged_later_member_is_reported(read, pack):
    first, second = (pack(b"".join(records)) for records in (mode3()[:10], mode3()[10:]))
    assert_events(read(first + second + bytes(100))[0], slice(None))
    for at in (0, 5 if pack is bz2.compress else 2):
        table, findings = read(first + second[:at] + b"?" + second[at + 1 :])
        assert len(table["timestamp"]) == 10 and "corrupt" in findings
