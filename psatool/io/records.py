"""Named tuples of arrays as HDF5 groups, with a checksum on every array."""

import hashlib
from collections.abc import Iterator
from typing import Any, get_type_hints

import deflate
import h5py
import numpy as np

from psatool.arrays import Array, aligned_zeros
from psatool.errors import PsaError
from psatool.io.hdf5 import attribute, require_stored
from psatool.io.output import Output


def _checksum(values: Array) -> int:
    return deflate.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if hasattr(value, "_fields"):
        for field, child in zip(value._fields, value, strict=True):
            yield from _leaves(f"{name}/{field}", child)
    else:
        yield name, np.asarray(value)


def write_records(output: Output, records: dict[str, Any]) -> None:
    """Store them by name, and a digest of them all as the root attribute `id`."""
    digest = hashlib.sha256()
    for part, record in records.items():
        for name, values in _leaves(part, record):
            checksum = _checksum(values)
            output.file.create_dataset(name, data=values).attrs["crc32"] = checksum
            digest.update(f"{name}{values.shape}{checksum}".encode())
            output.disk.check()
    output.file.attrs["id"] = digest.hexdigest()[:16]


def read_record(node: h5py.HLObject, kind: Any) -> Any:
    if hasattr(kind, "_fields"):
        hints = get_type_hints(kind)
        return kind(*(read_record(node[field], hints[field]) for field in kind._fields))
    require_stored(node)
    values = aligned_zeros(node.shape, node.dtype.newbyteorder("="))
    if values.size:
        node.read_direct(values)
    # The kernels follow indices without checking bounds, so damage must not reach them.
    if _checksum(values) != attribute(node, "crc32"):
        raise PsaError(f"{node.name} is damaged; copy or make the file again")
    return values if values.ndim else values.item()
