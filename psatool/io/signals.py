"""The reference signals that a basis is built from: HDF5, or a GRETINA `.dat` basis."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.recording import blocks, require_sane_basis
from psatool.io.hdf5 import reading, require_readable
from psatool.io.sources import InputLayout
from psatool.io.sources.hdf5 import TraceFile

_DAT_MARK = b"GRETA basis signals"
_DAT_HEADER_BYTES, _DAT_CHANNELS, _DAT_SAMPLES, _DAT_PERIOD_NS = 256, 37, 50, 10.0
_DAT_RECORD = np.dtype(
    [
        ("segment", "i1"),
        ("grid_indices", "i1", 3),
        ("position", "<f4", 3),
        ("signals", "<f4", (_DAT_CHANNELS, _DAT_SAMPLES)),
        ("useful_samples", "<i4", (2, _DAT_CHANNELS)),
    ]
)


class SignalSet(NamedTuple):
    """The arguments of `build_basis`."""

    waveforms: Array
    position_mm: Array
    sample_period_ns: float
    segment: Array | None
    baseline_subtracted: bool


def dat_points(path: Path) -> int | None:
    """How many points a GRETINA basis holds; None if the file is not one."""
    require_readable(path)
    with reading(path), open(path, "rb") as file:
        header = file.read(_DAT_HEADER_BYTES)
        if not header.startswith(_DAT_MARK):
            return None
        sizes = re.search(
            rb"(\d+)\W*basis points?\W*(\d+)\W*grid segments\W*(\d+)\W*time steps", header
        )
        if sizes is None:
            raise PsaError("the header of this GRETINA basis gives no sizes; see docs/formats.md")
        points, *shape = map(int, sizes.groups())
        if shape != [_DAT_CHANNELS, _DAT_SAMPLES]:
            raise PsaError(
                f"this GRETINA basis has {shape[0]} channels of {shape[1]} samples, not "
                f"{_DAT_CHANNELS} of {_DAT_SAMPLES}; convert it to HDF5"
            )
        require_sane_basis((points, *shape), 4)
        if path.stat().st_size < _DAT_HEADER_BYTES + points * _DAT_RECORD.itemsize:
            raise PsaError(
                f"the file is truncated: its header claims {points:,} points; copy it again"
            )
        return points


def _read_dat(path: Path, points: int, period_ns: float | None) -> SignalSet:
    waveforms = np.empty((points, _DAT_CHANNELS, _DAT_SAMPLES), np.float32)
    positions, segment = np.empty((points, 3), np.float32), np.empty(points, np.int16)
    with reading(path), open(path, "rb") as file:
        file.seek(_DAT_HEADER_BYTES)
        for rows in blocks(points, 2048):
            records = np.fromfile(file, _DAT_RECORD, rows.stop - rows.start)
            waveforms[rows], positions[rows] = records["signals"], records["position"]
            segment[rows] = records["segment"]
    return SignalSet(waveforms, positions, period_ns or _DAT_PERIOD_NS, segment, True)


def read_signals(path: Path, layout: InputLayout, threads: int | None) -> SignalSet:
    points = dat_points(path)
    if points is not None:
        return _read_dat(path, points, layout.sample_period_ns)
    with TraceFile(path, layout) as file, reading(path):
        require_sane_basis(file.shape, file.dtype.itemsize)
        positions = file.read_column("position_mm")
        if positions is None:
            raise PsaError("there is no /position_mm; store each reference signal's x, y and z")
        return SignalSet(
            file.read_all(threads),
            positions,
            file.recording.sample_period_ns,
            file.read_column("segment"),
            file.recording.baseline_subtracted,
        )
