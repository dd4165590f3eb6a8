"""Read the transformations from each crystal's frame to the laboratory's."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import FileError
from psatool.detector.crystal_ids import Family, ids_as
from psatool.io.files.text import Line, lines_of, read_small

_HOLES, _LAST_ID, _MM_PER_CM = 30, 1023, 10
_BINARY_SHAPE = (4 * (_HOLES + 1), 4, 4)


class Frames(NamedTuple):
    """The position and orientation of every crystal, by its id in the numbering of `family`."""

    family: Family
    matrices: Array  # (ids, 3, 4) lab = M (x, y, z, 1) in mm; NaN for an id without one

    @property
    def distance_mm(self) -> float:
        """The crystals' median distance from the laboratory's origin."""
        return float(np.nanmedian(np.linalg.norm(self.matrices[:, :, 3], axis=1)))

    @property
    def has_wrong_unit(self) -> bool:
        """Whether so many crystals could not stand so near the origin, or would not so far."""
        is_array = np.isfinite(self.matrices[:, 0, 0]).sum() > 1
        return bool(is_array and (5 < self.distance_mm < 50 or self.distance_mm > 1200))

    def of(self, crystals: Array, family: str | None) -> Array:
        """The matrices (crystals, 3, 4) of these crystals, with ids numbered as in `family`."""
        ids = ids_as(crystals, family, self.family)
        return self.matrices[np.where((ids >= 0) & (ids <= _LAST_ID), ids, -1)]


def _is_rotation(matrix: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.allclose(matrix[:, :3] @ matrix[:, :3].T, np.eye(3), atol=0.01))


def _numbers(line: Line, first: int, *names: str) -> list[float]:
    """Parse a line with the columns `names`, from column `first` on."""
    line.expect(*names)
    return [line.real(k, "a value") for k in range(first, len(names))]


def _crmat_block(lines: list[Line]) -> tuple[int, Array]:
    """Parse one crystal of a text crmat into its id and its matrix (3, 4)."""
    head = lines[0].expect("hole", "crystal")
    crystal = 4 * head.whole(0, "the hole", 0, _HOLES) + head.whole(1, "the crystal", 0, 3)
    return crystal, np.array([_numbers(line, 0, *"xyzt") for line in lines[1:]])[:3]


def _table_block(lines: list[Line]) -> tuple[int, Array]:
    """Parse one crystal of a CrystalPositionLookUpTable into its id and its matrix (3, 4)."""
    offset = _numbers(lines[0], 2, "id", "0", *"xyz")
    for row, line in enumerate(lines[1:], 1):
        line.whole(0, "the row's number", row, row)
    rotation = [_numbers(line, 1, "row", *"xyz") for line in lines[1:]]
    return lines[0].whole(0, "the id", 0, _LAST_ID), np.column_stack([rotation, offset])


def read_frames(path: Path) -> Frames:
    """Read GRETINA's crmat, as text (mm) or binary (cm), or AGATA's CrystalPositionLookUpTable."""
    matrices, data = np.full((_LAST_ID + 2, 3, 4), np.nan), read_small(path)
    if len(data) == 4 * np.prod(_BINARY_SHAPE) and b"\0\0" in data:
        stored = np.frombuffer(data, "<f4").reshape(_BINARY_SHAPE)[:, :3]
        for crystal in (k for k in range(4, len(stored)) if _is_rotation(stored[k])):
            matrices[crystal] = stored[crystal] * [1, 1, 1, _MM_PER_CM]
        if np.isnan(matrices).all():
            raise FileError(path, "this binary crmat holds no rotation; give a little-endian one")
        return Frames(Family.GRETINA, matrices)
    lines = list(lines_of(path))
    if not lines or len(lines[0].words) not in (2, 5):
        raise FileError(path, "neither a crmat nor a CrystalPositionLookUpTable; check the path")
    is_crmat = len(lines[0].words) == 2
    size, parse = (5, _crmat_block) if is_crmat else (4, _table_block)
    for block in (lines[k : k + size] for k in range(0, len(lines), size)):
        if len(block) < size:
            raise block[0].error(f"the file ends inside this block of {size} lines; copy it again")
        crystal, matrix = parse(block)
        if not np.isnan(matrices[crystal]).all():
            raise block[0].error("this crystal came before; list each once")
        if _is_rotation(matrix):
            matrices[crystal] = matrix
        elif matrix.any():  # zeros stand for a crystal that is not there
            raise block[0].error("the matrix that follows is no rotation; correct it")
    return Frames(Family.GRETINA if is_crmat else Family.AGATA, matrices)
