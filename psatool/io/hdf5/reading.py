"""Open HDF5 files for reading, with errors that name the file, the cause and the remedy."""

import errno
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import takewhile
from pathlib import Path
from traceback import walk_tb
from typing import IO, Any

import h5py
import numpy as np

from psatool.core.errors import BusyError, FileError, NewerFormatError, PsaError, install_command
from psatool.io.files.pipes import is_pipe
from psatool.io.hdf5.schemas import SCHEMAS

MOST_COMPRESSION = 2000  # gzip cannot reach this, even on zeros
_READERS = ("h5py", "lh5", "lgdo", "uproot", "awkward", "zipfile")  # their failures mean a bad file


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Add the file's name to any `PsaError` in the block that does not yet name a file."""
    try:
        yield
    except FileError:
        raise
    except PsaError as error:
        raise FileError(path, str(error)) from error


def _raised_by_a_reader(error: Exception) -> bool:
    """Whether the exception came from inside one of the libraries in _READERS."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__)]
    callees = takewhile(lambda name: not name.startswith("psatool"), reversed(modules))
    return any(name.partition(".")[0] in _READERS for name in callees)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file as `about` does, and report the readers' various exceptions as damage to it.

    An exception from psatool's code is a bug, and passes unchanged.
    """
    with about(path):
        try:
            yield
        except (PsaError, MemoryError):
            raise
        except Exception as error:
            if not isinstance(error, OSError) and not _raised_by_a_reader(error):
                raise
            reason = str(error).strip().partition("\n")[0]
            raise PsaError(f"damaged or incomplete ({reason}); copy or make it again") from error


def import_extra(module: str, extra: str, need: str) -> Any:
    """Import a module of an optional `extra`. If it is missing, give the `need` and the remedy."""
    try:
        return import_module(module)
    except ImportError:
        raise PsaError(f"{need}; install the reader with: {install_command(extra)}") from None


def member(group: h5py.Group, name: str, kind: type = h5py.Dataset) -> Any:
    """Return `group[name]`, which must be a `kind`: a dataset or a group."""
    node = group[name]
    if not isinstance(node, kind):
        raise PsaError(f"{node.name} is not a {kind.__name__.lower()}; see docs/formats.md")
    return node


def numbers(group: h5py.Group, name: str) -> h5py.Dataset:
    """Return the dataset `group[name]`, which must be numeric."""
    dataset = member(group, name)
    if dataset.shape is None or dataset.dtype.kind not in "biuf":
        raise PsaError(f"{dataset.name} does not hold numbers; see docs/formats.md")
    return dataset


def require_readable(path: Path) -> None:
    if is_pipe(path):
        raise FileError(path, "this needs a real file, and not a pipe or a device; give its path")
    if not os.path.exists(path):
        raise FileError(path, "no such file; check the path")
    if not path.is_file():
        raise FileError(path, "not a file; give a file's path")
    if not os.access(path, os.R_OK):
        raise FileError(path, "permission denied; make it readable")


def _open(path: Path, **driver: str) -> h5py.File:
    """Open a file, without sharing a handle that this process has on it for reading.

    HDF5 would refuse to share one with other locks, as legend-lh5io's are, and would serve what any
    other has cached, even after the file has been copied over. It shares none between drivers.
    """
    try:
        file = h5py.File(path, "r", **driver)
    except OSError as error:
        if "file locking" in str(error) and not driver:
            return _open(path, driver="stdio")
        if "unable to lock" not in str(error).lower() or error.errno == errno.EAGAIN:
            raise
        file = h5py.File(path, "r", locking=False, **driver)  # the file system has no locks
    if driver or file.mode != "r" or h5py.h5f.get_obj_count(file.id) == 1:
        return file
    file.close()
    return _open(path, driver="stdio")


def open_hdf5(path: Path, content: IO[bytes] | None = None) -> h5py.File:
    """Open a file for reading, or its `content` if that is given. One that a newer psatool wrote is
    refused."""
    if content is None:
        require_readable(path)
    try:
        file = _open(path) if content is None else h5py.File(content, "r")
    except OSError as error:
        raise _explain(path, str(error)) from error
    try:
        with reading(path):
            _require_known_version(path, file)
    except PsaError:
        file.close()
        raise
    return file


def version_of(file: h5py.File) -> int | None:
    """The format version of one of psatool's files, or None for another program's file."""
    if not isinstance(attribute(file, "psatool_kind"), str):
        return None
    version = number_attribute(file, "format_version")
    if version is None or not version >= 1 or version % 1:
        raise PsaError(f"the attribute format_version is {version}; make the file again")
    return int(version)


