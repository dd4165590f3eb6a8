"""Store arrays with checksums as a schema lists them, and convert to and from named tuples."""

import hashlib
import json
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, get_type_hints

import deflate
import h5py
import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.core.errors import ChangedError, PsaError
from psatool.io.files.identity import InputFile
from psatool.io.hdf5.reading import (
    attribute,
    kind_of,
    numbers,
    open_hdf5,
    reading,
    require_kind,
    require_stored,
    version_of,
)
from psatool.io.hdf5.schemas import SCHEMAS, Arrays, group_of
from psatool.io.hdf5.writing import Output, create_hdf5

_MAKERS = {
    "basis": "build-basis",
    "library": "build-basis --labels",
    "calibration": "calibrate",
    "fields": "simulate",
}


def flatten(**records: Any) -> Arrays:
    """Collect the arrays of nested named tuples by their paths of field names, without any None."""
    arrays: Arrays = {}
    for name, value in records.items():
        if hasattr(value, "_fields"):
            arrays |= {f"{name}/{path}": leaf for path, leaf in flatten(**value._asdict()).items()}
        elif value is not None:
            arrays[name] = value
    return arrays


def assemble(kind: Any, arrays: Arrays, path: str = "") -> Any:
    """Undo `flatten`: build the named tuple `kind` from the arrays below `path`."""
    if not hasattr(kind, "_fields"):
        return arrays[path]
    hints, prefix = get_type_hints(kind), path and f"{path}/"
    return kind(*(assemble(hints[name], arrays, prefix + name) for name in kind._fields))


def _checksum(values: Array, text: str = "") -> int:
    data = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
    return deflate.crc32(data, deflate.crc32(text.encode()))


def write_arrays(output: Output, kind: str, arrays: Arrays) -> None:
    """Store what the schema lists, and a digest of it all as the root attribute `id`."""
    digest = hashlib.sha256()
    for path, form in SCHEMAS[kind].forms(set(map(group_of, arrays)).__contains__).items():
        values = np.asarray(arrays[path], form.split()[0])
        checksum = _checksum(values)
        output.file.create_dataset(path, data=values).attrs["crc32"] = checksum
        digest.update(f"{path}{values.shape}{checksum}".encode())
        output.disk.check()
    output.file.attrs["id"] = digest.hexdigest()[:16]


def save_arrays(
    path: Path,
    kind: str,
    arrays: Arrays,
    record: dict[str, Any],
    attributes: dict[str, Any] | None = None,
    blocks: dict[str, tuple[Array, Any]] | None = None,
) -> None:
    """Write a new file of this `kind` that holds `arrays`, with the provenance `record`.

    `blocks` are bytes that can be made again from those, each with a description for JSON. They are
    no part of the schema, or of the file's `id`.
    """
    with create_hdf5(path, kind, record) as output:
        output.file.attrs.update(attributes or {})
        write_arrays(output, kind, arrays)
        for name, (block, contents) in (blocks or {}).items():
            dataset, text = output.file.create_dataset(name, data=block), json.dumps(contents)
            dataset.attrs.update(contents=text, crc32=_checksum(block, text))


def _read_array(
    dataset: h5py.Dataset, new: Callable[..., Array] = aligned_zeros, text: str = ""
) -> Array:
    require_stored(dataset)
    values = new(dataset.shape, dataset.dtype.newbyteorder("="))
    if values.size:
        dataset.read_direct(values)
    # The kernels follow indices without checking bounds, so damage must not reach them.
    if _checksum(values, text) != attribute(dataset, "crc32"):
        raise PsaError(f"{dataset.name} is damaged; copy or make the file again")
    return values


def _conform(path: str, values: Array, form: str, sizes: dict[str, int]) -> Any:
    """Check an array's shape against the schema's `form`, and convert it to that type.

    `sizes` holds the named dimensions seen so far, and gains any new ones.
    """
    dtype, *names = form.split()
    if values.ndim != len(names):
        raise PsaError(f"/{path} has shape {values.shape}, not ({', '.join(names)}); make it again")
    for name, size in zip(names, values.shape, strict=True):
        wanted = int(name) if name.isdigit() else sizes.setdefault(name, size)
        if size != wanted:
            raise PsaError(
                f"/{path} has {size} along its axis '{name}', where this psatool needs {wanted}; "
                "make the file again with this version"
            )
    values = values.astype(dtype, copy=False)
    return values if values.ndim else values.item()


