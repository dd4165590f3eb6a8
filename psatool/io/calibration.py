"""The calibration file."""

import os
from pathlib import Path
from typing import Any

import h5py

from psatool.io.hdf5 import attribute, open_hdf5, reading, require_kind
from psatool.io.output import create_hdf5, provenance
from psatool.io.records import read_record, write_records
from psatool.readout import Calibration


def save_calibration(
    calibration: Calibration, path: str | os.PathLike[str], record: dict[str, Any] | None = None
) -> None:
    """Write `calibration` to `path`, replacing any file there. `record` is its provenance."""
    record = record or provenance("save_calibration", {}, {})
    with create_hdf5(Path(path), "calibration", record) as output:
        write_records(output, calibration._asdict())


def _require_calibration(file: h5py.File) -> None:
    require_kind(file, "a calibration", "make one with psatool calibrate", "calibration")


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    with open_hdf5(Path(path)) as file, reading(Path(path)):
        _require_calibration(file)
        return read_record(file, Calibration)


def calibration_identity(path: Path) -> dict[str, str]:
    with open_hdf5(path) as file, reading(path):
        _require_calibration(file)
        return {"path": str(path.resolve()), "id": attribute(file, "id")}
