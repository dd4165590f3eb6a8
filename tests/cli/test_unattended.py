"""What goes wrong when nobody watches, each with the real command."""

import contextlib
import os
import pty
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import toy
from helpers import COMMAND, assert_same_tables, psatool, refusal, table, wait_for

import psatool as package


@pytest.fixture(scope="module")
def waveforms(events_file):
    with h5py.File(events_file) as file:
        return file["waveforms"][()]


@pytest.fixture(scope="module")
def big_file(tmp_path_factory, waveforms):
    return toy.write(tmp_path_factory.mktemp("big") / "big.h5", np.tile(waveforms, (150, 1, 1)))


@pytest.fixture(scope="module")
def clean(tmp_path_factory, events_file, basis_file):
    path = tmp_path_factory.mktemp("clean") / "out.h5"
    psatool("locate", events_file, "--basis", basis_file, "-o", path)
    return table(path, "hits")


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, -2), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_signal_leaves_the_old_output(
    tmp_path, big_file, events_file, basis_file, number, status
):
    out = tmp_path / "out.h5"
    out.write_text("old")
    options = ["--basis", basis_file, "-o", out, "--overwrite"]
    slow = ["--method", "exhaustive", "--shift-step-ns", "0.1", "--threads", "1"]
    run = subprocess.Popen([*COMMAND, "locate", big_file, *options, *slow], stderr=subprocess.PIPE)
    wait_for(lambda: list(tmp_path.glob(".*.partial")))
    run.send_signal(number)
    assert run.communicate()[1] == b"" and run.returncode == status
    assert out.read_text() == "old"
    if number == signal.SIGKILL:
        assert list(tmp_path.glob(".*.partial"))
        assert (tmp_path / ".out.h5.lock").stat().st_mode & 0o002  # any user's run may take it
        psatool("locate", events_file, *options)
    assert os.listdir(tmp_path) == ["out.h5"]


@pytest.mark.parametrize("limit", [3000, 300_000])
@pytest.mark.parametrize("command", ["locate", "correct", "locate --format mode2"])
def test_a_full_disk(tmp_path, big_file, basis_file, command, limit):
    out = tmp_path / "out"
    out.write_text("old")
    line = refusal(
        *command.split(), big_file, "--basis", basis_file, "-o", out, "--overwrite",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )  # fmt: skip
    assert "cannot write" in line and out.read_text() == "old" and os.listdir(tmp_path) == ["out"]


def test_a_bad_destination_is_refused_first(tmp_path, basis_file):
    events, link, locked = tmp_path / "events.h5", tmp_path / "link.h5", tmp_path / "locked"
    events.write_text("never read")
    link.symlink_to(events)
    locked.mkdir(0o555)
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "hits.json").symlink_to(events)
    for cause, options in {
        "also an input": [link, "--overwrite"],
        "json: the output is also": [tmp_path / "hits", "--format", "mode2", "--overwrite"],
        "loop of symbolic links": [tmp_path / "loop"],
        "does not exist": [tmp_path / "no/out.h5"],
        "not writable": [locked / "out.h5"],
        "not a regular file": [locked, "--overwrite"],
        "pass --overwrite": [Path(__file__)],
    }.items():
        assert cause in refusal("locate", events, "--basis", basis_file, "-o", *options)


def test_a_file_system_without_locks(tmp_path, events_file, basis_file, clean):
    (tmp_path / "sitecustomize.py").write_text(
        "import errno, fcntl, h5py\n"
        "def no_locks(*args):\n"
        "    raise OSError(errno.ENOLCK, 'Unable to open file (unable to lock file)')\n"
        "class File(h5py.File):\n"
        "    def __init__(self, name, mode='r', locking=None):\n"
        "        if mode == 'r' and locking is None:\n"
        "            no_locks()\n"
        "        super().__init__(name, mode, locking=locking)\n"
        "fcntl.flock, h5py.File = no_locks, File\n"
    )
    options = ["--basis", basis_file, "--out-dir", tmp_path / "out"]
    psatool("locate", events_file, *options, env={"PYTHONPATH": str(tmp_path)})
    assert_same_tables(table(tmp_path / "out/events.h5", "hits"), clean)


def small_build(folder, name):
    """A command with two small kernels to compile."""
    points = toy.grid(4.0)[:12]
    signals = toy.write(folder / f"{name}-signals.h5", toy.pulses(points), position_mm=points)
    return [*COMMAND, "build-basis", signals, "-o", folder / f"{name}.h5", "--overwrite", "--quiet"]


