import helpers
import numpy as np
import pytest
import toy

import psatool
from psatool.core.threads import no_progress
from psatool.simulation.description import load_crystal
from psatool.simulation.simulator import Simulator


def pytest_collection_modifyitems(items):
    """A simulated crystal and a run of the real command each take seconds."""
    for item in items:
        if "greta" in item.fixturenames or getattr(item.module, "psatool", None) is helpers.psatool:
            item.add_marker("slow")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keeps solved fields out of the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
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
def greta_basis(greta):
    signals = greta.reference_signals(2.0, 10.0, None, no_progress)
    return psatool.build_basis(**signals._asdict())


@pytest.fixture(scope="session")
def greta_basis_file(greta_basis, tmp_path_factory):
    path = tmp_path_factory.mktemp("greta") / "basis.h5"
    psatool.save_basis(greta_basis, path)
    return path
