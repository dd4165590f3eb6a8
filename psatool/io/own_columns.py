"""Give an input's own columns to Python, under the names that they have in an output file."""

from collections.abc import Container, Iterator

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.columns import FROM_INPUT
from psatool.io.channels import AlteredSource
from psatool.io.source import Pending, TraceSource

_MARK = "own/"  # before the name of such a column in a block; no column's name has a slash


def free_name(name: str, taken: Container[str], own: Container[str]) -> str:
    """The name in a result of one of the input's `own` columns. The results have `taken` others."""
    free = name
    while free in taken or (free != name and free in own):
        free = f"input_{free}"
    return free


def _numeric(source: TraceSource) -> list[str]:
    """List the own columns that are numbers, but for those that every block has unchanged."""
    return [
        name
        for name, node in source.carried.items()
        if getattr(node, "shape", ())
        and node.dtype.kind in "biuf"
        and (name not in FROM_INPUT or (name == "timestamp" and node.attrs.get("units")))
    ]


def _added(table: Table, own: Table) -> Table:
    return table | {free_name(name, table, own): values for name, values in own.items()}


class _Cursor:
    """Hands out consecutive rows of a column that comes in parts of other sizes."""

    def __init__(self, source: TraceSource, name: str) -> None:
        node, self._parts = source.carried[name], source.carried_values((name,))
        self._left = np.empty((0, *node.shape[1:]), node.dtype)

    def take(self, count: int) -> Array:
        parts = [self._left]
        while sum(map(len, parts)) < count:
            parts.append(next(self._parts))
        values = np.concatenate(parts) if parts[1:] else self._left
        self._left = values[count:]
        return values[:count]


def with_own_columns(events: Table, source: TraceSource) -> Table:
    """Add the numeric columns of the open `source` to the results for all of its events."""
    rows = len(events["status"])
    return _added(events, {name: _Cursor(source, name).take(rows) for name in _numeric(source)})


class OwnColumnsSource(AlteredSource):
    """A run whose blocks have its own numeric columns too. `named` gives those their names."""

    def blocks(self, rows: int, crystal: int | None = None) -> Iterator[Pending]:
        cursors = {_MARK + name: _Cursor(self._source, name) for name in _numeric(self._source)}
        for pending in super().blocks(rows):
            block = pending()
            own = {name: cursor.take(len(block.waveforms)) for name, cursor in cursors.items()}
            yield block._replace(columns=block.columns | own).pending

    @staticmethod
    def named(columns: Table) -> Table:
        own = {k.removeprefix(_MARK): v for k, v in columns.items() if k.startswith(_MARK)}
        return _added({k: v for k, v in columns.items() if not k.startswith(_MARK)}, own)
