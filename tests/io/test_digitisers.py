"""WaveDump, CoMPASS and DRS4."""

import gzip
import json
from datetime import UTC, datetime

import bench_files as bench
import h5py
import numpy as np
import pytest

import psatool
from psatool import Options, PsaError
from psatool.io.formats import open_source
from psatool.io.source import InputLayout
from psatool.io.summary import summarise
from psatool.pipeline.jobs import Job

TRACES = bench.pulses(40)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """So that a small file takes every path that a large one does."""
    for module in ("lazy_array", "digitisers.records"):
        monkeypatch.setattr(f"psatool.io.{module}.PIECE_BYTES", 700)
    monkeypatch.setattr("psatool.io.digitisers.wavedump._MATCHED_AT_ONCE", 7)


@pytest.fixture
def read(tmp_path):
    """Write files, and give their traces, their own columns and the source."""

    def read(*contents, names=None, sample_period_ns=2.0, **layout):
        paths = [tmp_path / name for name in names or "abcd"[: len(contents)]]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content)
        with open_source(paths, InputLayout(None, sample_period_ns, **layout)) as source:
            traces = np.concatenate([pending().waveforms for pending in source.blocks(9)])
            own = {
                name: np.concatenate([*source.carried_values((name,))]) for name in source.carried
            }
        assert source.rows == len(traces)
        return traces, own, source

    return read


def kinds(source):
    return [finding.kind for finding in source.findings]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("cut", [0, 1, 140])
@pytest.mark.parametrize("content", [bench.wavedump(TRACES, 3), bench.compass(TRACES, [3] * 40)])
def test_whole_records_are_read_and_a_cut_one_is_reported(read, content, cut, pack):
    traces, own, source = read(pack(content[: len(content) - cut]))
    np.testing.assert_array_equal(traces[:, 0], TRACES[: 39 if cut else 40])
    assert set(own["channel"]) == {3} and kinds(source) == ["truncated"] * bool(cut)


def test_a_cut_compression_is_reported(read):
    traces, _, source = read(gzip.compress(bench.wavedump(TRACES))[:-500])
    np.testing.assert_array_equal(traces[:, 0], TRACES[: len(traces)])
    assert len(traces) > 25 and kinds(source) == ["truncated"]


@pytest.mark.parametrize("filler", [b"\xff" * 33, bytes(200), b"\0\0\1\0" * 8])
@pytest.mark.parametrize("write", [bench.wavedump, lambda t: bench.compass(t, [0] * len(t))])
def test_reading_goes_on_after_damage(read, write, filler):
    content, at = write(TRACES), len(write(TRACES[:11]))
    traces, _, source = read(content[:at] + filler + content[at:])
    np.testing.assert_array_equal(traces[:, 0], TRACES)
    assert kinds(source) == ["corrupt"] and source.findings[0].facts == {"offset": at, "count": 1}


@pytest.mark.parametrize("bits, flag", [(31, 0), (31, 2**31), (32, 0)])
def test_wavedumps_time_tag_is_continued_across_its_roll_overs(read, bits, flag):
    times = 123 + 700_000_001 * np.arange(40)
    _, own, source = read(bench.wavedump(TRACES, tags=times % 2**bits | flag * (times >= 2**31)))
    np.testing.assert_array_equal(own["timestamp"], times)
    assert source.carried["timestamp"].attrs["units"] == "digitiser ticks"


