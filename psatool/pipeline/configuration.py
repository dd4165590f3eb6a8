"""Load what the array file, or `--basis` and `--calibration`, give each crystal of a run."""

import hashlib
import json
import threading
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from psatool.basis.library import Library
from psatool.basis.model import Basis
from psatool.basis.store import basis_identity, load_crystal_basis, load_library
from psatool.core.arrays import Array
from psatool.core.chain import EnergyScale
from psatool.core.errors import FileError, PsaError
from psatool.core.findings import Finding
from psatool.core.options import unused_option
from psatool.core.recording import Recording
from psatool.detector.crystal_ids import Family, shape_of
from psatool.detector.layout import DETECTOR
from psatool.electronics.readout import Calibration
from psatool.electronics.store import read_calibration
from psatool.io.files.array_file import ArrayFile, Entry, read_array_file
from psatool.io.gretina.channel_files import KEV_PER_COUNT_AND_GAIN
from psatool.io.hdf5.reading import about
from psatool.io.hdf5.records import is_library
from psatool.io.source import TraceSource

_LOADING = threading.Lock()
_OPEN: WeakValueDictionary[tuple[str, str], Basis] = WeakValueDictionary()


class CrystalConfiguration(NamedTuple):
    """A crystal's entry in the array file, loaded.

    A calibration or a learnt basis has its own gains and crosstalk, which replace these.
    """

    basis: Basis | None
    calibration: Calibration | None = None
    gains: Array | None = None  # in the run's order of channels
    crosstalk: Array | None = None  # an xdir matrix, in AGATA's order
    kev_per_core_count: float | None = None
    frame: Array | None = None  # (3, 4) from the crystal to the laboratory

    @property
    def energies(self) -> EnergyScale | None:
        """The calibration's energy scale, or else the basis's."""
        own = self.calibration.energies if self.calibration else None
        return own or (self.basis.energies if self.basis else None)


# These caches go by the digest of a file's content, so they never serve one that has changed.
@lru_cache(maxsize=2)  # for the next file of a batch
def _shared_basis(path: str, id: str) -> Basis:
    return _OPEN.get((path, id)) or _OPEN.setdefault((path, id), load_crystal_basis(path, id))


_shared_library = lru_cache(maxsize=1)(load_library)


def basis_at(place: Path | Basis | None, array: ArrayFile | None = None) -> Basis:
    """Load a basis once in each process, however many crystals and files use it. It is the one that
    was at that place when the `array` file first read it."""
    assert place
    if isinstance(place, Library):
        raise PsaError("this needs a crystal's basis, and not a labelled library")
    if isinstance(place, Basis):
        return place
    with _LOADING:
        return _shared_basis(**(array.first_copy_of(place) if array else basis_identity(place)))


def library_of(array: ArrayFile) -> Library | None:
    """The labelled library that is to be used in place of a crystal's basis, if there is one."""
    given: Any = array.default.basis
    if isinstance(given, Path) and is_library(given):
        given = _shared_library(**array.identity("basis", given))
    if isinstance(given, Library) and (array.path or array.default.calibration):
        raise PsaError("a labelled library takes no array file or calibration; give it alone")
    return given if isinstance(given, Library) else None


def array_for(array: Path | None, basis: Any, calibration: Any) -> ArrayFile:
    """Read the array file, if there is one. `basis` and `calibration` replace its defaults.

    Each is a path, or from Python also a loaded `Basis` or `Calibration`.
    """
    result = read_array_file(array) if array else ArrayFile(Entry())
    result.overridden = list(given := Entry(basis, calibration).given())
    result.default = result.default._replace(**given)
    return result


def unused_options(array: ArrayFile, crystals: Iterable[int | None]) -> list[Finding]:
    """Warn if `--basis` or `--calibration` was given, but served none of these crystals."""
    entries = [array.crystals.get(crystal, Entry()) for crystal in crystals]  # type: ignore[arg-type]
    return [
        unused_option(key, f"here, since {array.path} gives every crystal of the run its own")
        for key in array.overridden
        if entries and all(key in entry.given() for entry in entries)
    ]


def array_identity(array: ArrayFile) -> dict[str, str]:
    """The array file's path, and a digest of the content of every file that it names."""

    def digest(key: str, path: Path) -> str:
        return array.identity(key, path)["id"]

    tables: dict[str, Any] = {"frames": array.frames and digest("frames", array.frames)}
    for name, entry in [("default", array.default), *array.crystals.items()]:
        tables[str(name)] = {key: digest(key, path) for key, path in entry.given().items()}
    text = json.dumps(tables | array.emitter.given(), sort_keys=True).encode()
    return {
        "path": str(array.path and array.path.resolve()),
        "id": hashlib.sha256(text).hexdigest()[:16],
    }


