"""Every example in the manual runs, in order within its page, on small files of its names."""

import gzip
import re
import shlex
import shutil
import subprocess
import sys
from glob import glob
from pathlib import Path

import bench_files
import laboratory as lab
import numpy as np
import pytest
import toy
from helpers import psatool, simulated, table

from psatool import load_basis, measure_resolution, read_results, score
from psatool.electronics.response import rise_and_overshoot
from psatool.simulation.description import load_crystal

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NEEDS_SLURM = "SLURMCluster"
SMALLER = {
    "build-basis --crystal": "--grid-mm 4",
    "evaluate --study": "-n 10",
    "simulate --crystal real.toml": "-n 1400",
    "learn real.h5": "--grid-mm 4",
}
TUTORIAL = ROOT / "docs/tutorial.md"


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
    for channel in (0, 1):
        records = bench_files.wavedump(bench_files.pulses(200, seed=channel), channel)
        (tmp_path / f"wave{channel}.dat").write_bytes(records)
    hits = simulated(greta, events=300, energies_kev=(1000,), shift_ns=200, samples=80)[0]
    records = lab.mode3_records(hits.round(), 29, 1000 * np.arange(len(hits)))
    (tmp_path / "GlobalRaw.dat.gz").write_bytes(gzip.compress(records.tobytes(), 1))
    (tmp_path / "array.toml").write_text(f'[default]\nbasis = "{greta_basis_file}"')
    return tmp_path


def run_examples(page, folder):
    """Returns what each command printed the last time that it ran."""
    printed = {}
    for example in examples(page):
        if not example.startswith("psatool "):
            subprocess.run([sys.executable, "-c", example], cwd=folder, check=True)
            continue
        words = shlex.split(example, comments=True)[1:]
        if page != TUTORIAL and any(word.startswith("learnt") for word in words):
            # Learning takes minutes, so it is done for the tutorial alone.
            psatool(*words, "--help")
            continue
        words += next(
            (v for k, v in SMALLER.items() if example.startswith(f"psatool {k}")), ""
        ).split()
        if "-o" in words:
            (folder / words[words.index("-o") + 1]).unlink(missing_ok=True)
        found = (sorted(glob(word, root_dir=folder)) or [word] for word in words)
        printed[words[0]] = psatool(*(word for matches in found for word in matches), cwd=folder)
        assert "-o" not in words or (folder / words[words.index("-o") + 1]).exists()
    return printed


def test_the_tutorial_learns_its_crystal_and_its_electronics(tmp_path):
    printed = run_examples(TUTORIAL, tmp_path)
    truth = table(tmp_path / "real.h5", "truth")
    before, after = (
        score(*read_results(tmp_path / name), truth)["all"]["position"]
        for name in ("real-hits.h5", "learnt-hits.h5")
    )
    assert after["median_mm"] < min(1.2, 0.4 * before["median_mm"])
    assert 0.55 < after["x"]["coverage"] < 0.9 and "does not match" not in printed["locate"].stderr
    assert "did not converge" not in printed["learn"].stderr
    assert re.search(r"Held near .*geometry.radius_mm", printed["learn"].stdout)
    assert len(list(tmp_path.glob("learning/*.png"))) == 3
    line = measure_resolution(tmp_path / "beam-hits.h5")
    assert line["line_kev"] == pytest.approx(1000, abs=1.5)
    assert line["line_fwhm_kev"] < line["line_fwhm_from_segment_centre_kev"] / 3
    assert 0.3 < line["position_fwhm_mm"] < 2.5
    assert (tmp_path / "line/doppler.png").exists()

    real, fitted = (load_crystal(str(tmp_path / name)) for name in ("real.toml", "fitted.toml"))
    assert fitted.geometry.radius_mm == pytest.approx(40, abs=0.1)
    assert fitted.geometry.bore_offset_mm == pytest.approx(real.geometry.bore_offset_mm, abs=0.25)
    assert fitted.drift.lattice_angle_deg == pytest.approx(real.drift.lattice_angle_deg, abs=2)
    assert fitted.drift.lattice_tilt_deg == pytest.approx(real.drift.lattice_tilt_deg, abs=1.5)
    assert fitted.drift.holes_trapped_per_m == pytest.approx(
        real.drift.holes_trapped_per_m, abs=0.4
    )
    response = load_basis(tmp_path / "learnt.h5").learnt.readout.response
    assert np.median(1 / response.decay_per_us) == pytest.approx(50, rel=0.25)
    assert np.median(rise_and_overshoot(response, 10)[1]) == pytest.approx(0.035, abs=0.015)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if p != TUTORIAL and any(examples(p))], ids=lambda p: p.name
)
def test_the_examples_run(page, folder):
    run_examples(page, folder)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in titles]
