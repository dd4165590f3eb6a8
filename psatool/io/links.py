"""An input may keep its data in other files: external links, virtual or external datasets."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from psatool.errors import PsaError
from psatool.io.hdf5 import open_hdf5, reading, require_readable


def _beside(holder: str, name: str) -> Path:
    """Where HDF5 looks for a file that another names."""
    folder = Path(holder).parent
    places = (folder / name, Path(name), folder / Path(name).name)
    return next((place for place in places if place.exists()), places[0])


def sources_of(dataset: h5py.Dataset) -> list[Path]:
    """The other files that hold a dataset's values."""
    names = [name for name, _, _ in dataset.external or ()]
    if dataset.is_virtual:
        names += [source.file_name for source in dataset.virtual_sources()]
    plain = dict.fromkeys(name for name in names if name != "." and "%" not in name)
    return [_beside(dataset.file.filename, name) for name in plain]


def linked_files(path: Path, dataset: str | None = None) -> list[Path]:
    """Those behind the members of the root, and behind `dataset`. It reads no values."""
    found: list[Path] = []
    with suppress(PsaError), open_hdf5(path) as file, reading(path):
        for name in [*file, *filter(None, [dataset])]:
            link = file.get(name, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                found.append(_beside(file.filename, link.filename))
            if isinstance(node := file.get(name), h5py.Dataset):
                found += sources_of(node)
    return list(dict.fromkeys(found))


def identity(path: Path, dataset: str | None = None) -> dict[str, Any]:
    """What tells one input from another without reading it."""
    require_readable(path)
    stat = path.stat()
    known = {"path": str(path.resolve()), "bytes": stat.st_size, "modified_ns": stat.st_mtime_ns}
    linked = (each.stat() if each.exists() else None for each in linked_files(path, dataset))
    parts = [each and [each.st_size, each.st_mtime_ns] for each in linked]
    return known | {"linked": parts} if parts else known
