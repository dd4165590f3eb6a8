import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import h5py
import numpy as np
import pytest
import toy
from distributed import Client, LocalCluster
from helpers import (
    COMMAND,
    TWO_LOCAL_WORKERS,
    assert_same_tables,
    psatool,
    refusal,
    table,
    wait_for,
)

from psatool import Options
from psatool.io.files.claim import CLUSTER_RUN, claim
from psatool.pipeline import configuration
from psatool.pipeline.batch import plan
from psatool.pipeline.cluster import _on_worker
from psatool.pipeline.jobs import Job


def test_a_cluster_that_loses_a_worker_gives_the_same_results(tmp_path, events_file, basis_file):
    with h5py.File(events_file) as file:
        waveforms = np.tile(file["waveforms"], (60, 1, 1))
    names = [toy.write(tmp_path / f"run{k}.h5", waveforms[k:]).name for k in range(6)]
    arguments = ["locate", *names, "--basis", str(basis_file), "--json", "--out-dir"]
    psatool(*arguments, "alone", cwd=tmp_path)

    def signature_of_a_busy_worker():
        for lock in (tmp_path / "spread").glob(".*.lock"):
            try:
                return json.loads(lock.read_text())
            except (OSError, ValueError):
                continue

    with LocalCluster(**TWO_LOCAL_WORKERS) as cluster, Client(cluster) as client:
        command = [*COMMAND, *arguments, "spread", "--scheduler", cluster.scheduler_address]
        run = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE)
        victim = wait_for(signature_of_a_busy_worker)["pid"]
        assert victim in client.run(os.getpid).values()
        os.kill(victim, signal.SIGKILL)
        summary = json.loads(run.communicate(timeout=200)[0])
        loads = client.run(lambda: configuration._shared_basis.cache_info().misses)
    assert run.returncode == 0 and summary["done"] + summary["skipped"] == 6
    assert max(loads.values()) == 1
    assert sorted(os.listdir(tmp_path / "spread")) == names
    for name in names:
        for group in ("events", "hits"):
            assert_same_tables(
                *(table(tmp_path / side / name, group) for side in ("alone", "spread"))
            )


def test_without_dask_the_message_says_how_to_get_it(tmp_path, events_file, basis_file):
    (tmp_path / "distributed.py").write_text("raise ImportError")
    arguments = [
        events_file,
        "--basis",
        basis_file,
        "--out-dir",
        tmp_path,
        "--scheduler",
        "127.0.0.1:1",
    ]
    assert "psatool[dask]" in refusal("locate", *arguments, env={"PYTHONPATH": str(tmp_path)})


@pytest.fixture
def cluster(tmp_path):
    """Starts a scheduler and a worker; each may have a stand-in for psatool."""
    started = []

    def start(scheduler=None, worker=None):
        def launch(name, stand_in, *arguments):
            (tmp_path / name).mkdir()
            if stand_in:
                (tmp_path / name / "psatool.py").write_text(stand_in)
            command = [sys.executable, "-m", "dask", name, "--host", "127.0.0.1", "--no-dashboard"]
            options = {"cwd": tmp_path / name, "stderr": subprocess.DEVNULL}
            started.append(subprocess.Popen([*command, *map(str, arguments)], **options))

        address = tmp_path / "address"
        ports = ["--port", 0, "--dashboard-address", "127.0.0.1:0"]
        launch("scheduler", scheduler, *ports, "--scheduler-file", address)
        wait_for(lambda: address.exists() and address.read_text().rstrip().endswith("}"))
        address = json.loads(address.read_text())["address"]
        launch("worker", worker, address, "--no-nanny", "--nthreads", 1)
        with Client(address) as client:
            client.wait_for_workers(1)
        return address, started

    yield start
    for each in started:
        each.kill()
        each.wait()


@pytest.mark.parametrize(
    ("where", "said"),
    [
        ({"worker": "raise ImportError"}, "lacks psatool"),
        ({"scheduler": "__version__ = '0.1'"}, "has psatool 0.1"),
    ],
)
def test_another_psatool_on_the_cluster_is_named_at_once(
    tmp_path, cluster, events_file, basis_file, where, said
):
    options = [
        "--basis",
        basis_file,
        "--out-dir",
        tmp_path / "o",
        "--scheduler",
        cluster(**where)[0],
    ]
    line = refusal("locate", events_file, *options)
    assert said in line and next(iter(where)) in line


def test_a_scheduler_that_dies_is_one_line(tmp_path, cluster, events_file, basis_file):
    address, (scheduler, _) = cluster()
    for k in range(40):
        shutil.copy(events_file, tmp_path / f"{k}.h5")
    options = ["--basis", basis_file, "--out-dir", tmp_path / "o", "--scheduler", address, "-q"]
    command = [*COMMAND, "locate", *tmp_path.glob("*.h5"), *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as running:
        first = wait_for(lambda: next(tmp_path.glob("o/[0-9]*.h5"), None))
        scheduler.kill()
        (line,) = running.communicate(timeout=100)[1].splitlines()
    assert running.returncode == 1 and "has gone" in line and first.exists()


def test_a_file_that_a_frozen_worker_holds_is_a_failure(tmp_path, events_file, basis_file):
    job = Job("locate", Options(), basis=basis_file)
    (task,) = plan(job, [events_file], tmp_path, False, False)

    def frozen():
        CLUSTER_RUN.set("ours")
        with claim(task.names.usual[0]), ThreadPoolExecutor(1) as pool:
            return [pool.submit(_on_worker, task, run).result() for run in ("ours", "another")]

    ours, another = copy_context().run(frozen)
    assert (ours.status, another.status) == ("failed", "skipped") and "froze" in ours.reason
