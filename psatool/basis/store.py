"""Save and load basis files."""

import json
import os
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from psatool.basis.library import Library, checked_library
from psatool.basis.model import PARTS, Basis, Layout, Learnt, Prepared
from psatool.basis.pages import new_block
from psatool.core.chain import EnergyScale
from psatool.core.errors import FileError
from psatool.io.hdf5.records import (
    StoredArrays,
    assemble,
    flatten,
    is_library,
    save_arrays,
    stored_identity,
)
from psatool.io.hdf5.writing import provenance
from psatool.kernels.fit.model import COMPONENTS, SEED_NODES
from psatool.kernels.fit.spline import ERROR_DIRECTIONS
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search import grid
from psatool.kernels.search.taylor import N_CONSTANTS

_COMPONENTS = {"grid": grid.COMPONENTS, "fit": COMPONENTS, "signals": 0}


def save_basis(
    basis: Basis | Library, path: str | os.PathLike[str], record: dict[str, Any] | None = None
) -> None:
    """Write a basis to an HDF5 file.

    Parameters
    ----------
    basis : Basis or Library
        The basis to write.
    path : str or path
        The file. An existing one is replaced.
    record : dict, optional
        The provenance to store, as JSON. Default: psatool's version and this function's name.
    """
    record = record or provenance("save_basis", {}, {})
    if isinstance(basis, Library):
        return _save_library(basis, Path(path), record)
    parts = {part: basis.part(part) for part in PARTS}
    arrays = flatten(layout=basis.layout, **parts, learnt=basis.learnt, energies=basis.energies)
    attributes: dict[str, Any] = {"sample_period_ns": basis.layout.sample_period_ns}
    if "findings" in record:
        attributes["findings"] = json.dumps(record["findings"])
    blocks = {}
    if prepared := basis.prepared:
        attributes["prepared_for"] = prepared.key
        blocks = {f"prepared/{name}": prepared.read(name) for name in ("packed", "shapes")}
    save_arrays(Path(path), "basis", arrays, record, attributes, blocks)


def _save_library(library: Library, path: Path, record: dict[str, Any]) -> None:
    labels = {name: [values.dtype.str, values.tolist()] for name, values in library.labels.items()}
    arrays = {
        "waveforms": library.waveforms,
        "labels": np.frombuffer(json.dumps(labels).encode(), "u1"),
    }
    save_arrays(
        path, "library", arrays | vars(library.recording), record, {"labels": ",".join(labels)}
    )


def load_library(path: str | os.PathLike[str], id: str | None = None) -> Library:
    """Read a labelled library. With `id`, the digest of its content must still be that."""
    with closing(StoredArrays(path, "library", id)) as stored:
        arrays = stored.read()
    labels = json.loads(arrays.pop("labels").tobytes())
    return checked_library(
        labels={k: np.array(v, kind) for k, (kind, v) in labels.items()}, **arrays
    )


def load_basis(path: str | os.PathLike[str]) -> Any:
    """Open a basis file of this or any earlier release.

    Parameters
    ----------
    path : str or path
        A file from `save_basis`, ``psatool build-basis`` or ``psatool learn``.

    Returns
    -------
    Basis or Library
        The latter if it was built with labels. A crystal's large arrays are read, and checked for
        damage, when first used.
    """
    return load_library(path) if is_library(path) else load_crystal_basis(path)


def load_crystal_basis(path: str | os.PathLike[str], id: str | None = None) -> Basis:
    """Open a basis as `load_basis` does, but refuse a labelled library. With `id`, the digest of
    its content must still be that."""
    stored = StoredArrays(path, "basis", id)
    layout = assemble(Layout, stored.read("layout"), "layout")

    def fetch(part: str) -> Any:
        arrays = stored.read(
            part,
            channels=len(layout.points),
            window=layout.window,
            points=int(layout.points.sum()),
            # The kernels are compiled for these sizes, and would read past any smaller.
            components=_COMPONENTS[part],
            lanes=LANES,
            constants=N_CONSTANTS,
            directions=ERROR_DIRECTIONS,
        )
        if part == "fit" and (nodes := np.diff(arrays["fit/seeds/leaves"]).max()) > SEED_NODES:
            problem = f"a segment has {nodes} nodes of seeds, and the kernels take {SEED_NODES}"
            raise FileError(Path(path), f"{problem}; build the basis again")
        return assemble(PARTS[part], arrays, part)

    def optional(kind: type, group: str) -> Any:
        arrays = stored.read(group, channels=len(layout.points))
        return assemble(kind, arrays, group) if arrays else None

    basis = Basis(layout, fetch, optional(Learnt, "learnt"), 0.0, optional(EnergyScale, "energies"))
    if key := stored.prepared_for:
        basis.prepared = Prepared(
            key, lambda name: stored.read_block(f"prepared/{name}", new_block)
        )
    return basis


def basis_identity(path: Path) -> dict[str, str]:
    """Return a basis file's path and the digest of its content, for provenance."""
    return stored_identity(path, "basis")
