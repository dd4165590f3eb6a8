"""Open a run, and find what belongs to each of its crystals."""

import hashlib
import json
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from psatool.basis.model import Basis
from psatool.basis.store import basis_identity, load_basis
from psatool.core.arrays import Array
from psatool.core.errors import FileError, PsaError
from psatool.core.findings import Finding, spans
from psatool.core.numbering import CHANNELS, CORE, drawing_of
from psatool.electronics.store import load_calibration
from psatool.io.array_file import ArrayFile, Entry, read_array_file
from psatool.io.channel_files import KEV_PER_COUNT_AND_GAIN
from psatool.io.hdf5 import about
from psatool.io.selection import OneCrystal
from psatool.io.sources import InputLayout, TraceSource, open_source
from psatool.io.text import read_small
from psatool.watch.station import Equipment

_LOADING = threading.Lock()
_OPEN: WeakValueDictionary[tuple[str, str], Basis] = WeakValueDictionary()


@lru_cache(maxsize=2)  # for the next file of a batch
def _shared_basis(path: str, id: str) -> Basis:
    """One copy in each process, however many crystals and files use it."""
    return _OPEN.get((path, id)) or _OPEN.setdefault((path, id), load_basis(path))


def basis_at(path: Path) -> Basis:
    with _LOADING:
        return _shared_basis(**basis_identity(path))


def array_for(array: Path | None, basis: Path | None, calibration: Path | None) -> ArrayFile:
    """`basis` and `calibration` are for the crystals to which the file gives none."""
    result = read_array_file(array) if array else ArrayFile(Entry())
    result.default = Entry(basis, calibration)._replace(**result.default.given())
    return result


def array_identity(array: ArrayFile) -> dict[str, str]:
    """It changes with the content of any file that the array file names."""

    def digest(key: str, path: Path) -> str:
        stored = key in ("basis", "calibration")
        return array.content(key, path) if stored else hashlib.sha256(read_small(path)).hexdigest()

    tables: dict[str, Any] = {"frames": array.frames and digest("frames", array.frames)}
    for name, entry in [("default", array.default), *array.crystals.items()]:
        tables[str(name)] = {key: digest(key, path) for key, path in entry.given().items()}
    text = json.dumps(tables, sort_keys=True).encode()
    return {
        "path": str(array.path and array.path.resolve()),
        "id": hashlib.sha256(text).hexdigest()[:16],
    }


def open_run(
    path: Path, layout: InputLayout, array: ArrayFile, crystal: int | None
) -> tuple[TraceSource, int | None]:
    """With `crystal`, that one's events alone. Also returns the id of a run of one crystal.

    If a file's events are one crystal's anyway, `crystal` is their id, whatever a column says.
    """
    with ExitStack() as on_failure:
        source = on_failure.enter_context(open_source(path, layout))
        source.detmap = array.detmap
        if source.has_crystals and source.reuses_memory:  # an HDF5 column is quickly read
            crystals = list(source.census().counts)
            if len(crystals) <= 1 and (crystal is None or not source.family):
                source.has_crystals = False
                crystal = next(iter(crystals), None) if crystal is None else crystal
        if source.has_crystals and crystal is not None:
            source = OneCrystal(source, crystal)
            source.has_crystals = False
        on_failure.pop_all()
    return source, crystal


def open_crystal(
    path: Path, layout: InputLayout, array: ArrayFile, crystal: int | None
) -> tuple[TraceSource, int | None]:
    """As `open_run`, for work that needs one crystal."""
    source, crystal = open_run(path, layout, array, crystal)
    if not source.has_crystals:
        return source, crystal
    with source:
        crystals = list(source.census().counts)
    if len(crystals) != 1:
        remedy = "choose one with --crystal-id, or take them all with --out-dir"
        raise FileError(path, f"it holds crystals {spans(crystals) or 'none'}; {remedy}")
    return open_run(path, layout, array, crystals[0])


def known_gains(array: ArrayFile, crystal: int | None) -> Array | None:
    entry = array.entry(crystal)
    if entry.tr_gain:
        return array.content("tr_gain", entry.tr_gain)
    return array.content("detmap", entry.detmap).trace_gains() if entry.detmap else None


def family_of(source: TraceSource, array: ArrayFile) -> str | None:
    frames = array.content("frames", array.frames)
    return source.family or (frames and frames.family)


def frame_of(source: TraceSource, array: ArrayFile, crystal: int | None) -> Array | None:
    frames = array.content("frames", array.frames)
    return frames and frames.of(np.array(-1 if crystal is None else crystal), source.family)


def equipment_of(source: TraceSource, array: ArrayFile, crystal: int | None) -> Equipment | None:
    """None without a basis."""
    entry, recording = array.entry(crystal), source.recording
    if entry.basis is None:
        return None

    def table(key: str) -> str:
        return str(crystal) if key in array.crystals.get(crystal, Entry()).given() else "default"  # type: ignore[arg-type]

    basis = basis_at(entry.basis)
    calibration = load_calibration(entry.calibration) if entry.calibration else None
    if calibration and entry.calibration:
        with array.about(table("calibration"), "calibration"), about(entry.calibration):
            calibration.check(basis.layout, recording)
    for key in {"detmap", "tr_gain", "xdir"} & set(entry.given()):
        with array.about(table(key), key):
            if recording.channels != CHANNELS:
                raise PsaError(
                    f"{key} is for {CHANNELS} channels, but the run has {recording.channels}"
                )
    gains, detmap = known_gains(array, crystal), array.content("detmap", entry.detmap)
    per_count = None
    if detmap and gains is not None and gains[CORE]:
        per_count = KEV_PER_COUNT_AND_GAIN * detmap.gain[CORE] / gains[CORE]
    crosstalk, frame = array.content("xdir", entry.xdir), frame_of(source, array, crystal)
    return Equipment(basis, calibration, gains, crosstalk, per_count, frame)


def check_array(source: TraceSource, array: ArrayFile) -> None:
    """Whatever does not fit the run is refused before any work starts."""
    if not array.first_basis:
        raise FileError(
            array.path or source.path, "no crystal has a basis; add one under [default]"
        )
    frames = array.content("frames", array.frames)
    with array.about("", "frames"):
        if frames and source.family and (frames.family == "agata") != (source.family == "agata"):
            raise PsaError(
                f"these are {frames.family.upper()}'s frames, but the run is {source.title}"
            )
    for crystal in array.crystals:
        equipment_of(source, array, crystal)


def shape_findings(users: dict[Any, list[int]], family: str | None) -> Iterator[Finding]:
    """`users` are the crystals that each basis, or drawing, serves."""
    for basis, crystals in users.items() if family else ():
        shapes = sorted({drawing_of(each, str(family)) for each in crystals})
        if len(shapes) > 1:
            message = (
                f"{basis} serves crystals of different shapes ({', '.join(shapes)}), so positions "
                "in some are millimetres off; give each shape its own basis in an array file"
            )
            yield Finding("basis-shape", message, facts={"crystal_ids": sorted(crystals)})
