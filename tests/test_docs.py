"""Every example in the manual runs, in order within its page, on small files of its names."""

import gzip
import re
import shlex
import shutil
import subprocess
import sys
from glob import glob
from pathlib import Path

import laboratory as lab
import numpy as np
import pytest
import toy
from helpers import psatool, simulated

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NEEDS_SLURM = "SLURMCluster"
SMALLER = {"build-basis --crystal": "--grid-mm 4", "evaluate --study": "-n 10"}


def examples(page):
    blocks = re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S)
    for language, text in blocks:
        if language == "sh":
            yield from (line for line in text.splitlines() if line.startswith("psatool "))
        elif NEEDS_SLURM not in text:
            yield text


@pytest.fixture
def folder(tmp_path, events_file, basis_file, greta, greta_basis_file):
    (tmp_path / "runs").mkdir()
    for name in ("events.h5", "raw.h5", "runs/1.h5", "runs/2.h5"):
        shutil.copy(events_file, tmp_path / name)
    shutil.copy(basis_file, tmp_path / "basis.h5")
    toy.write(tmp_path / "signals.h5", toy.pulses(toy.grid(4.0)), position_mm=toy.grid(4.0))
    toy.write(tmp_path / "pulses.lh5", np.tanh(np.arange(99) / 5 - np.c_[8:12]))
    hits = simulated(greta, events=300, energies_kev=(1000,), shift_ns=200, samples=80)[0]
    records = lab.mode3_records(hits.round(), 29, 1000 * np.arange(len(hits)))
    (tmp_path / "Global.dat.gz").write_bytes(gzip.compress(records.tobytes(), 1))
    (tmp_path / "array.toml").write_text(f'[default]\nbasis = "{greta_basis_file}"')
    return tmp_path


@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda p: p.name)
def test_the_examples_run(page, folder):
    for example in examples(page):
        if not example.startswith("psatool "):
            subprocess.run([sys.executable, "-c", example], cwd=folder, check=True)
            continue
        words = shlex.split(example, comments=True)[1:]
        if any(
            word.startswith("learnt") for word in words
        ):  # minutes of work, which test_learn.py does: check the options
            psatool(*words, "--help")
            continue
        words += SMALLER.get(" ".join(words[:2]), "").split()
        if "-o" in words:
            (folder / words[words.index("-o") + 1]).unlink(missing_ok=True)
        found = (sorted(glob(word, root_dir=folder)) or [word] for word in words)
        psatool(*(each for matches in found for each in matches), cwd=folder)
        assert "-o" not in words or (folder / words[words.index("-o") + 1]).exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in titles]
