"""Write and read the file of a calibration."""

import os
from contextlib import closing
from pathlib import Path
from typing import Any

from psatool.core.chain import EnergyScale
from psatool.electronics.readout import Calibration
from psatool.electronics.response import NOISE_LAGS
from psatool.io.hdf5.records import StoredArrays, assemble, flatten, save_arrays, stored_identity
from psatool.io.hdf5.writing import provenance


def save_calibration(
    calibration: Calibration, path: str | os.PathLike[str], record: dict[str, Any] | None = None
) -> None:
    """Write a calibration to an HDF5 file.

    Parameters
    ----------
    calibration
        The result of `calibrate`.
    path
        The file to write. Any file of that name is replaced.
    record
        The provenance to store. By default it names this function and psatool's version.
    """
    record = record or provenance("save_calibration", {}, {})
    fields = {name: value for name, value in calibration._asdict().items() if value is not None}
    save_arrays(Path(path), "calibration", flatten(**fields), record)


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a calibration that `psatool calibrate` or `save_calibration` wrote.

    Parameters
    ----------
    path
        The HDF5 file.

    Returns
    -------
    Calibration
        To pass to `locate` and `correct`, with the basis that it was made for.
    """
    return read_calibration(Path(path))


def read_calibration(path: Path, id: str | None = None) -> Calibration:
    """Read a calibration. With `id`, the digest of its content must still be that."""
    with closing(StoredArrays(path, "calibration", id)) as stored:
        arrays = stored.read(lags=NOISE_LAGS)
    energies = assemble(EnergyScale, arrays, "energies") if "energies/gain" in arrays else None
    return assemble(Calibration, arrays | {"energies": energies})


def calibration_identity(path: Path) -> dict[str, str]:
    """Return what identifies a calibration's file in the provenance of a result."""
    return stored_identity(path, "calibration")
