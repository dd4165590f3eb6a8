"""Find out whether a file at an output's path is psatool's, and whether it is whole."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from psatool.core.errors import BusyError, NewerFormatError, PsaError
from psatool.io.files.sidecar import matching_sidecar, size_and_time
from psatool.io.hdf5.reading import attribute, kind_of, member, open_hdf5, provenance_of, reading

_HEAD_BYTES = 8192  # of an HDF5 result, which hold its provenance
_COMMANDS = (b'"command": "locate"', b'"command": "correct"')


class Existing(NamedTuple):
    """What is at an output's path."""

    exists: bool
    record: dict[str, Any]  # the provenance, or empty if none can be read
    whole: bool
    foreign: bool  # not shown to be psatool's, so only --overwrite may replace it
    findings: Sequence[dict[str, Any]] = ()
    accounts: dict[str, Any] | None = None


def inspect_output(path: Path) -> Existing:
    """Examine what may be an earlier result of `locate` or `correct`, in any format."""
    if not os.path.exists(path):
        return Existing(False, {}, False, False)
    if content := matching_sidecar(path):
        unchanged = content["describes"] == size_and_time(path)
        reports = content.get("findings", ()), content.get("accounts")
        return Existing(True, content["provenance"], unchanged, False, *reports)
    record: dict[str, Any] = {}
    try:
        with open_hdf5(path) as file, reading(path):
            if kind_of(file) in ("located", "corrected"):
                record = provenance_of(file)
                _read_last_rows(file)
            findings = json.loads(attribute(file, "findings") or "[]") if record else ()
            accounts = json.loads(attribute(file, "accounts") or "{}") if record else None
            is_whole = "unfinished" not in file.attrs
        return Existing(True, record, is_whole, not record, findings, accounts)
    except (BusyError, NewerFormatError):
        raise
    except PsaError:
        return Existing(True, record, False, not record and not _is_damaged_result(path))


def _read_last_rows(file: h5py.File) -> None:
    """Read the last row of every column, as a cheap test that the tables are complete."""
    for group in ("events", "hits") if isinstance(file.get("hits"), h5py.Group) else ("events",):
        table = member(file, group, h5py.Group)
        for column in (table[name] for name in table):
            if isinstance(column, h5py.Dataset) and column.shape:
                column[-1:]


def _is_damaged_result(path: Path) -> bool:
    """Whether an unreadable file still shows psatool's HDF5 attributes, or is empty."""
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    is_ours = head.startswith(b"\x89HDF") and b"psatool_kind" in head
    is_result = len(head) < _HEAD_BYTES or any(command in head for command in _COMMANDS)
    return not head or (is_ours and is_result)