def test_eight_cold_starts_and_then_a_damaged_cache(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    runs = [subprocess.Popen(small_build(tmp_path, k), env=env) for k in range(8)]
    assert [run.wait() for run in runs] == [0] * 8
    for pattern, size in (("*.nbi", 0), ("*.nbc", 100)):
        cached, _ = (tmp_path / "cache").rglob(pattern)  # one for each kernel, not for each run
        os.truncate(cached, size)
        subprocess.run(small_build(tmp_path, 0), env=env, check=True)
        assert cached.stat().st_size > 100


def test_a_warm_cache_compiles_nothing_until_a_kernel_changes(tmp_path):
    install = tmp_path / "psatool"
    shutil.copytree(
        Path(package.__file__).parent, install, ignore=shutil.ignore_patterns("__pycache__")
    )
    script = (
        "import numpy, psatool\n"
        "from psatool.kernels.preprocess.edge import onset_times as kernel\n"
        "kernel(numpy.ones((1, 30), 'f4'), numpy.zeros((1, 3)))\n"
        "print(len(kernel.stats.cache_misses), psatool.__version__)"
    )

    def run(edited=None, **env):
        if edited:
            (install / edited).write_text((install / edited).read_text() + "# edited\n")
        env = os.environ | {"NUMBA_BOUNDSCHECK": "0"} | env
        said = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=env)
        return int(said.split()[0]), said.split()[1]

    (tmp_path / "pyproject.toml").touch()  # as in a checkout
    (cold, version), warm = run(), run()
    assert cold == 1 and warm == (0, version)
    compiled, later = run("kernels/fit/refine.py")  # which this kernel does not import
    assert compiled == 0 and later != version
    assert run("kernels/runtime/simd.py")[0] == 1
    assert run(NUMBA_BOUNDSCHECK="1")[0] == 1


def test_without_the_compiler_there_is_one_line(tmp_path, events_file, basis_file):
    command = ["locate", events_file, "--basis", basis_file, "-o", tmp_path / "o.h5"]
    assert "NUMBA_BOUNDSCHECK" in refusal(*command, env={"NUMBA_DISABLE_JIT": "1"})


