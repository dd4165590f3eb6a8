"""What `learn` stores for the fit gives the results of the basis itself."""

import pickle

import h5py
import numpy as np
import pytest
import toy
from helpers import assert_same_tables, located_with_findings

import psatool
from psatool.basis import transform


@pytest.fixture(scope="module")
def events():
    events = toy.events(points := toy.anywhere(1200), 3.0)
    events[:, ::2] = toy.events(points, 7.0)[:, ::2]
    return events


@pytest.fixture(scope="module")
def learnt(basis, events):
    return psatool.learn(events, basis, 10, baseline_subtracted=True)


@pytest.fixture
def path(learnt, tmp_path):
    psatool.save_basis(learnt, tmp_path / "learnt.h5")
    return tmp_path / "learnt.h5"


def located(events, basis, baseline_subtracted=True):
    return located_with_findings(events, basis, 10, baseline_subtracted=baseline_subtracted)[0]


@pytest.mark.parametrize("case", ["as learnt", "another read-out", "another version"])
def test_it_is_used_only_as_it_was_made_and_changes_nothing(path, events, monkeypatch, case):
    pack, packed = transform.pack, []
    monkeypatch.setattr(transform, "pack", lambda *given: packed.append(1) or pack(*given))
    if case == "another version":
        monkeypatch.setattr("psatool.electronics.readout.__version__", "0.1")
    stored, plain = psatool.load_basis(path), psatool.load_basis(path)
    plain.prepared = None
    found = located(events, stored, case != "another read-out")
    assert bool(packed) == (case != "as learnt")
    for table, wanted in zip(
        found, located(events, plain, case != "another read-out"), strict=True
    ):
        assert_same_tables(table, wanted)


def test_damage_to_it_is_refused(path, events):
    with h5py.File(path, "r+") as file:
        file["prepared/packed"][1000] ^= np.uint8(1)
    with pytest.raises(psatool.PsaError, match="prepared/packed is damaged"):
        located(events, psatool.load_basis(path))


def test_a_pickled_basis_gives_the_same(path, events):
    basis = psatool.load_basis(path)
    copy = pickle.loads(pickle.dumps(basis))
    assert_same_tables(located(events, copy).hits, located(events, basis).hits)
