"""A run's parts: their order, their gaps, and which files --follow takes for them."""

import gzip
import os
import resource
import shutil
import threading
import time
from pathlib import Path

import laboratory as lab
import numpy as np
import pytest
import toy

import psatool
from psatool.io.files import follow
from psatool.io.files.compressed import ByteStream
from psatool.io.files.parts import RunParts


def parts_of(folder, names):
    for name in names.split():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).touch()
    return RunParts.of([folder / name for name in names.split()])


@pytest.mark.parametrize(
    ("given", "ordered", "missing"),
    [
        ("r.gz.1 r.gz.10 r.gz.2", "r.gz.1 r.gz.2 r.gz.10", [f"r.gz.{k}" for k in range(3, 10)]),
        ("r.dat.1 r.dat.2.gz r.dat", "r.dat r.dat.1 r.dat.2.gz", []),
        ("r_002.h5 r.h5", "r.h5 r_002.h5", ["r_001.h5"]),
        ("r.dat.3 r.dat.2", "r.dat.2 r.dat.3", ["r.dat.1"]),
        ("p10_run4.h5 p9_run4.h5", "p9_run4.h5 p10_run4.h5", []),
        ("10/r.dat 9/r.dat", "9/r.dat 10/r.dat", []),
        ("d1/r.dat.2 d2/r.dat.1 d2/r.dat.3", "d2/r.dat.1 d1/r.dat.2 d2/r.dat.3", []),
        ("x_29_1 x_29_0 x_31_0 x_31_1", "x_29_0 x_29_1 x_31_0 x_31_1", []),
        ("cr31.dat cr29.dat", "cr29.dat cr31.dat", []),
        ("r_3_cr29.h5 r_1_cr29.h5", "r_1_cr29.h5 r_3_cr29.h5", ["r_2_cr29.h5"]),
        ("r_0.mode3 r_2.mode3", "r_0.mode3 r_2.mode3", ["r_1.mode3"]),
        ("x_29_0 x_31_0", "x_29_0 x_31_0", []),
        ("t1200.h5 t1300.h5", "t1200.h5 t1300.h5", []),
        ("31-12-2026.h5 01-01-2027.h5", "31-12-2026.h5 01-01-2027.h5", []),
        ("start middle end start", "start middle end", []),
    ],
)
def test_the_order_and_the_gaps(tmp_path, given, ordered, missing):
    parts = parts_of(tmp_path, given)
    assert [str(path.relative_to(tmp_path)) for path in parts.paths] == ordered.split()
    assert [name for finding in parts.findings for name in finding.facts["missing"]] == missing


def test_pipes_stay_in_the_order_given(tmp_path):
    for path in (pipes := [tmp_path / "63", tmp_path / "61"]):
        os.mkfifo(path)
    assert RunParts.of(pipes).paths == pipes and not RunParts.of(pipes).findings


def test_a_part_and_its_compressed_copy_are_refused(tmp_path):
    with pytest.raises(psatool.PsaError, match=r"r\.1\.gz: it is the same part .*r\.1;"):
        parts_of(tmp_path, "r.1 r.1.gz r.2")


@pytest.fixture
def few_descriptors():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 100, limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize("kind", ["h5", "root", "dat"])
def test_each_part_is_opened_in_its_turn(tmp_path, few_descriptors, kind):
    count = 30 if kind == "root" else 300
    traces = np.random.default_rng(0).integers(-99, 99, (count, 37, 20)).astype("i2")
    raw = lab.mode3_records(traces, 29, 1000 + 1000 * np.arange(count)).tobytes()
    for k, cut in enumerate(np.array_split(np.frombuffer(raw, "u1"), count + 7)):
        path, event = tmp_path / f"run_{k}.{kind}", traces[k : k + 1]
        if kind == "dat":
            path.write_bytes(cut)
        elif k < count and kind == "h5":
            toy.write(path, event)
        elif k < count:
            lab.agata_tree(path, event, [0], [1000 + k], [1.0])
    chunks = list(psatool.open_run(sorted(tmp_path.iterdir())))
    np.testing.assert_array_equal(np.concatenate([chunk.waveforms for chunk in chunks]), traces)


def test_compressed_data_are_not_continued_over_a_gap(tmp_path):
    data = np.random.default_rng(0).integers(0, 9, 300_000, "u1").tobytes()
    for k, part in enumerate(np.array_split(np.frombuffer(gzip.compress(data), "u1"), 3)):
        (tmp_path / f"r.gz.{k}").write_bytes(part)
    stream = ByteStream(RunParts.of([tmp_path / "r.gz.0", tmp_path / "r.gz.2"]))
    read = read_all(stream)
    assert stream.cut and not stream.damage and data.startswith(read[: stream.starts[1]])


def read_all(stream):
    buffer = memoryview(bytearray(1 << 20))
    return bytes(buffer[: stream.fill(buffer)])


A, B, C = (np.random.default_rng(k).bytes(5000) for k in range(3))


