"""What is already at an output's path."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from psatool.core.errors import BusyError, NewerFormatError, PsaError
from psatool.io.hdf5 import attribute, kind_of, member, open_hdf5, provenance_of, reading
from psatool.io.sidecar import read_sidecar
from psatool.io.sinks import begins_like_a_result
from psatool.io.sinks.hdf5 import HEAD_BYTES


class Existing(NamedTuple):
    exists: bool
    record: dict[str, Any]  # its provenance, if it is a result that can tell
    whole: bool
    foreign: bool  # it may be someone's data, and is not to be replaced unasked
    findings: Sequence[dict[str, Any]] = ()


def inspect_output(path: Path) -> Existing:
    if not os.path.exists(path):
        return Existing(False, {}, False, False)
    beside, current = read_sidecar(path)
    if beside and (current or _looks_like_a_result(path)):
        return Existing(True, beside["provenance"], current, False, beside.get("findings", ()))
    record: dict[str, Any] = {}
    try:
        with open_hdf5(path) as file, reading(path):
            if kind_of(file) in ("located", "corrected"):
                record = provenance_of(file)
                _read_last_rows(file)
            findings = json.loads(attribute(file, "findings") or "[]") if record else ()
        return Existing(True, record, True, not record, findings)
    except (BusyError, NewerFormatError):
        raise
    except PsaError:
        return Existing(True, record, False, not record and not _looks_like_a_result(path))


def _read_last_rows(file: h5py.File) -> None:
    """A cheap test that the tables are all there."""
    for group in ("events", "hits") if "hits" in file else ("events",):
        table = member(file, group, h5py.Group)
        for column in (table[name] for name in table):
            if isinstance(column, h5py.Dataset) and column.shape:
                column[-1:]


def _looks_like_a_result(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        head = file.read(HEAD_BYTES)
    return not head or begins_like_a_result(head)
