"""Open and read ROOT files with uproot."""

from pathlib import Path
from typing import Any

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.io.hdf5.reading import import_extra, reading

MARK = b"root\0"
TREES = "TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple"  # the classes that have branches


def is_root(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(len(MARK)) == MARK


def uproot() -> Any:
    """Import uproot, or say how to install it."""
    return import_extra("uproot", "root", "ROOT files need uproot")


def open_root(path: Path) -> Any:
    return uproot().open({path: None}, array_cache=None, handler=uproot().MultithreadedFileSource)


def has_branch(path: Path, tree: str, branch: str) -> bool:
    """Whether a ROOT file has a tree of this name, with this branch."""
    with reading(path), open_root(path) as file:
        is_tree = file.classnames(cycle=False).get(tree.strip("/").partition(";")[0]) in TREES
        return is_tree and branch in file[tree].keys()  # noqa: SIM118


def open_tree(path: Path, name: str, branches: list[str], content: str) -> Any:
    """Open the tree `name`, which must have `branches`. Close it with `tree.file.close()`.

    `content` says in an error message what the file should have held.
    """
    with reading(path):
        file = open_root(path)
        present = file[name].keys() if name in file else []
        if missing := [branch for branch in branches if branch not in present]:
            file.close()
            lack = f"its tree {name} has no {missing[0]}" if present else f"it has no tree {name}"
            raise PsaError(f"this ROOT file holds no {content}: {lack}; see docs/arrays.md")
        return file[name]


def read_branch(path: Path, tree: Any, name: str, rows: slice) -> Array:
    """Read some entries of a branch as an array (entries, values), in native byte order."""
    with reading(path):
        values = tree[name].array(entry_start=rows.start, entry_stop=rows.stop, library="np")
        if values.dtype == object and len(values):
            if len({np.shape(entry) for entry in values}) > 1:
                raise PsaError(f"the entries of {name} differ in length; store equally long ones")
            values = np.stack(values)
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return flat.astype(values.dtype.newbyteorder("="), copy=False)
