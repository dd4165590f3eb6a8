"""Traces in any branch of a ROOT tree, or in any field of an RNTuple."""

import threading
from bisect import bisect_left, bisect_right
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.io.agata.root import TREES, is_root, open_root
from psatool.io.arrays.choice import choose_traces
from psatool.io.files.parts import listed
from psatool.io.hdf5.reading import import_extra
from psatool.io.lazy_array import LazyArray
from psatool.io.row_file import RowFile, require_traces
from psatool.io.source import InputLayout


def _as_numpy(entries: Any) -> Array:
    """Convert an Awkward array. Raises `ValueError` if its entries differ in length."""
    if str(entries.type.content) == "string":
        return np.array([text.encode() for text in entries.tolist()], h5py.string_dtype())
    return import_extra("awkward", "root", "ROOT files need awkward").to_numpy(entries)


class _Branch:
    """Reads a branch as an `array` whose rows are shaped as its first entry is.

    ROOT compresses many entries together, in a basket. The last baskets are kept for the next rows.
    """

    def __init__(self, tree: Any, branch: Any, path: str, lock: threading.Lock) -> None:
        self._branch, self._lock, rows = branch, lock, int(tree.num_entries)
        entries = branch.array(entry_stop=1)
        self.is_fixed = "var" not in str(entries.type)  # whether its type fixes that shape
        self._held, self._first_held = _as_numpy(entries), 0
        if hasattr(tree, "cluster_summaries"):  # an RNTuple
            self._edges = [cluster.num_first_entry for cluster in tree.cluster_summaries] + [rows]
        else:
            self._edges = [*branch.entry_offsets, rows]
        self._path, self._shape = path, (rows, *self._held.shape[1:])

    def array(self) -> LazyArray:
        return LazyArray(self._shape, self._held.dtype, self._read, {}, self._path)

    def _read_baskets(self, rows: slice) -> None:
        start = self._edges[bisect_right(self._edges, rows.start) - 1]
        stop = self._edges[bisect_left(self._edges, rows.stop)]
        entries = self._branch.array(entry_start=start, entry_stop=stop)
        with suppress(ValueError):
            if (values := _as_numpy(entries)).shape[1:] == self._shape[1:]:
                self._held, self._first_held = values, start
                return
        raise PsaError(f"the entries of {self._path} differ in length; store equally long ones")

    def _read(self, rows: slice) -> Array:
        parts, at = [], rows.start
        with self._lock:
            while at < rows.stop:
                if not 0 <= at - self._first_held < len(self._held):
                    self._read_baskets(slice(at, rows.stop))
                parts.append(self._held[at - self._first_held : rows.stop - self._first_held])
                at += len(parts[-1])
        return np.concatenate(parts)


class RootFile(RowFile):
    """A branch with a trace, or an array of traces, in each entry. The tree's other branches are
    its columns, if they hold a number, a text or an array of fixed size."""

    title = "ROOT"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return is_root(path)

    def _branches(self, file: Any) -> dict[tuple[str, str], _Branch]:
        """Find the branches of numbers or text, by the names of their tree and their own."""
        found, unread, lock = {}, [], threading.Lock()
        trees = {
            name: file[name] for name, kind in file.classnames(cycle=False).items() if kind in TREES
        }
        for tree_name, tree in trees.items():
            for name, stored in tree.items():
                if stored.keys():  # it is split into the branches that follow
                    continue
                try:
                    branch = _Branch(tree, stored, f"{tree_name}/{name}", lock)
                except Exception:  # uproot and awkward have many ways to refuse a C++ class
                    unread.append(f"{tree_name}/{name}")
                    continue
                if branch.array().dtype.kind in "biufO":
                    found[tree_name, name] = branch
        if unread:
            self.notes.append(
                f"these branches are damaged, or not arrays, and are not read: {listed(unread)}"
            )
        return found

    def _open(self, layout: InputLayout) -> None:
        with self.identity.checked():
            file = self._opened.enter_context(open_root(self.path))
        branches = self._branches(file)
        arrays = {"/".join(names): branch.array() for names, branch in branches.items()}
        require_traces(traces := arrays[choose_traces(self.path, arrays, layout)])
        own_tree = next(tree for tree, name in branches if f"{tree}/{name}" == traces.name)
        columns = {
            name.replace("/", "_"): branch.array()
            for (tree, name), branch in branches.items()
            if tree == own_tree and branch.is_fixed and f"{tree}/{name}" != traces.name
        }
        if "sample_period_ns" in columns and len(traces):
            traces.attrs["sample_period_ns"] = str(columns["sample_period_ns"][:1][0])
        self._take_traces(traces, layout)
        self._take_columns(columns)
