"""The basis file."""

import os
from pathlib import Path
from typing import Any

import h5py

from psatool.basis.model import PARTS, Basis, Layout
from psatool.io.hdf5 import attribute, open_hdf5, reading, require_kind
from psatool.io.output import create_hdf5, provenance
from psatool.io.records import read_record, write_records


def save_basis(
    basis: Basis, path: str | os.PathLike[str], record: dict[str, Any] | None = None
) -> None:
    """Write `basis` to `path`, replacing any file there. `record` is its provenance."""
    with create_hdf5(Path(path), "basis", record or provenance("save_basis", {}, {})) as output:
        write_records(output, {part: getattr(basis, part) for part in ("layout", *PARTS)})
        output.file.attrs["sample_period_ns"] = basis.layout.sample_period_ns


def _require_basis(file: h5py.File) -> None:
    require_kind(file, "a basis", "make one with psatool build-basis", "basis")


def load_basis(path: str | os.PathLike[str]) -> Basis:
    """Open a basis file. Its parts are read when first needed."""
    source = Path(path)
    file = open_hdf5(source)  # stays open, in case the path is replaced meanwhile

    def fetch(part: str) -> Any:
        with reading(source):
            return read_record(file[part], PARTS[part])

    with reading(source):
        _require_basis(file)
        return Basis(read_record(file["layout"], Layout), fetch)


def basis_identity(path: Path) -> dict[str, str]:
    """The basis's path, and a digest of its content."""
    with open_hdf5(path) as file, reading(path):
        _require_basis(file)
        return {"path": str(path.resolve()), "id": attribute(file, "id")}
