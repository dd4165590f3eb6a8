"""Find the other files that an HDF5 input reaches by links, or by virtual or external datasets."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from glob import escape, glob
from pathlib import Path

import h5py

from psatool.core.errors import PsaError
from psatool.io.files.identity import InputFile
from psatool.io.files.pipes import is_pipe
from psatool.io.hdf5.reading import open_hdf5, reading, require_readable


def _prefixes(holder: Path, variable: str) -> list[Path]:
    """The folders that one of HDF5's environment variables lists for the file `holder`."""
    listed = os.environ.get(variable, "").replace("${ORIGIN}", str(holder.absolute().parent))
    return [Path(folder) for folder in listed.split(":") if folder]


def _places(holder: Path, name: str, variable: str) -> list[Path]:
    """List the paths at which HDF5 looks for a file that `holder` names, in HDF5's order."""
    given = Path(name)
    relative = Path(given.name) if given.is_absolute() else given
    folders = [*_prefixes(holder, variable), holder.parent, Path(), holder.resolve().parent]
    return [given] * given.is_absolute() + [folder / relative for folder in folders]


def _first_found(holder: Path, name: str, variable: str) -> Path:
    places = _places(holder, name, variable)
    return next((place for place in places if os.path.exists(place)), holder.parent / name)


def sources_of(dataset: h5py.Dataset) -> list[Path]:
    """List the other files that hold a dataset's values, including any that are missing."""
    holder = Path(dataset.file.filename)
    folder = next(iter(_prefixes(holder, "HDF5_EXTFILE_PREFIX")), Path())
    found = [folder / name for name, _, _ in dataset.external or ()]
    plist = dataset.id.get_create_plist()
    count = plist.get_virtual_count() if dataset.is_virtual else 0
    for name in dict.fromkeys(plist.get_virtual_filename(k) for k in range(count)):
        if "%b" in name:  # a numbered series
            places = (escape(str(path)) for path in _places(holder, name, "HDF5_VDS_PREFIX"))
            series = (glob(re.sub("%b", "[0-9]*", place)) for place in places)
            found += map(Path, sorted(next(filter(None, series), [])))
        elif name != ".":
            found.append(_first_found(holder, name.replace("%%", "%"), "HDF5_VDS_PREFIX"))
    return found


def _named_in(path: Path) -> Iterator[Path]:
    """Yield the files that any link or dataset of this file names, at any depth."""
    with suppress(PsaError), open_hdf5(path) as file, reading(path):
        links: list[tuple[bytes, int]] = []
        file.id.links.visit(lambda name, info: links.append((name, info.type)), info=True)
        for name, kind in links:
            if kind == h5py.h5l.TYPE_EXTERNAL:
                target = os.fsdecode(file.id.links.get_val(name)[0])
                yield _first_found(path, target, "HDF5_EXT_PREFIX")
            elif kind == h5py.h5l.TYPE_HARD and isinstance(node := file.get(name), h5py.Dataset):
                yield from sources_of(node)


def linked_files(path: Path) -> list[Path]:
    """List every file that this one reaches, through any number of links. No data are read."""
    found, waiting = {os.path.realpath(path): path}, [path]
    while waiting:
        for linked in _named_in(waiting.pop(0)):
            if found.setdefault(os.path.realpath(linked), linked) is linked:
                waiting.append(linked)
    return list(found.values())[1:]


def identify(path: Path) -> InputFile:
    """Take the identity of an input, and of any files that it links to."""
    if is_pipe(path):
        return InputFile(path)
    require_readable(path)
    file = InputFile.at(path)
    linked = linked_files(path)
    readable = {other for other in linked if other.is_file() and os.access(other, os.R_OK)}
    known = (InputFile.at(other) if other in readable else InputFile(other) for other in linked)
    return file._replace(linked=tuple(known))
