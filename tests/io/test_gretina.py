import json
import struct

import h5py
import numpy as np
import pytest
import toy
from helpers import psatool, refusal, simulated, table, xyz

from psatool.io.hdf5.source import TraceFile
from psatool.io.source import InputLayout
from psatool.simulation.geometry import inside


@pytest.fixture(scope="module")
def dat_file(greta, tmp_path_factory):
    """One segment, on an uneven cylindrical grid. As in GRETINA's, the pulses start at once."""
    r, phi, z = np.meshgrid(
        7.3 + 33 * np.linspace(0, 1, 22) ** 1.3,
        np.radians(np.arange(147, 214, 4)),
        np.arange(22.4, 38, 1.5),
    )
    points = np.column_stack([(r * np.cos(phi)).ravel(), (r * np.sin(phi)).ravel(), z.ravel()])
    points = points[inside(greta.shape, points)]
    signals, segment, _ = greta.pulses(points, np.array([-100.0]), greta.sampling(10), 50)
    rows = np.flatnonzero(segment == 15)
    header = (
        f"GRETA basis signals; Cylindrical; version 1.2\n{len(rows)} basis point, "
        "37 grid segments, 50 time steps\ngrid_pos_lu_rpz SRAD SPHI SZ: 2 2 2\n"
    )
    path = tmp_path_factory.mktemp("dat") / "basis.dat"
    with open(path, "wb") as file:
        file.write(header.encode().ljust(256, b"\0"))
        for row in rows:
            file.write(
                struct.pack(
                    "<4b3f1850f74i",
                    15,
                    0,
                    0,
                    0,
                    *points[row],
                    *signals[row].ravel(),
                    *[0] * 37,
                    *[49] * 37,
                )
            )
        file.write(bytes(4 * 36 * 8))
    return path


def test_a_gretina_basis(tmp_path, greta, dat_file):
    waveforms, truth = simulated(greta, events=4000, energies_kev=(1000,))
    own = truth["segment"] == 15
    events = toy.write(tmp_path / "e.h5", waveforms[own], {"baseline_subtracted": 1})
    psatool("build-basis", dat_file, "-o", tmp_path / "b.h5")
    psatool(
        "locate",
        events,
        "--basis",
        tmp_path / "b.h5",
        "-o",
        tmp_path / "o.h5",
        "--max-hits-per-segment",
        1,
    )
    assert (
        np.linalg.norm(xyz(table(tmp_path / "o.h5", "hits")) - xyz(truth)[own], axis=1).mean() < 0.4
    )
    late = table(tmp_path / "o.h5", "events")["shift_ns"] - truth["shift_ns"][own]
    assert np.median(late) == pytest.approx(100, abs=0.3)
    assert "GRETINA basis" in psatool("info", dat_file).stdout


def test_a_negative_core_and_a_bad_last_sample_change_nothing(tmp_path, dat_file):
    data = np.fromfile(dat_file, "u1")
    signals = data[256 : -4 * 36 * 8].view("<f4").reshape(-1, 1928)[:, 4:1854]
    signals[:, 1800:] *= -1
    signals[:, 49::50] = 0.4
    data.tofile(tmp_path / "real.dat")
    for name, path in (("clean", dat_file), ("real", tmp_path / "real.dat")):
        psatool("build-basis", path, "-o", tmp_path / name)
    with h5py.File(tmp_path / "clean") as clean, h5py.File(tmp_path / "real") as real:
        np.testing.assert_allclose(real["signals"], clean["signals"], atol=1e-6)


