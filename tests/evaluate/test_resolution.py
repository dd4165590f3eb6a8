"""`evaluate` without truth, on hits whose errors are known."""

import json

import h5py
import numpy as np
import pytest
from helpers import measured_photons, psatool, refusal

from psatool import measure_resolution
from psatool.core.columns import START_NS
from psatool.core.emitter import Emitter
from psatool.core.germanium import LINES
from psatool.core.located import Located, joined
from psatool.io.gretina.mode2_sink import _heads_and_slots, _write
from psatool.io.hdf5 import tables
from psatool.postprocess.spectrum import Spectrum

BEAM = Emitter((0.0, 0.0, -185.0), 0.35, (1.0, 0.0, 0.0))
AT_REST = {"source_mm": (0, 0, -200)}


def as_hdf5(path, events, hits):
    with h5py.File(path, "w") as file:
        for name, table in (("events", events), ("hits", hits)):
            for column, values in table.items():
                file[f"{name}/{column}"] = values
    return path


@pytest.mark.parametrize("sigma_mm", [0.7, 2.0])
def test_a_doppler_width_gives_the_position_s(tmp_path, sigma_mm):
    path = as_hdf5(tmp_path / "hits.h5", *measured_photons({1500: 1}, 12_000, sigma_mm, BEAM)[:2])
    found = measure_resolution(path, 1500, **BEAM.given())
    assert found["line_kev"] == pytest.approx(1500, abs=0.3)
    assert found["position_fwhm_mm"] == pytest.approx(2.355 * sigma_mm, rel=0.15)
    assert found["position_fwhm_error_mm"] < 0.15 * found["position_fwhm_mm"]
    widths = [
        found[f"line_fwhm{of}_kev"] for of in ("", "_from_segment_centre", "_from_crystal_centre")
    ]
    assert 3 * widths[0] < widths[1] < widths[2] / 2
    spot = measure_resolution(path, 1500, **BEAM.given(), spot_mm=1.2)["position_fwhm_mm"]
    assert spot**2 == pytest.approx(found["position_fwhm_mm"] ** 2 - 1.2**2)
    too_wide = measure_resolution(path, 1500, **BEAM.given(), own_fwhm_kev=20)
    assert too_wide["position_fwhm_mm"] is None and "wider" in str(too_wide["undetermined"])


def test_a_source_at_rest_ranks_two_decompositions_and_gives_no_millimetres(tmp_path):
    def figures(sigma_mm, grid_mm=None, **question):
        events, hits, _ = measured_photons(LINES["co60"], 20_000, sigma_mm)
        if grid_mm:
            hits["z_mm"] = np.round(hits["z_mm"] / grid_mm) * grid_mm
        return measure_resolution(as_hdf5(tmp_path / "hits.h5", events, hits), **question)

    sharp, blurred = figures(0.5, **AT_REST), figures(1.5, **AT_REST)
    assert sharp["line_kev"] == pytest.approx(1332.5, abs=0.1)
    assert sharp["line_fwhm_kev"] == pytest.approx(2.0, rel=0.06)
    assert blurred["angular_fwhm_deg"] > 2 * sharp["angular_fwhm_deg"]
    assert list(sharp["undetermined"]) == ["position_fwhm_mm"]
    clustered = figures(0.5, grid_mm=6, line_kev=900)
    assert sharp["inhomogeneity"] < 0.15 and clustered["inhomogeneity"] > 0.5
    assert clustered["line_fwhm_kev"] is None
    assert "no line stands out near 900" in clustered["undetermined"]["line_fwhm_kev"]


def test_the_figures_do_not_depend_on_the_size_of_the_blocks(tmp_path, monkeypatch):
    path = as_hdf5(tmp_path / "hits.h5", *measured_photons({800: 1}, 5000, 1.0, BEAM)[:2])
    whole = measure_resolution(path, **BEAM.given())
    monkeypatch.setattr(tables, "_FLUSH_ROWS", 333)
    for name, value in measure_resolution(path, **BEAM.given()).items():
        assert isinstance(value, list | dict) or value == pytest.approx(whole[name])


def test_a_laboratory_s_mode_2_is_measured_crystal_by_crystal_in_its_frames(tmp_path):
    turned = np.array([[0, 0, 1, 185], [0, 1, 0, 0], [-1, 0, 0, 0], [0, 0, 0, 1.0]])
    frames = {4: turned, 5: np.diag([-1, -1, 1, 1]) @ turned}  # both see the beam along -x
    beam, lines, parts = BEAM._replace(beam_direction=(-1.0, 0, 0)), [], []
    for (crystal, matrix), sigma_mm in zip(frames.items(), (0.8, 2.4), strict=True):
        events, hits, _ = measured_photons({1000: 1}, 8000, sigma_mm, beam, seed=crystal)
        parts.append(
            (events | {"crystal_id": np.full(8000, crystal), "timestamp": np.arange(8000)}, hits)
        )
        lines += [f"1 {crystal - 4}", *(" ".join(map(str, row)) for row in matrix)]
    chunk = joined([Located(*part) for part in parts])
    chunk.events[START_NS] = chunk.events["shift_ns"]
    heads, slots = _heads_and_slots(chunk)
    with open(tmp_path / "Global.dat", "wb") as file:
        _write(file, Located(chunk.events | {"head": heads}, chunk.hits | {"slot": slots}))
    (tmp_path / "crmat.dat").write_text("\n".join(lines))
    (tmp_path / "array.toml").write_text('frames = "crmat.dat"\nbeta = 0.35\n')
    command = ["evaluate", "Global.dat", "--array", "array.toml"]
    found = json.loads(psatool(*command, "--json", "--plots", "plots", cwd=tmp_path).stdout)
    positions = {row["crystal_id"]: row["position_fwhm_mm"] for row in found["by_crystal"]}
    assert positions == pytest.approx({4: 1.9, 5: 5.65}, rel=0.2)
    pictures = {path.stem for path in (tmp_path / "plots").iterdir()}
    assert pictures == {"spectrum", "doppler", "compton-imaging", "hit-map", "array-map"}
    assert "8,000" in psatool(*command, "--crystal-id", 5, cwd=tmp_path).stdout
    assert "its crystals are 4" in refusal(*command, "--crystal-id", 9, cwd=tmp_path)
    assert "--source-mm" in refusal("evaluate", "Global.dat", "--beta", 0.3, cwd=tmp_path)


def test_a_narrow_line_with_long_tails_is_found_but_a_broad_bump_is_not():
    rng = np.random.default_rng(0)
    line, tails = rng.normal(1000, 2, 400), rng.normal(1000, 35, 500)
    found = Spectrum(np.r_[line, tails]).line()
    assert (found.centre, found.fwhm) == pytest.approx((1000, 4.7), abs=0.7)
    assert Spectrum(tails).line() is None
