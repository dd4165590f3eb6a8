"""Files that any release has written still open whole. `store_files.py` made them."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from helpers import psatool, table, xyz

STORED = Path(__file__).parent.parent / "stored"


@pytest.fixture(scope="module", params=sorted(path.name for path in STORED.iterdir()))
def folder(request, tmp_path_factory):
    target = tmp_path_factory.mktemp("stored")
    for packed in (STORED / request.param).iterdir():
        (target / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    return target


@pytest.mark.parametrize("kind", ["basis", "calibration", "located", "corrected", "events"])
def test_info_knows_each_kind(folder, kind):
    summary = json.loads(psatool("info", folder / f"{kind}.h5", "--json").stdout)
    assert summary["kind"] == kind and summary["provenance"]["psatool"]


def test_mode2_is_known_by_its_sidecar(folder):
    summary = json.loads(psatool("info", folder / "mode2.dat", "--json").stdout)
    assert (summary["kind"], summary["events"]) == ("mode 2", 4)


@pytest.mark.parametrize(
    ("options", "then"),
    [
        ([], "located.h5"),
        (["--calibration", "calibration.h5"], "calibrated.h5"),
        (["--method", "chi2"], "chi2.h5"),  # reads the rest of the basis
    ],
)
def test_the_basis_and_calibration_give_what_they_gave(tmp_path, folder, options, then):
    out = tmp_path / "now.h5"
    psatool("locate", "input.h5", "--basis", "basis.h5", *options, "-o", out, cwd=folder)
    np.testing.assert_allclose(xyz(table(out, "hits")), xyz(table(folder / then, "hits")), atol=0.1)


def test_results_are_scored(folder):
    located, corrected = (
        json.loads(psatool("evaluate", name, "--truth", "input.h5", "--json", cwd=folder).stdout)
        for name in ("located.h5", "corrected.h5")
    )
    assert located["all"]["position"]["events"] == 4 and located["all"]["recall"] == 1
    assert corrected["all"]["shift"] == located["all"]["shift"]


@pytest.mark.parametrize(("name", "rows"), [("events.h5", 1), ("corrected.h5", 4)])
def test_traces_are_valid_input(tmp_path, folder, name, rows):
    psatool("correct", folder / name, "--reference", folder / name, "-o", tmp_path / "o.h5")
    shifts = table(tmp_path / "o.h5", "events")["shift_ns"]
    np.testing.assert_allclose(shifts, np.zeros(rows), atol=0.01)


def test_a_learnt_basis_of_one_pole_keeps_its_read_out_and_its_error(tmp_path):
    """It holds the stored basis and calibration, and an error of 0.3 mm."""
    for name in ("learnt.h5", "input.h5", "calibrated.h5"):
        (tmp_path / name).write_bytes(gzip.decompress((STORED / f"v2/{name}.gz").read_bytes()))
    psatool("locate", "input.h5", "--basis", "learnt.h5", "-o", "now.h5", cwd=tmp_path)
    now, then = (table(tmp_path / name, "hits") for name in ("now.h5", "calibrated.h5"))
    np.testing.assert_allclose(xyz(now), xyz(then), atol=0.1)
    np.testing.assert_allclose(now["sigma_z_mm"], np.hypot(then["sigma_z_mm"], 0.3), rtol=0.05)
