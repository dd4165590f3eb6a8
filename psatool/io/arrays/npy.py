"""Traces in NumPy's .npy and .npz files. Nothing is ever unpickled."""

import math
import os
import struct
import threading
import zipfile
from dataclasses import replace
from functools import cache, partial
from typing import IO

import numpy as np
from numpy.lib import format as npy

from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.io.arrays.choice import choose_traces
from psatool.io.binary_file import BinaryFile, Start
from psatool.io.damage import bad_ending
from psatool.io.files.compressed import ByteStream
from psatool.io.lazy_array import (
    PIECE_BYTES,
    LazyArray,
    field_of,
    read_into,
    stored_array,
    temporary_copy,
)
from psatool.io.row_file import require_traces
from psatool.io.source import InputLayout

_NPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"
_ZIP_HEADER = struct.Struct("<26xHH")  # of a member, with the lengths of the two texts that follow
_Header = tuple[tuple[int, ...], bool, np.dtype]  # the shape, whether in Fortran's order, the type


def _read_header(file: IO[bytes]) -> _Header:
    try:
        is_first_version = npy.read_magic(file) == (1, 0)
        header = (npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0)(
            file
        )
    except Exception as error:  # NumPy lets those of Python's parser through
        raise PsaError(f"an array's header is damaged ({error}); copy or make it again") from None
    if min(header[0], default=0) < 0:
        raise PsaError(f"an array's header claims shape {header[0]}; copy or make it again")
    return header


def _values_at(descriptor: int, offset: int, header: _Header) -> LazyArray:
    """The array whose values start at `offset`. A scalar becomes one row."""
    shape, is_fortran, dtype = header
    if not is_fortran or len(shape) < 2:
        return stored_array(descriptor, offset, shape or (1,), dtype)

    def read(rows: slice) -> Array:
        columns = np.empty((math.prod(shape[1:]), rows.stop - rows.start), dtype)
        for k, column in enumerate(columns):
            read_into(descriptor, offset + (k * shape[0] + rows.start) * dtype.itemsize, column)
        return columns.reshape(*shape[:0:-1], -1).T

    return LazyArray(shape, dtype.newbyteorder("="), read)


def _in_utf8(text: LazyArray) -> LazyArray:
    """Convert Unicode, which HDF5 cannot hold. A character takes at most as many bytes in UTF-8."""
    kind = np.dtype(f"S{text.dtype.itemsize}")
    return LazyArray(text.shape, kind, lambda rows: np.char.encode(text[rows], errors="replace"))


class NumpyFile(BinaryFile):
    """An array of traces; or named arrays, or records, among which are also columns.

    A single value, such as `sample_period_ns`, stands for the HDF5 attribute of its name.
    """

    title = "NumPy"

    @staticmethod
    def begins(start: Start) -> bool:
        head = start(1024)
        return head.startswith(_NPY) or (head.startswith(_ZIP) and b".npy" in head)

    def _open(self, layout: InputLayout) -> None:
        descriptor, size, stream = self._open_bytes()
        file = self._opened.enter_context(open(descriptor, "rb", closefd=False))  # noqa: SIM115
        file.seek(0)
        if os.pread(descriptor, len(_NPY), 0) == _NPY:
            arrays = {"waveforms": self._whole_rows(file, size, stream)}
        else:
            self._zip, self._lock = zipfile.ZipFile(file), threading.Lock()
            names = [name for name in self._zip.namelist() if name.endswith(".npy")]
            arrays = {name[:-4].replace("/", "_"): self._member(descriptor, name) for name in names}
        pickled = [name for name, array in arrays.items() if array.dtype.hasobject]
        for name, array in list(arrays.items()):
            if array.dtype.names and array.ndim == 1 and name not in pickled:
                del arrays[name]
                arrays = {key: field_of(array, key) for key in array.dtype.names} | arrays
        vectors = [name for name, array in arrays.items() if array.ndim and array.shape != (1,)]
        name = choose_traces(self.path, {name: arrays[name] for name in vectors} or arrays, layout)
        if name in pickled:
            raise PsaError(
                f"{name} holds Python objects, which are unsafe to load; "
                "save equally long traces as an array of numbers"
            )
        traces = replace(arrays.pop(name), name=name)
        if (pulse := traces).ndim == 1:
            traces = replace(pulse, shape=(1, *pulse.shape), read=lambda rows: pulse[:][None])
        require_traces(traces)
        columns = {}
        for name, array in arrays.items():
            if array.dtype.kind not in "biufSU":
                self.notes.append(f"the array {name} is of type {array.dtype}; it is not read")
                continue
            if name not in vectors or name == "channel_numbers":
                traces.attrs[name] = replace(array, shape=array.shape or (1,))[:]
            columns[name] = _in_utf8(array) if array.dtype.kind == "U" else array
        columns.pop("channel_numbers", None)
        self._take_traces(traces, layout)
        self._take_columns(columns)

    def _whole_rows(self, file: IO[bytes], size: int, stream: ByteStream | None) -> LazyArray:
        """The array of a .npy file, without any rows that are cut off."""
        shape, is_fortran, dtype = _read_header(file)
        offset, row_bytes = file.tell(), dtype.itemsize * math.prod(shape[1:])
        stored = (size - offset) // max(row_bytes, 1)
        is_cut = bool(shape and row_bytes) and stored < shape[0] and not dtype.hasobject
        if is_cut and (is_fortran or not stored or (len(shape) == 1 and not dtype.names)):
            raise PsaError("the file is truncated; copy or make it again")
        self.findings += bad_ending(offset + stored * row_bytes if is_cut else size, is_cut, stream)
        shape = (stored, *shape[1:]) if is_cut else shape
        return replace(_values_at(file.fileno(), offset, (shape, is_fortran, dtype)), shape=shape)

    def _member(self, descriptor: int, name: str) -> LazyArray:
        """An array of a .npz file. A compressed one is unpacked into TMPDIR when first read."""
        entry = self._zip.getinfo(name)
        with self._zip.open(entry) as member:
            shape, _, dtype = header = _read_header(member)
            start = member.tell()
        if start + dtype.itemsize * math.prod(shape) > entry.file_size and not dtype.hasobject:
            raise PsaError(f"{name} is shorter than its header says; copy or make it again")

        @cache
        def located() -> LazyArray:
            if entry.compress_type == zipfile.ZIP_STORED:
                texts = os.pread(descriptor, _ZIP_HEADER.size, entry.header_offset)
                at = entry.header_offset + _ZIP_HEADER.size + sum(_ZIP_HEADER.unpack(texts))
                return _values_at(descriptor, at + start, header)
            with self._zip.open(entry) as member:
                parts = iter(partial(member.read, PIECE_BYTES), b"")
                return _values_at(temporary_copy(parts, self._opened)[0], start, header)

        def read(rows: slice) -> Array:
            with self._lock:
                values = located()
            return values[rows]

        return LazyArray(shape, dtype.newbyteorder("="), read)
