"""The basis file: one group per part, one checksummed dataset per array."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_type_hints

import deflate
import h5py
import numpy as np

from psatool.arrays import Array, aligned_zeros
from psatool.basis.model import PARTS, Basis, Layout
from psatool.errors import PsaError
from psatool.io.hdf5 import attribute, open_hdf5, reading, require_kind
from psatool.io.output import create_hdf5, provenance


def _checksum(values: Array) -> int:
    return deflate.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)


def _is_record(kind: Any) -> bool:
    return hasattr(kind, "_fields")


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if _is_record(value):
        for field, child in zip(value._fields, value, strict=True):
            yield from _leaves(f"{name}/{field}", child)
    else:
        yield name, np.asarray(value)


def save_basis(
    basis: Basis, path: str | os.PathLike[str], record: dict[str, Any] | None = None
) -> None:
    """Write `basis` to `path`, replacing any file there. `record` is its provenance."""
    digest = hashlib.sha256()
    with create_hdf5(Path(path), "basis", record or provenance("save_basis", {}, {})) as output:
        for part in ("layout", *PARTS):
            for name, values in _leaves(part, getattr(basis, part)):
                checksum = _checksum(values)
                output.file.create_dataset(name, data=values).attrs["crc32"] = checksum
                digest.update(f"{name}{values.shape}{checksum}".encode())
                output.disk.check()
        output.file.attrs["sample_period_ns"] = basis.layout.sample_period_ns
        output.file.attrs["id"] = digest.hexdigest()[:16]


def _read(node: h5py.HLObject, kind: Any) -> Any:
    if _is_record(kind):
        hints = get_type_hints(kind)
        return kind(*(_read(node[field], hints[field]) for field in kind._fields))
    if node.nbytes > 100 * os.path.getsize(node.file.filename):
        raise PsaError(f"{node.name} claims shape {node.shape}; build the basis again")
    values = aligned_zeros(node.shape, node.dtype.newbyteorder("="))
    if values.size:
        node.read_direct(values)
    # The kernels follow the index without checking bounds, so damage must not reach them.
    if _checksum(values) != attribute(node, "crc32"):
        raise PsaError(f"{node.name} is damaged; copy or build the basis again")
    return values if values.ndim else values.item()


def _require_basis(file: h5py.File) -> None:
    require_kind(file, "a basis", "make one with psatool build-basis", "basis")


def load_basis(path: str | os.PathLike[str]) -> Basis:
    """Open a basis file. Its parts are read when first needed."""
    source = Path(path)
    file = open_hdf5(source)  # stays open, in case the path is replaced meanwhile

    def fetch(part: str) -> Any:
        with reading(source):
            return _read(file[part], PARTS[part])

    with reading(source):
        _require_basis(file)
        return Basis(_read(file["layout"], Layout), fetch)


def basis_identity(path: Path) -> dict[str, str]:
    """The basis's path, and a digest of its content."""
    with open_hdf5(path) as file, reading(path):
        _require_basis(file)
        return {"path": str(path.resolve()), "id": attribute(file, "id")}