def test_mode2_warns_of_what_would_break_tracking(tmp_path, basis_file):
    waveforms = toy.events(toy.anywhere(4))
    waveforms[1, : toy.CORE] = waveforms[1, toy.CORE] / 12  # too many segments
    options = ["--basis", basis_file, "--format", "mode2", "--overwrite", "-o", tmp_path / "o"]
    for columns in ({}, {"timestamp": np.zeros(4)}):
        said = psatool(
            "locate", toy.write(tmp_path / "e.h5", waveforms, **columns), *options
        ).stderr
        assert "crystal id 0 is not valid" in said and "crashes" in said and "counts" in said
    run = toy.write(
        tmp_path / "e.h5", waveforms, {"kev_per_count": 2}, timestamp=np.c_[[9, 5, 7, 8]]
    )
    assert "warning" not in psatool("locate", run, *options, "--crystal-id", 4).stderr
    tick, energy, error = struct.unpack_from("<8xq12xf60xi", (tmp_path / "o").read_bytes())
    assert (tick, error) == (5, 4) and energy == pytest.approx(2000, rel=0.01)


def test_a_truncated_gretina_basis(tmp_path, dat_file):
    (tmp_path / "cut.dat").write_bytes(dat_file.read_bytes()[:100_000])
    assert "truncated" in refusal("build-basis", tmp_path / "cut.dat", "-o", tmp_path / "b.h5")


def test_mode2_holds_what_hdf5_does(tmp_path, events_file, basis_file):
    events = tmp_path / "events.h5"
    events.write_bytes(events_file.read_bytes())
    with h5py.File(events, "r+") as file:
        waveforms = file["waveforms"]
        waveforms[0] = 5
        file["timestamp"][:] = 1000 + np.arange(200)
        waveforms[1] = three_hits()
    common = ["locate", events, "--basis", basis_file, "-o"]
    psatool(*common, tmp_path / "out.h5")
    psatool(*common, tmp_path / "out.dat", "--format", "mode2", "--crystal-id", 37)
    rows, hits = table(tmp_path / "out.h5", "events"), table(tmp_path / "out.h5", "hits")
    data = (tmp_path / "out.dat").read_bytes()
    assert len(data) == 200 * 480 and list(rows["n_hits"][:3]) == [0, 3, 1]
    for row in range(200):
        assert struct.unpack_from("<iiq", data, 480 * row) == (1, 464, 1000 + row)
        body, own = data[480 * row + 16 :], np.flatnonzero(hits["event"] == row)
        assert struct.unpack_from("<Iii", body) == (0xABCD5678, 37, len(own))
        assert struct.unpack_from("<f", body, 12)[0] == pytest.approx(hits["energy"][own].sum())
        assert struct.unpack_from("<q", body, 32)[0] == 1000 + row
        assert struct.unpack_from("<f", body, 48)[0] == pytest.approx(
            np.nan_to_num(rows["time_ns"][row] / 10 - (1000 + row))
        )
        assert struct.unpack_from("<i", body, 76)[0] == (row == 0)
        for slot, hit in enumerate(own):
            in_segment = hits["energy"][own][hits["segment"][own] == hits["segment"][hit]].sum()
            expected = (*xyz(hits)[hit], hits["energy"][hit], hits["segment"][hit], in_segment)
            assert struct.unpack_from("<4fif", body, 80 + 24 * slot) == pytest.approx(expected)
    assert (
        json.loads(psatool("info", tmp_path / "out.dat", "--json").stdout)["provenance"]["options"][
            "crystal_id"
        ]
        == 37
    )


@pytest.mark.parametrize(
    ("values", "units", "ticks"),
    [([0.25, 2.0], "ms", [25_000, 200_000]), ([50, 2**62], "ns", [5, 2**62 // 10]),
     ([3, 4], "s", [3 * 10**8, 4 * 10**8]), ([3, 2**62 + 1], "ticks", [3, 2**62 + 1])],
)  # fmt: skip
def test_timestamps_become_ticks(tmp_path, values, units, ticks):
    path = toy.write(tmp_path / "e.h5", np.zeros((2, 20)), timestamp=values)
    with h5py.File(path, "r+") as file:
        file["timestamp"].attrs["units"] = units
    with TraceFile(path, InputLayout()) as source:
        assert next(source.columns())["timestamp"].tolist() == ticks


def three_hits():
    """Two of them are in one segment."""
    return (
        toy.events(np.array([[15.0, 15, 3], [21, 20, 13], [40, 5, 8]]), 200.0, samples=90, noise=2)
        .sum(axis=0)
        .round()
    )