def test_a_read_only_install_without_a_home(tmp_path):
    install = tmp_path / "install/psatool"
    shutil.copytree(
        Path(package.__file__).parent, install, ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in install.glob("kernels/*/"):
        (folder / "__pycache__").touch()  # stops even the superuser from caching there
    env = {"PYTHONPATH": str(install.parent), "HOME": "/dev/null", "TMPDIR": str(tmp_path)}
    done = subprocess.run(small_build(tmp_path, "b"), env=env, cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert list(tmp_path.glob("psatool-*/*/*.nbi"))


@pytest.mark.parametrize("rows", [0, 1])
def test_no_rows_and_one_row(tmp_path, waveforms, basis_file, clean, rows):
    events = toy.write(tmp_path / "e.h5", waveforms[:rows], timestamp=np.arange(rows))
    status = 0 if rows else 1  # no event is good
    psatool("locate", events, "--basis", basis_file, "-o", tmp_path / "hits.h5", status=status)
    np.testing.assert_array_equal(table(tmp_path / "hits.h5", "hits")["x_mm"], clean["x_mm"][:rows])
    for against in (["--basis", basis_file], ["--reference", "mean"]):
        psatool("correct", events, *against, "-o", tmp_path / "c.h5", "--overwrite", status=status)
        assert list(table(tmp_path / "c.h5", "events")["status"]) == [0] * rows


def test_storage_names_and_bad_rows_change_nothing(tmp_path, waveforms, basis_file, clean):
    spoilt = waveforms.astype(">f8")
    spoilt[3], spoilt[50, 2, 7], spoilt[51, 0, 0], spoilt[52] = 0, np.nan, -np.inf, 1e300

    def at_limits(dtype):
        values, limits = waveforms.astype(dtype), np.iinfo(dtype)
        values[3] = values[51, :, 40:] = limits.max
        values[50] = values[52, :, 40:] = limits.min
        return values

    half, text = np.array([0.5]), np.array([b"10"])
    files = {
        "a [red]run[b] é.h5": (spoilt, {"sample_period_ns": b"10.0", "kev_per_count": "0.5"}, {}),
        "b.h5": (
            at_limits("i2"),
            {"sample_period_ns": text, "kev_per_count": half},
            {"compression": "lzf"},
        ),
        "c.h5": (
            at_limits(">u2"),
            {"kev_per_count": half},
            {"compression": 9, "chunks": (77, 5, 31)},
        ),
    }
    paths = [toy.write(tmp_path / name, *content) for name, content in files.items()]
    done = psatool("locate", *paths, "--basis", basis_file, "--out-dir", tmp_path / "out [1]")
    assert "out [1]/a [red]run[b] é.h5" in done.stderr
    assert "a [red]run[b] é.h5" in psatool("info", tmp_path / "out [1]" / paths[0].name).stdout
    for path in paths:
        good = ~np.isin(clean["event"], [3, 50, 51, 52])
        assert_same_tables(
            table(tmp_path / "out [1]" / path.name, "hits"), {k: v[good] for k, v in clean.items()}
        )


def test_the_wrong_kind_of_file_is_named(tmp_path, events_file, basis_file):
    out = ["-o", tmp_path / "out.h5"]
    assert "holds a basis, not traces" in refusal("locate", basis_file, "--basis", basis_file, *out)
    assert "holds traces, not a basis" in refusal(
        "locate", events_file, "--basis", events_file, *out
    )
    newer = shutil.copy(basis_file, tmp_path / "newer.h5")
    with h5py.File(newer, "r+") as file:
        file.attrs["format_version"] = 99
    assert "format_version 99 is newer" in refusal("locate", events_file, "--basis", newer, *out)


@pytest.mark.parametrize(
    "shape", [(10**14, 13, 60), (2, 13, 10**11), (2, 10**6, 8), (10**8, 13, 60)]
)
def test_absurd_sizes(tmp_path, basis_file, shape):
    with h5py.File(tmp_path / "e.h5", "w") as file:
        file.create_dataset("waveforms", shape, "i2", chunks=(1, 13, 8))
        file.attrs["sample_period_ns"] = 10
    line = refusal("locate", tmp_path / "e.h5", "--basis", basis_file, "-o", tmp_path / "o.h5")
    assert "claims shape" in line and "limit" in line


def test_memory_in_use_does_not_grow_with_the_file(tmp_path, big_file, waveforms, basis_file):
    """Counts allocations, which unlike the benchmark's peak memory do not vary between runs."""
    script = (
        "import atexit, runpy, tracemalloc, psatool.pipeline.jobs\n"
        "from psatool.core import recording as r\n"
        "from psatool.io.hdf5 import tables as t\n"
        "from psatool.quality.monitor import Monitor as M\n"
        "r._MOST_BLOCK_ROWS = t._CHUNK_ROWS = t._FLUSH_ROWS = 50\n"
        "sizes, process = [], M.process\n"
        "def traced(monitor, *args):\n"
        "    results = process(monitor, *args)\n"
        "    tracemalloc.start()\n"
        "    sizes.append(tracemalloc.get_traced_memory()[0])\n"
        "    return results\n"
        "M.process = traced\n"
        "atexit.register(lambda: print(sorted(sizes[-30:])[15]))\n"
        "runpy.run_module('psatool', run_name='__main__')"
    )
    options = ["--basis", basis_file, "-o", tmp_path / "o.h5", "--overwrite", "--threads", "1"]
    short_file = toy.write(tmp_path / "short.h5", np.tile(waveforms, (30, 1, 1)))
    small, large = (
        int(subprocess.check_output([sys.executable, "-c", script, "correct", events, *options]))
        for events in (short_file, big_file)
    )
    assert large - small < 30 * 24_000  # bytes for each further event; its traces have 2,340


def on_a_terminal(*args, **env):
    ours, theirs = pty.openpty()
    run = subprocess.Popen(
        [*COMMAND, *args], stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"} | env
    )
    os.close(theirs)
    shown = b""
    with contextlib.suppress(OSError):
        while chunk := os.read(ours, 4096):
            shown += chunk
    os.close(ours)
    assert run.wait() == 0
    return shown.decode()


def test_progress_colour_and_quiet(tmp_path, events_file, basis_file):
    command = ["locate", events_file, "--basis", basis_file, "-o", tmp_path / "o.h5", "--overwrite"]
    coloured, plain = (on_a_terminal(*command, NO_COLOR=value) for value in ("", "1"))
    assert "100%" in coloured and "\x1b[0m" in coloured
    assert "100%" in plain and "\x1b[0m" not in plain
    assert on_a_terminal(*command, "--quiet") == ""
    assert len(psatool(*command).stderr.splitlines()) == 1


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no CPU affinity")
def test_the_default_thread_count_follows_affinity():
    script = "from psatool.core.threads import default_threads; print(default_threads())"
    one = {min(os.sched_getaffinity(0))}
    pinned = subprocess.check_output(
        [sys.executable, "-c", script], preexec_fn=lambda: os.sched_setaffinity(0, one)
    )
    assert int(pinned) == 1


def test_locate_starts_without_the_slow_imports(tmp_path, events_file, basis_file):
    words = "locate", events_file, "--basis", basis_file, "-o", tmp_path / "o.h5"
    psatool(*words)  # compiling imports more
    imported = psatool(*words, "--overwrite", env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "numba" in imported and "scipy.ndimage" not in imported and "matplotlib" not in imported
