import os

import helpers
import numpy as np
import pytest
import toy

import psatool
from psatool.core.threads import no_progress
from psatool.kernels.runtime.places import holding
from psatool.simulation.description import load_crystal
from psatool.simulation.simulator import Simulator

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for forked commands, as the command itself sets it


def pytest_collection_modifyitems(items):
    """A simulated crystal and a run of the real command each take seconds."""
    for item in items:
        if "greta" in item.fixturenames or getattr(item.module, "psatool", None) is helpers.psatool:
            item.add_marker("slow")


@pytest.fixture(scope="session")
def common_folder(tmp_path_factory):
    """Of all the processes that run the tests."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


@pytest.fixture(scope="session", autouse=True)
def private_cache(common_folder):
    """Keeps solved fields out of the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(common_folder / "cache"))
        yield


@pytest.fixture(scope="session")
def greta(private_cache):
    return Simulator(load_crystal("greta-a"))


@pytest.fixture(scope="session")
def basis():
    points = toy.grid()
    return psatool.build_basis(toy.pulses(points), points, toy.PERIOD, baseline_subtracted=True)


@pytest.fixture(scope="session")
def basis_file(basis, tmp_path_factory):
    path = tmp_path_factory.mktemp("toy") / "basis.h5"
    psatool.save_basis(basis, path)
    return path


@pytest.fixture(scope="session")
def events_file(tmp_path_factory):
    """200 events on the grid, int16, with a baseline, a timestamp and the truth."""
    points = toy.on_grid(200)
    shifts = np.random.default_rng(2).uniform(150, 250, len(points))
    energy = np.resize([1000.0, 3000.0], len(points))
    waveforms = np.round(toy.events(points, shifts, energy, samples=90) + 700).astype(np.int16)
    return toy.write(
        tmp_path_factory.mktemp("toy") / "events.h5",
        waveforms,
        {"kev_per_count": 0.5},
        timestamp=np.arange(len(points), dtype=np.uint64) + 2**63 + 1,
        truth=toy.truth(points, shifts, energy / 2),
    )


@pytest.fixture(scope="session")
def greta_basis_file(greta, common_folder):
    path = common_folder / "greta.h5"
    with holding(path.with_suffix(".lock")):
        if not path.exists():
            signals = greta.reference_signals(2.0, 10.0, None, no_progress)
            psatool.save_basis(psatool.build_basis(**signals._asdict()), path)
    return path


@pytest.fixture(scope="session")
def greta_basis(greta_basis_file):
    return psatool.load_basis(greta_basis_file)