@pytest.mark.parametrize(
    "samples, more",
    [
        ((TRACES // 16).astype("u1"), b""),
        (bench.pulses(5, 1024) + np.float32(0.37), b""),
        (bench.pulses(5, 520).astype("f4"), bytes(8)),
        (bench.pulses(5, 2048) + 0x2020 - 900, b""),  # its two bytes are alike
        (17200 - bench.pulses(5, 2048), b""),  # its words are like the upper halves of floats
        (TRACES * 20, b""),
    ],
)
def test_wavedumps_type_of_sample_is_told_from_the_samples(read, samples, more):
    traces = read(bench.wavedump(samples, more=more))[0]
    assert traces.dtype == samples.dtype
    np.testing.assert_array_equal(traces[:, 0], samples)


def test_wavedump_files_are_channels_matched_by_event_number(read):
    numbers = (2**24 - 20 + np.arange(40)) % 2**24
    tags, kept = np.arange(40) + 9, np.setdiff1d(np.arange(40), [0, 13, 14, 25])
    late = bench.wavedump(TRACES[kept] + 5, 4, numbers[kept], tags[kept])
    early = bench.wavedump(TRACES, 1, numbers, tags)
    traces, own, source = read(late, gzip.compress(early), names=["wave4.dat", "wave1.dat.gz"])
    np.testing.assert_array_equal(traces, np.stack([TRACES, TRACES + 5], axis=1)[kept])
    np.testing.assert_array_equal(own["event_number"], numbers[kept])
    assert source.channel_numbers == (1, 4) and "channel" not in own
    assert kinds(source) == ["incomplete"] and source.accounts.skipped["incomplete"] == 4
    np.testing.assert_array_equal(read(early, late, channels=[4])[0][:, 0], TRACES[kept] + 5)


def test_wavedump_files_of_different_runs_are_not_matched_silently(read):
    first = bench.wavedump(TRACES)
    assert kinds(read(first, bench.wavedump(TRACES, 1, tags=range(40)))[2]) == ["timestamps"]
    with pytest.raises(PsaError, match="no event number in common"):
        read(first, bench.wavedump(TRACES, 1, range(50, 90)))
    with pytest.raises(PsaError, match="2 of channel 0, 1 of channel 1"):
        read(first, first, bench.wavedump(TRACES, 1))


def test_wavedump_files_of_one_channel_are_parts(read):
    files = [
        bench.wavedump(TRACES[k : k + 20] + c, c, range(k, k + 20)) for k in (0, 20) for c in (0, 1)
    ]
    traces, own, _ = read(*files)
    np.testing.assert_array_equal(traces, np.stack([TRACES, TRACES + 1], axis=1))
    assert own["event_number"].tolist() == list(range(40))
    traces, _, source = read(files[0][:-1], files[2])
    assert traces.shape == (39, 1, 64) and "a: truncated" in source.findings[0].message


@pytest.mark.parametrize("bits", range(8, 16))
def test_compass_has_the_fields_that_its_bits_name(read, bits):
    traces, own, source = read(bench.compass(TRACES, [0, 5] * 20, bits))
    np.testing.assert_array_equal(traces[:, 0], TRACES)
    rows = np.arange(40)
    fields = {
        1: ("energy", rows),
        2: ("energy_calibrated", rows / 4),
        4: ("energy_short", rows + 100),
    }
    expected = dict(field for bit, field in fields.items() if bits & bit)
    expected |= {"board": 2, "channel": rows % 2 * 5, "flags": 0x4000}
    assert own.pop("timestamp").tolist() == (2**60 + 1_000_003 * rows).tolist()
    assert own.keys() == expected.keys() and all((own[k] == expected[k]).all() for k in own)
    assert source.carried["timestamp"].attrs["units"] == "ps"


def test_compass_channels_are_rows_and_may_differ_in_length(read):
    traces = [trace[: 50 if k % 3 == 2 else 30 if k == 9 else 64] for k, trace in enumerate(TRACES)]
    content = bench.compass(traces, np.arange(40) % 3)
    with pytest.raises(PsaError, match="differ in length; give --channels 2 or 0-1"):
        read(content)
    with pytest.raises(PsaError, match="no channel 7; give --channels from among 0-2"):
        read(content, channels=[1, 7])
    short, _, source = read(content, channels=[2])
    np.testing.assert_array_equal(short[:, 0], TRACES[2::3, :50])
    assert not source.findings and +source.accounts.skipped == {"of other channels": 27}
    _, own, source = read(content, channels=[0])
    assert own["energy"].tolist() == [0, 3, 6, *range(12, 40, 3)] and kinds(source) == [
        "trace-length"
    ]


def test_compass_files_of_each_channel_are_joined_even_if_one_is_empty(read):
    files = [bench.compass(TRACES[:n, : 64 - c], [c] * n) for c, n in enumerate((0, 7, 9))]
    traces, own, _ = read(*files, channels=[2])
    assert traces.shape == (9, 1, 62) and set(own["channel"]) == {2}
    with pytest.raises(PsaError, match="no whole trace"):
        read(files[0])
    with pytest.raises(PsaError, match="record again with the waveforms"):
        read(bench.compass(TRACES, [0] * 40, 5))


def test_a_missing_period_is_asked_for_but_info_needs_none(read, tmp_path):
    with pytest.raises(PsaError, match="give --sample-period-ns"):
        read(bench.compass(TRACES, [0, 0, 0, 6] * 10), sample_period_ns=None)
    summary = summarise(tmp_path / "a")
    assert summary["sample_period_ns"] is None and summary["events_by_channel"] == {
        "0": 30,
        "6": 10,
    }


def gaussian(times, centre_ns):
    return 32000 - 20000 * np.exp(-0.5 * ((times - centre_ns) / 1.2) ** 2)


@pytest.mark.parametrize("has_scalers", [True, False])
def test_drs4_channels_share_one_even_time_axis(read, has_scalers):
    boards = [{1: bench.uneven_widths(1), 3: bench.uneven_widths(4)}, {2: bench.uneven_widths(3)}]
    rng = np.random.default_rng(0)
    cells, centres = (
        np.r_[[[0, 1023]], rng.integers(0, 1024, (39, 2))],
        rng.uniform(20, 490, (40, 3)),
    )
    content = bench.drs4(boards, cells, lambda e, c, t: gaussian(t, centres[e, c]), has_scalers)
    traces, own, source = read(gzip.compress(content[:-9]), sample_period_ns=None)
    assert source.channel_numbers == (1, 3, 6) and kinds(source) == ["truncated"]
    assert source.recording.sample_period_ns == 0.5 and traces.shape == (39, 3, 1024)
    times, charge = 0.5 * np.arange(1024), 32000.0 - traces
    assert np.abs(traces - gaussian(times, centres[:39, :, None])).max() < 100
    assert np.abs(charge @ times / charge.sum(axis=2) - centres[:39]).max() < 0.001
    start = datetime(2024, 2, 29, 13, 5, 59, tzinfo=UTC).timestamp()
    assert own["timestamp"].tolist() == [1000 * start + k for k in range(39)]
    assert own["serial_number"].tolist() == list(range(1, 40)) and set(own["range_mv"]) == {450}


@pytest.mark.parametrize("level", [0, 18000, 65535])
def test_a_clipped_top_of_drs4_stays_flat(read, level):
    sign = 1 if level > 32000 else -1

    def clipped(event, channel, times):
        height = 150_000 * np.exp(-0.5 * ((times - 100 - 0.1 * event) / 1.5) ** 2)
        return 32000 + sign * np.minimum(height, abs(level - 32000))

    content = bench.drs4([{1: bench.uneven_widths(0)}], 37 * np.c_[:20], clipped)
    traces = read(content)[0][:, 0].astype(int)
    assert (sign * (traces - level)).max() == 0
    for event, trace in enumerate(traces):
        is_deep = np.abs(0.5 * np.arange(1024) - 100 - 0.1 * event) < 1.7
        assert (trace[is_deep] == level).all()


def test_drs4_cells_that_nearly_coincide_do_not_amplify_the_noise(read):
    widths, rng = np.full(1024, 0.2), np.random.default_rng(0)
    widths[::16] = 0.001
    content = bench.drs4([{1: widths}], np.c_[:9], lambda *_: rng.normal(30000, 50, 1024))
    assert read(content)[0].std() < 60


def test_drs4_with_even_cells_is_unchanged(read):
    samples = bench.pulses(3, 1024)
    content = bench.drs4([{4: np.full(1024, 0.2)}], np.c_[5:8], lambda e, *_: samples[e])
    np.testing.assert_array_equal(read(content)[0][:, 0], samples)
    with pytest.raises(PsaError, match="no channel 0; give --channels from among 4"):
        read(content, channels=[0])
    with pytest.raises(PsaError, match="truncated before its first event"):
        read(content[:2000])


def test_compass_keeps_its_picoseconds_in_whatever_order_they_come(tmp_path):
    later, earlier = (bench.compass(TRACES, [c] * 40, 9, 10**15 - c * 10**14) for c in (0, 1))
    (path := tmp_path / "run.BIN").write_bytes(later + earlier[2:])
    (chunk,) = psatool.open_run(path, sample_period_ns=2)
    assert chunk.columns["timestamp"][41] == 9 * 10**14 + 1_000_003
    job = Job("convert", Options(), InputLayout(None, 2.0), threads=1)
    assert not job.run(path, tmp_path / "o.h5").findings


def test_timestamps_and_channel_numbers_reach_the_output_and_come_back(tmp_path):
    paths = [tmp_path / f"wave{c}.dat" for c in (2, 5, 6)]
    for path, channel in zip(paths, (2, 5, 6), strict=True):
        path.write_bytes(bench.wavedump(TRACES + channel, channel))
    job = Job("convert", Options(), InputLayout(None, 2.0, channels=(6, 2)), threads=1)
    outcome = job.run(paths[0], tmp_path / "o.h5", later=paths[1:])
    assert not outcome.findings and not any("parts" in note for note in outcome.notes)
    with h5py.File(tmp_path / "o.h5") as file:
        assert json.loads(file.attrs["channel_numbers"]) == [6, 2]
        assert json.loads(file.attrs["provenance"])["options"]["channels"] == [6, 2]
        assert file["events/timestamp"][3] == 3007
    run = psatool.open_run(tmp_path / "o.h5", channels="2")
    (chunk,) = run
    np.testing.assert_array_equal(chunk.waveforms[:, 0], TRACES + 2)
    assert run.channel_numbers == (2,) and chunk.columns["timestamp"][3] == 3007
    with open_source(tmp_path / "o.h5") as source:  # so that no time_ns is made from it
        assert "timestamp" not in next(source.columns())