def known_gains(array: ArrayFile, crystal: int | None) -> Array | None:
    """The laboratory's gain of each channel, from the crystal's tr_gain or else its detmap."""
    entry = array.entry(crystal)
    if entry.tr_gain:
        return array.content("tr_gain", entry.tr_gain)
    return array.content("detmap", entry.detmap).trace_gains() if entry.detmap else None


def family_of(source: TraceSource, array: ArrayFile) -> str | None:
    """Which array's numbering the run's crystal ids follow, if its format or its frames tell."""
    frames = array.content("frames", array.frames)
    return source.family or (frames and frames.family)


def frame_of(array: ArrayFile, crystal: int | None, family: str | None) -> Array | None:
    """The crystal's (3, 4) matrix to the laboratory, if there are frames; NaN if they lack it."""
    frames = array.content("frames", array.frames)
    return frames and frames.of(np.array(-1 if crystal is None else crystal), family)


def configuration_of(
    array: ArrayFile, crystal: int | None, recording: Recording, family: str | None
) -> CrystalConfiguration:
    """Load a crystal's files, and check that they suit a run with these traces and crystal ids."""
    entry, frame = array.entry(crystal), frame_of(array, crystal, family)
    if entry.basis is None:
        return CrystalConfiguration(None, frame=frame)

    def table(key: str) -> str:
        is_own = crystal is not None and key in array.crystals.get(crystal, Entry()).given()
        return str(crystal) if is_own else "default"

    basis, calibration = basis_at(entry.basis, array), None
    if isinstance(entry.calibration, Calibration):
        (calibration := entry.calibration).check(basis.layout, recording)
    elif entry.calibration:
        identity = array.identity("calibration", entry.calibration)
        calibration = read_calibration(Path(identity["path"]), identity["id"])
        with array.about(table("calibration"), "calibration"), about(entry.calibration):
            calibration.check(basis.layout, recording)
    for key in {"detmap", "tr_gain", "xdir"} & set(entry.given()):
        with array.about(table(key), key):
            if (channels := recording.channels) != DETECTOR.channels:
                raise PsaError(
                    f"{key} is for {DETECTOR.channels} channels, but the run has {channels}"
                )
    gains, detmap = known_gains(array, crystal), array.content("detmap", entry.detmap)
    per_count = None
    if detmap and gains is not None and gains[DETECTOR.core]:
        per_count = KEV_PER_COUNT_AND_GAIN * detmap.gain[DETECTOR.core] / gains[DETECTOR.core]
    crosstalk = array.content("xdir", entry.xdir)
    return CrystalConfiguration(basis, calibration, gains, crosstalk, per_count, frame)


def check_array(source: TraceSource, array: ArrayFile) -> bool:
    """Refuse, before any work starts, whatever in the array file does not suit the run.

    Returns whether any crystal's basis or calibration has an energy scale.
    """
    if not array.first_basis:
        problem = "no crystal has a basis; add one under [default]"
        raise FileError(array.path, problem) if array.path else PsaError("give a basis")
    frames = array.content("frames", array.frames)
    with array.about("", "frames"):
        is_agata = source.family == Family.AGATA
        if frames and source.family and (frames.family == Family.AGATA) != is_agata:
            raise PsaError(
                f"these are {frames.family.upper()}'s frames, but the run is {source.title}"
            )
    crystals, run = [*array.crystals, source.crystal_id], (source.recording, source.family)
    return any([configuration_of(array, crystal, *run).energies for crystal in crystals])  # noqa: C419


def shape_findings(users: dict[Any, list[int]], family: str | None) -> Iterator[Finding]:
    """Warn of a basis that serves crystals of several shapes. `users` are each basis's crystals."""
    for basis, crystals in users.items() if family else ():
        shapes = sorted({shape_of(crystal, str(family)) for crystal in crystals})
        if len(shapes) > 1:
            message = (
                f"{basis} serves crystals of different shapes ({', '.join(shapes)}), so positions "
                "in some are millimetres off"
            )
            advice = "give each shape its own basis in an array file"
            facts = {"crystal_ids": sorted(crystals)}
            yield Finding("basis-shape", message, facts=facts, advice=advice)
