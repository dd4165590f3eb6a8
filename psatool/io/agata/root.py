"""Open and read ROOT files with uproot."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import PsaError, install_command
from psatool.io.hdf5.reading import about

MARK = b"root\0"


def is_root(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(len(MARK)) == MARK


def uproot() -> Any:
    """Import uproot, or say how to install it."""
    try:
        import uproot
    except ImportError:
        remedy = install_command("root")
        raise PsaError(f"ROOT files need uproot; install it with: {remedy}") from None
    return uproot


@contextmanager
def reading_root(path: Path) -> Iterator[None]:
    """Report any exception as damage to the file. Wrap only uproot's calls: it raises all kinds."""
    with about(path):
        try:
            yield
        except (PsaError, MemoryError):
            raise
        except Exception as error:
            reason = str(error).strip().partition("\n")[0]
            raise PsaError(f"damaged or incomplete ({reason}); copy or make it again") from error


def open_tree(path: Path, name: str, branches: list[str], content: str) -> Any:
    """Open the tree `name`, which must have `branches`. Close it with `tree.file.close()`.

    `content` says in an error message what the file should have held.
    """
    with reading_root(path):
        file = uproot().open(
            {path: None}, array_cache=None, handler=uproot().MultithreadedFileSource
        )
        present = file[name].keys() if name in file else []
        if missing := [branch for branch in branches if branch not in present]:
            file.close()
            lack = f"its tree {name} has no {missing[0]}" if present else f"it has no tree {name}"
            raise PsaError(f"this ROOT file holds no {content}: {lack}; see docs/arrays.md")
        return file[name]


def read_branch(path: Path, tree: Any, name: str, rows: slice) -> Array:
    """Read some entries of a branch as an array (entries, values), in native byte order."""
    with reading_root(path):
        values = tree[name].array(entry_start=rows.start, entry_stop=rows.stop, library="np")
        values = np.stack(values) if values.dtype == object and len(values) else values
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return flat.astype(values.dtype.newbyteorder("="), copy=False)
