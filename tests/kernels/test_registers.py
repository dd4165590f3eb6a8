"""Some loops have one form for AVX-512 and one for fewer registers. Any processor can run both."""

import os
import subprocess
import sys

import numpy as np
import pytest
import toy
from helpers import table, xyz

import psatool

OTHER_FORM = """
import runpy
from psatool.kernels.runtime import simd
simd.MANY_REGISTERS = not simd.MANY_REGISTERS
from psatool.kernels.search import taylor
from psatool.kernels.runtime import products
assert taylor.NODES_AT_ONCE == products.REGISTER // 8 == 1 + simd.MANY_REGISTERS
runpy.run_module("psatool", run_name="__main__")
"""


@pytest.mark.slow
def test_both_forms_find_the_same_hits(basis, basis_file, tmp_path):
    first, second = toy.anywhere(101, seed=1), toy.anywhere(101, seed=2)
    waveforms = toy.events(first, 4.0, 1500.0) + toy.events(second, 4.0, 1000.0, seed=2)
    events = toy.write(tmp_path / "events.h5", waveforms, {"baseline_subtracted": True})
    out = tmp_path / "hits.h5"
    arguments = ["locate", events, "--basis", basis_file, "-o", out]
    private_cache = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    subprocess.run([sys.executable, "-c", OTHER_FORM, *arguments], env=private_cache, check=True)

    ours = psatool.locate(waveforms, basis, toy.PERIOD, baseline_subtracted=True)
    theirs, counts = table(out, "hits"), table(out, "events")["n_hits"]
    same = counts == ours.events["n_hits"]
    assert same.mean() > 0.95 and np.mean(counts == 2) > 0.8
    apart = xyz(theirs)[same[theirs["event"]]] - xyz(ours.hits)[same[ours.hits["event"]]]
    assert np.percentile(np.abs(apart), 95) < 0.01
