"""What is already at an output's path."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from psatool.errors import BusyError, NewerFormatError, PsaError
from psatool.io.hdf5 import kind_of, open_hdf5, provenance_of, reading
from psatool.io.mode2 import read_sidecar


class Existing(NamedTuple):
    exists: bool
    record: dict[str, Any]  # its provenance, if it is a result that can tell
    whole: bool
    foreign: bool  # it may be someone's data, and is not to be replaced unasked


def inspect_output(path: Path) -> Existing:
    if not os.path.exists(path):
        return Existing(False, {}, False, False)
    beside, current = read_sidecar(path)
    if beside:
        return Existing(True, beside["provenance"], current, False)
    try:
        with open_hdf5(path) as file, reading(path):
            record = provenance_of(file) if kind_of(file) in ("located", "corrected") else {}
        return Existing(True, record, True, not record)
    except (BusyError, NewerFormatError):
        raise
    except PsaError:
        damaged = path.is_file() and (path.stat().st_size == 0 or _begins_like_hdf5(path))
        return Existing(True, {}, False, not damaged)


def _begins_like_hdf5(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(4) == b"\x89HDF"
