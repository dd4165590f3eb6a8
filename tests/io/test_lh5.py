import os
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
from helpers import psatool, refusal, table

from psatool.kernels.runtime.places import guarded_cache

with guarded_cache():  # every parallel worker imports this file
    import lgdo
    import lh5
    from lh5.compression import RadwareSigcompress, ULEB128ZigZagDiff

ROWS, SAMPLES = 40, 1500
SHIFTS = np.random.default_rng(0).normal(0, 3, ROWS)


def traces():
    rng = np.random.default_rng(1)
    t = np.arange(SAMPLES) - 700 - SHIFTS[:, None]

    def pulse(t):
        return (1 + np.tanh(t / 4)) / 2 * np.exp(-t.clip(min=0) / 9000)

    values = 12000 + rng.uniform(2000, 9000, (ROWS, 1)) * pulse(t) + rng.normal(0, 12, t.shape)
    values[3] += 3000 * pulse(t[3] - 400)
    values[9] += 1500 * pulse(t[9] + 300)
    values[12] += 6000 * np.exp(-np.arange(SAMPLES) / 9000)
    return values.round().astype(np.uint16)


def write(path, names=("ch1/raw",), codec=None, **storage):
    waveform = lgdo.WaveformTable(
        t0=np.arange(ROWS) * 2.0, t0_units="us", dt=0.016, dt_units="us", values=traces()
    )
    if codec:
        waveform.values.attrs["compression"] = codec
    columns = {
        "waveform": waveform,
        "timestamp": lgdo.Array(np.arange(ROWS) + 0.1, attrs={"units": "s"}),
        "tracelist": lgdo.VectorOfVectors([[k] * (k % 3) for k in range(ROWS)], dtype=np.int16),
    }
    for name in names:
        lh5.write(
            lgdo.Table(col_dict=columns), name, str(path), **(storage or {"compression": "gzip"})
        )
    return path


def check(path):
    events = table(path, "events")
    assert list(np.flatnonzero(events["status"])) == [3, 9]
    error = (events["shift_ns"] - 16 * SHIFTS)[events["status"] == 0]
    assert np.abs(error - np.median(error)).max() < 1.5
    assert abs(np.nanmedian(events["shift_ns"])) < 0.5


def test_the_mean_reference_needs_no_option_and_lh5_reads_the_output(tmp_path):
    source, out = write(tmp_path / "in.lh5"), tmp_path / "out.h5"
    psatool("correct", source, "--reference", "mean", "-o", out)
    check(out)
    events = lh5.read("events", str(out))
    assert events["tracelist"] == lh5.read("ch1/raw/tracelist", str(source))
    assert events["timestamp"].attrs["units"] == "s" and events["t0"].attrs["units"] == "us"
    assert events["shift_ns"].attrs["units"] == "ns"
    mean = lh5.read("reference", str(out)).nda
    assert mean.shape == (1, SAMPLES) and 2000 < np.ptp(mean) < 9000
    again = tmp_path / "again.h5"
    psatool("correct", source, "--reference", out, "--reference-dataset", "reference", "-o", again)
    np.testing.assert_allclose(
        table(again, "events")["shift_ns"], events["shift_ns"].nda, atol=1e-3
    )


def test_lh5_reads_hits(tmp_path, events_file, basis_file):
    psatool("locate", events_file, "--basis", basis_file, "-o", tmp_path / "out.h5")
    hits = lh5.read("hits", str(tmp_path / "out.h5"))
    assert len(hits) == 200 and hits["x_mm"].attrs["units"] == "mm"


def test_several_tables_are_listed(tmp_path):
    source = write(tmp_path / "in.lh5", ["ch1/raw", "ch2/raw"])
    command = ["correct", source, "--reference", "mean", "-o", tmp_path / "out.h5"]
    assert "--dataset: /ch1/raw/waveform, /ch2/raw/waveform" in refusal(*command)
    psatool(*command, "--dataset", "ch2")
    with h5py.File(source, "r+") as file:
        del file["ch2"]
        file["same"] = file["ch1"]
    psatool(*command, "--overwrite")
    with h5py.File(source, "r+") as file:
        file["ch1/raw/waveform/dt"][5] = 0.008
    assert "differs between rows" in refusal(*command, "--overwrite")


@pytest.mark.parametrize(
    ("storage", "module", "named"),
    [
        ({"compression": hdf5plugin.Zstd()}, "hdf5plugin", "Zstandard"),
        ({"codec": RadwareSigcompress(codec_shift=-32768)}, "lh5", "radware_sigcompress"),
        ({"codec": ULEB128ZigZagDiff()}, "lh5", "uleb128_zigzag_diff"),
    ],
)
def test_compressed_files_with_and_without_the_extra(tmp_path, storage, module, named):
    command = [
        "correct",
        write(tmp_path / "in.lh5", **storage),
        "--reference",
        "mean",
        "-o",
        tmp_path / "out.h5",
    ]
    (tmp_path / f"{module}.py").write_text("raise ImportError")
    line = refusal(*command, env={"PYTHONPATH": str(tmp_path)})
    assert named in line and 'pip install "psatool[lh5]"' in line
    psatool(*command)
    check(tmp_path / "out.h5")


def test_jobs_that_start_together_leave_the_codecs_working(tmp_path):
    path = write(tmp_path / "in.lh5", codec=ULEB128ZigZagDiff())
    script = (
        "import pathlib, sys\n"
        "from psatool.io.formats import open_source\n"
        "print(open_source(pathlib.Path(sys.argv[1])).read(slice(0, 1)).sum())"
    )
    env = os.environ | {"TMPDIR": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "usual")}
    for jobs in (2, 1):
        command = [sys.executable, "-c", script, path]
        runs = [subprocess.Popen(command, env=env, stdout=subprocess.PIPE) for _ in range(jobs)]
        assert [int(run.communicate()[0]) for run in runs] == [traces()[0].sum()] * jobs
    assert list(tmp_path.glob("psatool-*/*/*varlen*")) and not list(tmp_path.glob("usual/*/*"))


def test_the_first_events_keep_their_columns_and_a_ragged_one_is_named(tmp_path):
    source, out = write(tmp_path / "in.lh5"), tmp_path / "out.h5"
    said = psatool("correct", source, "--reference", "mean", "--max-events", 20, "-o", out).stderr
    events = table(out, "events")
    np.testing.assert_array_equal(events["t0"], 2.0 * np.arange(20))
    assert "tracelist" in said and "tracelist" not in events
