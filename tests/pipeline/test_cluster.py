import json
import os
import signal
import subprocess

import h5py
import numpy as np
import toy
from distributed import Client, LocalCluster
from helpers import COMMAND, assert_same_tables, psatool, refusal, table, wait_for

from psatool.pipeline import jobs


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

    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**local) as cluster, Client(cluster) as client:
        command = [*COMMAND, *arguments, "spread", "--scheduler", cluster.scheduler_address]
        run = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE)
        victim = wait_for(signature_of_a_busy_worker)["pid"]
        assert victim in client.run(os.getpid).values()
        os.kill(victim, signal.SIGKILL)
        summary = json.loads(run.communicate(timeout=200)[0])
        loads = client.run(lambda: jobs._shared_basis.cache_info().misses)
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
