import json
import os
import shutil
import subprocess
from dataclasses import replace

import h5py
import numpy as np
import pytest
import toy
from helpers import COMMAND, assert_same_tables, psatool, refusal, table

from psatool.core.options import Options
from psatool.io.hdf5 import writing as output
from psatool.pipeline import batch
from psatool.pipeline.jobs import Job


@pytest.fixture
def folder(tmp_path, events_file, basis_file):
    for name in ("a.h5", "b.h5", "sub/a.h5"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(events_file, tmp_path / name)
    shutil.copy(basis_file, tmp_path / "basis.h5")
    return tmp_path


def run(folder, *args, command="locate", status=0):
    """Each input's entry in the summary."""
    common = ["--basis", "basis.h5", "--out-dir", "out", "--json"]
    done = psatool(command, *args, *common, cwd=folder, status=status)
    return {entry["input"]: entry for entry in json.loads(done.stdout)["files"]}


def states(files):
    return [entry["status"] for entry in files.values()]


def test_only_what_changed_is_redone(folder):
    assert states(run(folder, "a.h5", "b.h5", "--dry-run")) == ["planned", "planned"]
    assert not (folder / "out").exists()
    assert states(run(folder, "a.h5", "b.h5", "./a.h5")) == ["done", "done"]
    assert states(run(folder, "a.h5", "b.h5", "--threads", 1)) == ["skipped", "skipped"]
    os.utime(folder / "b.h5")
    assert states(run(folder, "a.h5", "b.h5")) == ["skipped", "done"]
    assert run(folder, "a.h5", "--method", "taylor2")["a.h5"]["reason"] == "changed: options"
    with h5py.File(folder / "basis.h5", "r+") as file:
        file.attrs["id"] = "another"
    assert run(folder, "b.h5")["b.h5"]["reason"] == "changed: basis"
    os.truncate(folder / "out/b.h5", 3000)
    assert run(folder, "b.h5")["b.h5"]["reason"] == "the output is damaged"
    assert sorted(os.listdir(folder / "out")) == ["a.h5", "b.h5"]


def test_deciding_reads_no_waveforms_and_heeds_the_version(folder, monkeypatch):
    job = Job("locate", Options(), basis=folder / "basis.h5")
    (task,) = batch.plan(job, [folder / "b.h5"], folder / "sub", False, False)
    assert task.perform().status == "done"
    before = (folder / "b.h5").stat()
    (folder / "b.h5").write_bytes(bytes(before.st_size))
    os.utime(folder / "b.h5", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert task.perform().status == "skipped"
    monkeypatch.setattr(output, "__version__", output.__version__ + ".1")
    assert replace(task, dry_run=True).perform().reason == "changed: psatool's version"


def outputs(files):
    return [entry["output"] for entry in files.values()]


def test_folders_and_purposes_tell_equal_names_apart(folder):
    assert outputs(run(folder, "a.h5")) == ["out/a.h5"]
    both = run(folder, "sub/a.h5", "a.h5")
    assert states(both) == ["done", "skipped"] and outputs(both) == ["out/sub-a.h5", "out/a.h5"]
    assert states(run(folder, "sub/a.h5")) == ["skipped"]
    corrected = run(folder, "a.h5", "sub/a.h5", command="correct")
    assert outputs(corrected) == ["out/a-corrected.h5", "out/sub-a-corrected.h5"]
    assert outputs(run(folder, "a.h5", "--crystal-id", 0)) == ["out/a-crystal0-hits.h5"]


@pytest.mark.parametrize(
    ("given", "out_dir", "stem"),
    [
        ("Run0041/GlobalRaw.dat.gz", "hits", "Run0041-GlobalRaw"),
        ("run_0041_01-02/Out/Analysis/Tree_0000.root", "hits", "run_0041_01-02-Tree_0000"),
        ("Run0041/run41.h5", "hits", "run41"),
        ("Run0041/GlobalRaw.dat", "Run0041/hits", "GlobalRaw"),
        ("run41.mode3", "hits", "run41"),
        ("run7.gtd01", "hits", "run7.01"),
        ("runs2027/co60.h5", "hits", "co60"),
    ],
)
def test_an_output_has_its_runs_name(tmp_path, given, out_dir, stem):
    (task,) = batch.plan(Job("locate", Options()), [tmp_path / given], tmp_path / out_dir, 0, 0)
    assert task.names.usual[0] == tmp_path / out_dir / f"{stem}.h5"


def test_a_true_clash_is_refused_with_both_names(folder):
    shutil.copy(folder / "a.h5", folder / "a.lh5")
    files = run(folder, "a.h5", "a.lh5", "b.h5", status=1)
    assert states(files) == ["failed", "failed", "done"] and "a.lh5" in files["a.h5"]["reason"]
    run(folder, "a.h5")
    before = (folder / "out/a.h5").read_bytes()
    reason = run(folder, "sub/a.h5", "--overwrite", status=1)["sub/a.h5"]["reason"]
    assert str(folder / "a.h5") in reason and (folder / "out/a.h5").read_bytes() == before
    (folder / "a.h5").replace(folder / "sub/a.h5")  # now it is the same run, which has moved
    assert states(run(folder, "sub/a.h5")) == ["skipped"]


@pytest.mark.parametrize(
    ("options", "begins"),
    [("-o x.ROOT", b"root"), ("-o x.mode2", b"\1\0\0\0"), ("-o x.h5.tmp", b"\x89HDF")],
)
def test_an_outputs_extension_is_honoured(folder, options, begins):
    psatool("locate", "a.h5", "--basis", "basis.h5", *options.split(), cwd=folder)
    assert (folder / options.split()[1]).read_bytes()[:4] == begins


@pytest.mark.parametrize(
    "words",
    [
        "locate a.h5 --basis basis.h5 -o x.csv",
        "locate a.h5 --basis basis.h5 -o x.dat",
        "locate a.h5 --basis basis.h5 --format mode2 -o x.h5",
        "locate a.h5 --basis basis.h5 --format mode2 -o x.dat.gz",
        "correct a.h5 --reference mean -o x.root",
        "convert a.h5 -o x.npy",
        "calibrate a.h5 --basis basis.h5 -o x.toml",
        "build-basis a.h5 -o x.dat",
        "simulate --crystal greta-a -n 5 -o x.root",
    ],
)
def test_a_misleading_extension_is_refused(folder, words):
    assert words.split()[-1] in psatool(*words.split(), cwd=folder, status=2).stderr
    assert not list(folder.glob("x.*"))


def test_one_bad_file_does_not_stop_the_rest(folder):
    (folder / "bad.h5").write_text("no")
    (folder / "out").mkdir()
    (folder / "out/b.h5").write_text("someone's notes")
    arguments = ["bad.h5", "missing.h5", "b.h5", "a.h5"]
    assert states(run(folder, *arguments, status=1)) == ["failed"] * 3 + ["done"]
    assert (folder / "out/b.h5").read_text() == "someone's notes"
    lines = psatool(
        "locate", *arguments, "--basis", "basis.h5", "--out-dir", "out", "-q", cwd=folder, status=1
    ).stderr.splitlines()
    assert [line.split(": ")[1] for line in lines] == arguments[:3]
    same = ["--basis", "basis.h5", "--out-dir", ".", "--overwrite", "-q"]
    assert "also an input" in refusal("locate", "a.h5", *same, cwd=folder)


def test_mode2_outputs_are_kept_too(folder):
    assert run(folder, "a.h5", "--format", "mode2")["a.h5"]["output"] == "out/a.dat"
    assert states(run(folder, "a.h5", "--format", "mode2")) == ["skipped"]
    assert states(run(folder, "a.h5", "--format", "mode2", "--crystal-id", 5)) == ["done"]


def test_a_damaged_output_is_redone_but_damaged_data_are_kept(folder):
    run(folder, "a.h5", "b.h5")
    run(folder, "a.h5", "--format", "mode2")
    whole, precious = (folder / "out/a.h5").read_bytes(), (folder / "b.h5").read_bytes()[:-100]
    (folder / "out/a.h5").write_bytes(whole[: len(whole) // 3].ljust(len(whole), b"\0"))
    (folder / "out/b.h5").write_bytes(precious)
    assert states(run(folder, "a.h5", "b.h5", status=1)) == ["done", "failed"]
    os.truncate(folder / "out/a.dat", 1000)
    assert states(run(folder, "a.h5", "--format", "mode2")) == ["done"]
    (folder / "out/a.dat").write_bytes(precious)
    assert states(run(folder, "a.h5", "--format", "mode2", status=1)) == ["failed"]
    assert (folder / "out/b.h5").read_bytes() == (folder / "out/a.dat").read_bytes() == precious


def test_each_dataset_of_a_file_has_its_own_output(folder):
    with h5py.File(folder / "a.h5", "r+") as file:
        file["other"] = file["waveforms"][:5]
    first, second = run(folder, "a.h5"), run(folder, "a.h5", "--dataset", "other")
    assert first["a.h5"]["output"] != second["a.h5"]["output"]
    assert states(run(folder, "a.h5", "--dataset", "other")) == ["skipped"]


@pytest.mark.parametrize("virtual", [False, True])
def test_data_in_another_file(folder, virtual):
    with h5py.File(folder / "top.h5", "w") as file:
        file.attrs["sample_period_ns"], file["number"] = 10, np.arange(200)
        if virtual:
            layout = h5py.VirtualLayout((200, 13, 90), "i2")
            layout[:] = h5py.VirtualSource("b.h5", "waveforms", layout.shape)
            file.create_virtual_dataset("waveforms", layout)
        else:
            file["waveforms"] = h5py.ExternalLink("b.h5", "waveforms")
    assert run(folder, "top.h5")["top.h5"]["events"] == {"good": 200}
    assert table(folder / "out/top.h5", "events")["number"].tolist() == list(range(200))
    assert states(run(folder, "top.h5")) == ["skipped"]
    os.utime(folder / "b.h5")
    assert states(run(folder, "top.h5")) == ["done"]
    onto_it = ["top.h5", "--basis", "basis.h5", "-o", "b.h5", "--overwrite"]
    assert "also an input" in refusal("locate", *onto_it, cwd=folder)
    (folder / "b.h5").unlink()
    assert states(run(folder, "top.h5", status=1)) == ["failed"]


def test_odd_columns_are_carried(folder):
    toy.write(folder / "c.h5", np.zeros((3, 13, 60)), events=[1, 2, 3], hits=[4, 5, 6])
    with h5py.File(folder / "c.h5", "r+") as file:
        vectors = file.create_dataset("vectors", (3,), h5py.vlen_dtype("i4"))
        for row in range(3):
            vectors[row] = [row, 7]
    run(folder, "c.h5", status=1)  # the traces are flat
    carried = table(folder / "out/c.h5", "events")
    assert carried["vectors"][2].tolist() == [2, 7] and carried["hits"].tolist() == [4, 5, 6]


def test_overlapping_runs_share_the_work(folder):
    names = [f"run{k}.h5" for k in range(12)]
    for name in names:
        shutil.copy(folder / "a.h5", folder / name)
    command = [*COMMAND, "locate", *names, "--basis", "basis.h5", "--out-dir", "out", "--json"]
    runs = [subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) for _ in range(3)]
    summaries = [json.loads(each.communicate()[0]) for each in runs]
    assert [each.returncode for each in runs] == [0, 0, 0]
    assert sum(summary["done"] for summary in summaries) == len(names)
    assert sorted(os.listdir(folder / "out")) == sorted(names)
    for name in names:
        assert_same_tables(
            table(folder / "out" / name, "hits"), table(folder / "out/run0.h5", "hits")
        )


def test_an_input_in_a_writer_is_skipped_with_the_reason(folder):
    with h5py.File(folder / "b.h5", "r+"):
        files = run(folder, "a.h5", "b.h5")
        line = refusal("locate", "b.h5", "--basis", "basis.h5", "-o", "o.h5", cwd=folder)
    assert states(files) == ["done", "skipped"]
    assert "open in a writer" in files["b.h5"]["reason"] and "open in a writer" in line


def test_config_gives_defaults(folder):
    (folder / "sub/site.toml").write_text(
        'basis = "../basis.h5"\nout_dir = "results"\nquiet = true\n'
        '[locate]\nmethod = "taylor3"\njitter-ns = 4\n[correct]\nmethod = "scalar"\n',
        "utf-8-sig",
    )

    def options(path):
        with h5py.File(folder / path) as file:
            return json.loads(file.attrs["provenance"])["options"]

    config = ["--config", "sub/site.toml"]
    assert psatool("locate", "a.h5", *config, cwd=folder).stderr == ""
    assert options("sub/results/a.h5")["method"] == "taylor3"
    psatool("locate", "a.h5", *config, "--method", "chi2", "-o", "one.h5", cwd=folder)
    assert (options("one.h5")["method"], options("one.h5")["jitter_ns"]) == ("chi2", 4)
    psatool("correct", "a.h5", *config, "--reference", "b.h5", "-o", "two.h5", cwd=folder)
    assert options("two.h5")["method"] == "scalar"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('metod = "fit"', "did you mean method"),
        ("[correct]\nformat = 'mode2'", "unknown key 'format'"),
        ("threads = 2.5", "threads is 2.5"),
        ("noise = -1", "noise is -1"),
        ("method = ['fit']", "give one value"),
        ("method =", "not valid TOML"),
    ],
)
def test_a_bad_config_is_named(tmp_path, text, named):
    (tmp_path / "c.toml").write_text(text)
    line = refusal("locate", "a.h5", "--config", "c.toml", cwd=tmp_path)
    assert "c.toml" in line and named in line