@pytest.fixture
def followed(tmp_path, monkeypatch):
    """A function that follows files, and does each of its `steps` once the reader has caught up.
    It returns the bytes, the names of the files that were read, and the kinds of finding."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(follow, "_SETTLE_SECONDS", 0.0)
    monkeypatch.setattr(follow, "_LISTING_SECONDS", 0.0)
    monkeypatch.setattr(follow, "stop_following", stop := threading.Event())

    def followed(names, *steps):
        stream, read = ByteStream(RunParts.of([*map(Path, names.split())]), 100), []
        reader = threading.Thread(target=lambda: read.append(read_all(stream)))
        reader.start()
        for step in (*steps, stop.set):
            for _ in range(2):
                stream.reader.has_caught_up = False
                while reader.is_alive() and not stream.reader.has_caught_up:
                    time.sleep(0.005)
            step()
        reader.join()
        kinds = [finding.kind for finding in stream.reader.findings]
        return read[0], " ".join(path.name for path in stream.parts.paths), kinds

    return followed


def write(name, data, mode="wb"):
    def step():
        with open(name, mode) as file:
            file.write(data)

    return step


@pytest.mark.parametrize(
    ("first", "second", "is_joined"),
    [
        ("run.dat", "run.dat.1", True),
        ("run.dat", "run_001.dat", True),
        ("Run0041.dat", "Run0041.dat.000", True),
        ("run.dat.9", "run.dat.10", True),
        ("run41_07.dat", "run41_08.dat", True),
        ("data_part7.dat", "data_part8.dat", True),
        ("raw_29_0", "raw_29_1", True),
        ("Run0041.dat", "Run0042.dat", False),
        ("run_001.dat", "run_002.dat", False),
        ("co60_41.dat", "co60_42.dat", False),
        ("run.dat", "run1.dat", False),
        ("run41.mode3", "run41.mode3.1", True),
        ("e19.run41", "e19.run42", False),
        ("run_2026_41.dat", "run_2026_42.dat", False),
        ("co60.dat", "co60_41.dat", False),
        ("raw_29_0", "raw_30_0", False),
    ],
)
def test_which_file_continues_a_run(followed, first, second, is_joined):
    write(first, A)()
    read, names, _ = followed(first, write(second, B))
    assert (read, names) == ((A + B, f"{first} {second}") if is_joined else (A, first))


def test_a_doubtful_next_file_is_named_and_two_given_parts_settle_it(followed):
    for k, data in enumerate((A, B, C), 41):
        write(f"run_{k}.dat", data)()
    assert followed("run_41.dat") == (A, "run_41.dat", ["next-run"])
    assert followed("run_42.dat run_41.dat")[0] == A + B + C


def test_a_link_stands_for_the_run_that_it_led_to_at_the_start(followed):
    write("Run41.dat", A)()
    write("Run42.dat", C)()
    os.symlink("Run41.dat", "current")
    relink = lambda: os.remove("current"), lambda: os.symlink("Run42.dat", "current")
    assert followed("current", *relink, write("Run41.dat.1", B))[0] == A + B


def test_a_queued_part_is_found_compressed_or_named_if_it_has_gone(followed):
    def compress():
        write("r.1.gz", gzip.compress(B))()
        os.remove("r.1")

    write("r", A)()
    assert followed("r", write("r.1", b""), compress) == (A + B, "r r.1.gz", [])
    write("s", A)()
    write("s.1", B)()
    stream = ByteStream(RunParts.of([Path("s"), Path("s.1")]), 0.01)
    os.remove("s.1")
    assert read_all(stream) == A and stream.reader.findings[0].facts == {"files": ["s.1"]}
    assert list(stream.parts.named_in({"inputs": {"later_parts": []}})["inputs"]) == ["events"]


def test_the_next_run_in_a_folder_of_the_same_name_is_not_joined(followed):
    os.mkdir("now")
    write("now/r", A)()
    moves = lambda: os.rename("now", "Run41"), write("Run41/r.1", B), lambda: os.mkdir("now")
    assert followed("now/r", *moves, write("now/r.1", C)) == (A, "r", ["unread"])


def test_a_reader_stays_with_its_run_in_another_directory(tmp_path, monkeypatch):
    for rows in (1, 2):
        (tmp_path / str(rows)).mkdir()
        toy.write(tmp_path / f"{rows}/run.h5", np.zeros((rows, 13, 60)))
    monkeypatch.chdir(tmp_path / "1")
    run = psatool.open_run("run.h5")
    monkeypatch.chdir(tmp_path / "2")
    assert [len(chunk.rows) for chunk in run] == [1]


def test_a_part_is_left_only_once_the_next_holds_data(followed):
    write("r", A)()
    steps = write("r.1", b""), write("r.2", b""), write("r", B, "ab"), write("r.2", C)
    assert followed("r", *steps) == (A + B + C, "r r.1 r.2", [])


def test_a_missing_part_is_waited_for_and_named_at_the_end(followed):
    write("r", A)()
    steps = write("r.2", C), write("r.4", A), write("r.1", B)
    assert followed("r", *steps) == (A + B + C + A, "r r.1 r.2 r.4", ["missing-part"])


def test_a_part_that_an_earlier_run_has_left_is_not_joined(followed):
    write("r", A)()
    write("r.1", B)()
    os.utime("r.1", (0, time.time() - 3600))
    assert followed("r") == (A, "r", ["unread"])


def test_a_part_that_grows_after_it_was_left_is_a_failure(followed):
    write("r", A)()
    assert followed("r", write("r.1", C), write("r", B, "ab"))[::2] == (A + C, ["input-changed"])


def test_a_longer_copy_is_followed(followed):
    write("r", A)()
    as_rsync = write("new", A + B), lambda: os.replace("new", "r")
    as_cp = write("r", b""), write("r", A, "ab"), write("r", B + C, "ab")
    assert followed("r", *as_rsync, *as_cp) == (A + B + C, "r", [])


@pytest.mark.parametrize(
    "steps",
    [
        [write("r", A[:3000])],
        [write("r", C + B)],
        [write("new", B + C), lambda: os.replace("new", "r")],
        [lambda: os.replace("r", "r.1"), write("r", B)],  # as logrotate does
        [write("r", B[:99]), lambda: shutil.copy("r", "r.0")],
    ],
    ids=["truncated", "rewritten", "replaced", "rotated", "begun again"],
)
def test_other_data_in_a_followed_files_place_end_the_run(followed, steps):
    write("r", A)()
    read, _, kinds = followed("r", *steps)
    assert read == A and kinds[0] == "input-changed"
