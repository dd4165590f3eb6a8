import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
import toy
from helpers import psatool, refusal, table


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "psatool", "locate", "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--basis" in done.stdout and "typer" in imported
    assert not imported & {"numba", "numpy", "h5py"}


def test_the_main_job(tmp_path, events_file):
    points = toy.grid()
    signals = toy.write(tmp_path / "signals.h5", toy.pulses(points), position_mm=points)
    basis, out = tmp_path / "basis.h5", tmp_path / "out.h5"
    psatool("build-basis", signals, "-o", basis)
    done = psatool("locate", events_file, "--basis", basis, "-o", out, "--method", "taylor2")
    assert done.stdout == "" and "200 good" in done.stderr

    scores = json.loads(psatool("evaluate", out, "--truth", events_file, "--json").stdout)
    assert [group["energy"] for group in scores["by_energy"]] == [500, 1500]
    assert scores["all"]["position"]["mean_mm"] < 0.2
    assert "position error, mean" in psatool("evaluate", out, "--truth", events_file).stdout

    with h5py.File(out) as file, h5py.File(events_file) as source:
        assert file["events/timestamp"][()].tobytes() == source["timestamp"][()].tobytes()
        assert file["hits/energy"].attrs["units"] == "keV"
        np.testing.assert_allclose(file["hits/energy"], source["truth/energy"], rtol=0.02)
        assert file.attrs["format_version"] == 1
    made = json.loads(psatool("info", out, "--json").stdout)["provenance"]
    assert made["options"]["method"] == "taylor2"
    assert f"id: {made['inputs']['basis']['id']}" in psatool("info", basis).stdout


def test_corrected_traces_are_valid_input(tmp_path, events_file, basis_file):
    once, twice = tmp_path / "once.h5", tmp_path / "twice.h5"
    psatool("correct", events_file, "--basis", basis_file, "-o", once)
    psatool("correct", events_file, "--reference", once, "-o", twice)
    first = table(once, "events")
    np.testing.assert_allclose(table(twice, "events")["shift_ns"], first["shift_ns"], atol=0.2)
    psatool("locate", once, "--basis", basis_file, "-o", twice, "--overwrite")
    again = table(twice, "events")
    assert np.median(np.abs(again["shift_ns"])) < 0.3
    np.testing.assert_array_equal(again["timestamp"], first["timestamp"])


def test_another_layout_and_a_clashing_column(tmp_path):
    t = np.arange(64.0)
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["run/traces"] = [np.exp(-(((t - at) / 5) ** 2)) for at in (30, 33.5)]
        file["run/status"] = [7, 8]
        file["run/note"] = ["[red]é", "b"]
    with h5py.File(tmp_path / "ref.h5", "w") as file:
        file["run/traces"] = [np.exp(-(((t - 30) / 5) ** 2))]
    layout = ["--dataset", "run/traces", "--sample-period-ns", 4]
    psatool("correct", "in.h5", "--reference", "ref.h5", "-o", "out.h5", *layout, cwd=tmp_path)
    events = table(tmp_path / "out.h5", "events")
    np.testing.assert_allclose(events["shift_ns"], [0, 14], atol=0.01)
    assert list(events["input_status"]) == [7, 8] and list(events["status"]) == [0, 0]
    assert events["note"][0].decode() == "[red]é"


BAD_FILES = {
    "no such file": lambda path, good: None,
    "is empty": lambda path, good: path.touch(),
    "not an HDF5 file": lambda path, good: path.write_text("1, 2, 3\n" * 500),
    "truncated": lambda path, good: path.write_bytes(good.read_bytes()[:9000]),
    "of shape (60,)": lambda path, good: toy.write(path, np.zeros(60)),
    "9 channels but the basis has 13": lambda path, good: toy.write(path, np.zeros((2, 9, 60))),
    "too unlike": lambda path, good: toy.write(
        path, np.zeros((2, 13, 60)), {"sample_period_ns": 1e-8}
    ),
    "sample_period_ns is missing": lambda path, good: toy.write(
        path, np.zeros((2, 13, 60)), {"sample_period_ns": None}
    ),
    "sample_period_ns must be a positive number": lambda path, good: toy.write(
        path, np.zeros((2, 13, 60)), {"sample_period_ns": -1}
    ),
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_bad_file_gets_one_line_and_no_output(tmp_path, events_file, basis_file, cause):
    bad = tmp_path / "bad.h5"
    BAD_FILES[cause](bad, events_file)
    line = refusal("locate", bad, "--basis", basis_file, "-o", tmp_path / "out.h5")
    assert str(bad) in line and cause in line
    assert set(tmp_path.iterdir()) <= {bad}


@pytest.mark.parametrize(
    "arguments",
    [
        ["correct", "e.h5", "-o", "o.h5"],
        ["correct", "e.h5", "-o", "o.h5", "--basis", "b.h5", "--reference", "r.h5"],
        ["locate", "e.h5", "-o", "o.h5", "--basis", "b.h5", "--method", "scalar"],
        ["locate", "e.h5", "-o", "o.h5", "--basis", "b.h5", "--noise", "nan"],
        ["locate", "e.h5", "-o", "o.h5", "--basis", "b.h5", "--threads", "0"],
    ],
)
def test_wrong_usage_exits_with_2(arguments):
    assert "Usage" in psatool(*arguments, status=2).stderr


def test_quiet_keeps_the_warnings(tmp_path, basis_file):
    events = toy.write(tmp_path / "e.h5", np.roll(toy.events(toy.anywhere(200)), 1, axis=1))
    command = ["locate", events, "--basis", basis_file, "-o", tmp_path / "o.h5", "--quiet"]
    lines = psatool(*command, "--jitter-ns", 3).stderr.splitlines()
    assert "--jitter-ns has no effect on fit" in lines[0] and "order" in lines[1]
    with h5py.File(tmp_path / "o.h5") as file:
        assert json.loads(file.attrs["findings"])[0]["kind"] == "channel-order"


def test_a_calibration_and_a_files_reference_are_wrong_usage(tmp_path):
    (tmp_path / "c.toml").write_text('reference = "mean"')
    options = ["--config", "c.toml", "--calibration", "c.h5", "-o", "o.h5"]
    assert "needs --basis" in psatool("correct", "e.h5", *options, status=2, cwd=tmp_path).stderr