class StoredArrays:
    """A basis, calibration or field file. Older versions are migrated as they are read.

    It is known by the digest of its content, which must be `id` if that is given. HDF5 opens it
    anew for each read: it would serve whatever it had cached of a file that it kept open, even
    after another was copied over that.
    """

    def __init__(self, path: str | os.PathLike[str], kind: str, id: str | None = None) -> None:
        self.path, self._schema = Path(path), SCHEMAS[kind]
        with reading(self.path), open_hdf5(self.path) as file:
            remedy = f"make one with psatool {_MAKERS[kind]}"
            require_kind(file, self._schema.title, remedy, kind)
            older = range(version_of(file) or 1, self._schema.version)
            self._migrations = [self._schema.migrations[version] for version in older]
            self.identity = {"path": str(self.path.resolve()), "id": attribute(file, "id")}
            self.prepared_for = attribute(file, "prepared_for") if "prepared" in file else None
            if id not in (None, self.identity["id"]):
                raise ChangedError(self.path)
            # This descriptor still reaches the file after it has been moved, deleted or replaced.
            self._kept, self._lock = os.open(self.path, os.O_RDONLY), threading.Lock()
            self.close = weakref.finalize(self, os.close, self._kept)

    @contextmanager
    def _opened(self) -> Iterator[h5py.File]:
        """Open the file at its path, or where that holds another, through the kept descriptor."""
        path = Path(self.identity["path"])
        for is_in_place in (True, False):
            with ExitStack() as stack, reading(self.path):
                try:
                    descriptor = self._kept
                    if is_in_place:
                        descriptor = stack.enter_context(InputFile(path).opened())
                        file = stack.enter_context(open_hdf5(path))
                    else:
                        stack.enter_context(self._lock)
                        content = stack.enter_context(open(self._kept, "rb", closefd=False))
                        file = stack.enter_context(open_hdf5(path, content))
                    before = InputFile(self.path).as_now(descriptor)
                    if attribute(file, "id") != self.identity["id"]:
                        continue
                except (PsaError, OSError):
                    continue
                with before.checked(descriptor):
                    yield file
                return
        raise ChangedError(self.path)

    def read_block(self, path: str, new: Callable[[int], Array]) -> tuple[Array, Any]:
        """Read one of the `blocks` of `save_arrays` into `new(size)`, and its description."""
        with self._opened() as file:
            text = str(attribute(dataset := numbers(file, path), "contents"))
            return _read_array(dataset, lambda *_: new(dataset.size), text), json.loads(text)

    def read(self, group: str = "", **sizes: int) -> Arrays:
        """Read all arrays, or one top-level group's. `sizes` are required lengths of axes."""
        with self._opened() as file:
            every = self._schema.forms(file.__contains__)
            forms = {path: form for path, form in every.items() if group in ("", group_of(path))}
            arrays = {}
            for path in forms:
                with suppress(KeyError):  # a migration may supply it
                    arrays[path] = _read_array(numbers(file, path))
            for migration in self._migrations:
                arrays = migration(arrays)
            if missing := forms.keys() - arrays.keys():
                raise PsaError(f"damaged or incomplete (no /{min(missing)}); copy or make it again")
            return {p: _conform(p, np.asarray(arrays[p]), f, sizes) for p, f in forms.items()}


def is_library(path: str | os.PathLike[str]) -> bool:
    """Whether a basis file holds a labelled library, and not a crystal's signals."""
    with open_hdf5(Path(path)) as file, reading(Path(path)):
        return kind_of(file) == "library"


def stored_identity(path: Path, kind: str) -> dict[str, str]:
    """Read a file's absolute path and the digest of its content, for a provenance."""
    stored = StoredArrays(path, "library" if kind == "basis" and is_library(path) else kind)
    stored.close()
    return stored.identity
