"""A basis to and from its file."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from psatool.basis.model import PARTS, Basis, Layout, Learnt
from psatool.core.errors import FileError
from psatool.io.output import provenance
from psatool.io.records import StoredArrays, assemble, flatten, save_arrays, stored_identity
from psatool.kernels.fit.model import COMPONENTS, SEED_NODES
from psatool.kernels.fit.spline import ERROR_DIRECTIONS
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search import grid
from psatool.kernels.search.taylor import N_CONSTANTS

_COMPONENTS = {"grid": grid.COMPONENTS, "fit": COMPONENTS, "signals": 0}


def save_basis(
    basis: Basis, path: str | os.PathLike[str], record: dict[str, Any] | None = None
) -> None:
    """Write `basis` to `path`, replacing any file there. `record` is its provenance."""
    arrays = flatten(layout=basis.layout, **{part: basis.part(part) for part in PARTS})
    arrays |= flatten(learnt=basis.learnt) if basis.learnt else {}
    attributes: dict[str, Any] = {"sample_period_ns": basis.layout.sample_period_ns}
    if record and "findings" in record:
        attributes["findings"] = json.dumps(record["findings"])
    save_arrays(Path(path), "basis", arrays, record or provenance("save_basis", {}, {}), attributes)


def load_basis(path: str | os.PathLike[str]) -> Basis:
    """Open a basis file. Its parts are read when first needed."""
    stored = StoredArrays(path, "basis")  # stays open, in case the path is replaced meanwhile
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

    taught = stored.read("learnt", channels=len(layout.points))
    return Basis(layout, fetch, assemble(Learnt, taught, "learnt") if taught else None)


def basis_identity(path: Path) -> dict[str, str]:
    return stored_identity(path, "basis")