def _require_known_version(path: Path, file: h5py.File) -> None:
    if (version := version_of(file)) is None:
        return
    schema = SCHEMAS.get(kind_of(file))
    if schema is None:
        raise NewerFormatError(path, f"{kind_of(file)!r} is a new kind of file; upgrade psatool")
    if version > schema.version:
        raise NewerFormatError(
            path,
            f"format_version {version} is newer than this psatool reads ({schema.version}); "
            "upgrade psatool",
        )


def _explain(path: Path, reason: str) -> FileError:
    """Turn HDF5's reason for not opening a file into a message with a remedy."""
    if "already open for write" in reason:
        return BusyError(path, "it is still open in a writer; if that has crashed, run h5clear -s")
    if "unable to lock" in reason.lower():
        return BusyError(path, "it is still open in a writer; try again once that has closed it")
    if path.exists() and path.stat().st_size == 0:
        return FileError(path, "the file is empty; copy or make it again")
    if "signature not found" in reason:
        return FileError(path, "not an HDF5 file; convert it to the layout in docs/formats.md")
    if "truncated" in reason:
        return FileError(path, "the file is truncated; copy or make it again")
    return FileError(path, f"damaged or unreadable ({reason}); copy or make it again")


def attribute(node: h5py.HLObject, name: str) -> Any:
    """Read an attribute as a plain value, even if stored as bytes or in a one-element array."""
    value = node.attrs.get(name)
    if isinstance(value, h5py.Empty):
        return None
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.strip("\0 \t\r\n") if isinstance(value, str) else value


def number_attribute(node: h5py.HLObject, name: str) -> float | None:
    """Read an attribute as a number, even if stored as text. Returns None if it is missing."""
    value = attribute(node, name)
    if value is None:
        return None
    if isinstance(value, str):
        value = {"true": 1, "yes": 1, "false": 0, "no": 0}.get(value.lower(), value)
    try:
        return float(value)
    except (TypeError, ValueError):
        raise PsaError(f"the attribute {name} is {value!r}; store one number") from None


def packing_of(dataset: h5py.HLObject) -> tuple[float, float]:
    """Read netCDF's and xarray's packing: value = stored x scale_factor + add_offset."""
    scale, offset = (number_attribute(dataset, name) for name in ("scale_factor", "add_offset"))
    if scale == 0 or not math.isfinite((scale or 1) + (offset or 0)):
        raise PsaError(
            f"{dataset.name} has scale_factor {scale}, add_offset {offset}; correct them"
        )
    return scale or 1.0, offset or 0.0


def kind_of(file: h5py.File) -> str:
    """The kind of a file: the attribute `psatool_kind`, or else a guess from its datasets."""
    kind = attribute(file, "psatool_kind")
    if isinstance(kind, str):
        return kind
    if all(isinstance(file.get(name), h5py.Group) for name in ("hits", "events")):
        return "located"
    return "signals" if "position_mm" in file else "events"


def require_kind(file: h5py.File, role: str, remedy: str, *kinds: str) -> None:
    """Refuse a file that is none of `kinds`. `role` says in the message what was wanted."""
    kind = kind_of(file)
    if kind not in kinds:
        raise PsaError(f"this file holds {SCHEMAS[kind].title}, not {role}; {remedy}")


def provenance_of(file: h5py.File) -> dict[str, Any]:
    """The record of what made a file, or an empty one if psatool did not make it."""
    try:
        record = json.loads(attribute(file, "provenance"))
    except (TypeError, ValueError):
        return {}
    return record if isinstance(record, dict) and "psatool" in record else {}


def read_provenance(path: Path) -> dict[str, Any]:
    with open_hdf5(path) as file, reading(path):
        return provenance_of(file)


def require_stored(dataset: h5py.Dataset) -> None:
    """Refuse a dataset that claims far more data than its file could hold."""
    claimed = math.prod(dataset.shape or ()) * dataset.dtype.itemsize
    elsewhere = dataset.is_virtual or dataset.external
    if claimed > max(1 << 30, MOST_COMPRESSION * dataset.file.id.get_filesize()) and not elsewhere:
        raise PsaError(
            f"{dataset.name} claims shape {dataset.shape}, over the limit of {MOST_COMPRESSION} "
            "times the file's size; the file is damaged, or was never filled"
        )
