import ast
import pickle
from collections import Counter
from importlib import import_module

import pytest

import psatool
from psatool.core.digest import PACKAGE

RELEASED = {
    "api": "correct locate",
    "basis.build": "build_basis",
    "basis.model": "Basis",
    "calibration.learn": "calibrate",
    "errors": "PsaError",
    "evaluate.scores": "score",
    "io.basis": "load_basis save_basis",
    "io.calibration": "load_calibration save_calibration",
    "options": "Options",
    "readout": "Calibration",
    "status": "Status",
    "version": "__version__",
}


@pytest.mark.parametrize("module", RELEASED)
def test_the_released_names_are_still_where_they_were(module):
    for name in RELEASED[module].split():
        assert name in psatool.__all__
        assert getattr(import_module(f"psatool.{module}"), name) is getattr(psatool, name)


def test_an_old_pickle_loads():
    old = pickle.dumps(psatool.Options("chi2"), 0).replace(b"core.options", b"options")
    assert pickle.loads(old) == psatool.Options("chi2")


def test_one_name_means_one_class():
    trees = (ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py"))
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert len(names) > 50 and [name for name, count in names.items() if count > 1] == []
