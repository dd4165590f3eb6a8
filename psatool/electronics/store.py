"""A calibration to and from its file."""

import os
from contextlib import closing
from pathlib import Path
from typing import Any

from psatool.electronics.readout import Calibration
from psatool.electronics.response import NOISE_LAGS
from psatool.io.output import provenance
from psatool.io.records import StoredArrays, assemble, flatten, save_arrays, stored_identity


def save_calibration(
    calibration: Calibration, path: str | os.PathLike[str], record: dict[str, Any] | None = None
) -> None:
    """Write `calibration` to `path`, replacing any file there. `record` is its provenance."""
    record = record or provenance("save_calibration", {}, {})
    save_arrays(Path(path), "calibration", flatten(**calibration._asdict()), record)


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    with closing(StoredArrays(path, "calibration")) as stored:
        return assemble(Calibration, stored.read(lags=NOISE_LAGS))


def calibration_identity(path: Path) -> dict[str, str]:
    return stored_identity(path, "calibration")
