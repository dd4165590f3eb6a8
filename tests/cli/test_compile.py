import os
import shutil
import subprocess
import sys
from pathlib import Path

import laboratory as lab
import numpy as np
import pytest
import toy
from helpers import COMMAND

import psatool

pytestmark = pytest.mark.slow


def said(*args, env=None, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, args)], env=os.environ | (env or {}), capture_output=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stderr.decode()


def test_compiling_is_announced_once_unless_quiet(tmp_path):
    signals = toy.write(tmp_path / "s.h5", toy.pulses(toy.grid(4.0)), position_mm=toy.grid(4.0))
    command = ["build-basis", signals, "-o", tmp_path / "b.h5", "--overwrite"]
    first, second = ({"NUMBA_CACHE_DIR": str(tmp_path / name)} for name in "ab")
    assert said(*command, env=first).count("compiling kernels") == 1
    assert "compiling kernels" not in said(*command, env=first)
    assert said(*command, "--quiet", env=second) == ""


# As for a user who may read the installation, but not write in it; the superuser may always write.
AS_A_USER = """
import os, sys, tempfile
from psatool.cli import main
create, install = tempfile.TemporaryFile, os.getcwd()
def refuse(dir=None, **options):
    if str(dir).startswith(os.path.join(install, "psatool")):
        raise PermissionError(dir)
    return create(dir=dir, **options)
tempfile.TemporaryFile = refuse
main()
"""


def test_an_installation_is_compiled_once_for_all(tmp_path, events_file, basis_file):
    shutil.copytree(Path(psatool.__file__).parent, tmp_path / "psatool")  # with what is cached
    env = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path / "home"), "PYTHONPATH": ""}
    assert f"are in {tmp_path}/psatool/kernels" in said("compile", env=env, cwd=tmp_path)
    traces = np.zeros((3, 37, 60), "i2")
    (tmp_path / "mode3.dat").write_bytes(lab.mode3_records(traces, 29, 99 * np.arange(3)).tobytes())
    (tmp_path / "greta.dat").write_bytes(lab.greta_message(traces[0], 1, 5, 0))
    for line in (
        f"locate {events_file} --basis {basis_file}",
        f"locate {events_file} --basis {basis_file} --method chi2 --sample-period-ns 8",
        f"correct {events_file} --basis {basis_file}",
        f"correct {events_file} --reference mean",
        f"calibrate {events_file} --basis {basis_file}",
        "simulate --crystal agata-b --field-step-mm 4 --source co60 -n 9",
        "convert mode3.dat",
        "convert greta.dat",
    ):
        command = [sys.executable, "-c", AS_A_USER, *line.split(), "-o", "o.h5", "--overwrite"]
        done = subprocess.run(command, env=os.environ | env, cwd=tmp_path, capture_output=True)
        assert done.returncode == 0 and b"compiling" not in done.stderr, (line, done.stderr)
    assert (tmp_path / "home/numba").is_dir() and not list(tmp_path.glob("home/**/*.nbc"))
