"""How each laboratory numbers the crystals of its array."""

from enum import StrEnum

import numpy as np

from psatool.core.arrays import Array


class Family(StrEnum):
    """The array whose numbering a run's crystal ids follow."""

    GRETINA = "gretina"  # 4 x hole + crystal, from 4
    GRETA = "greta"  # the same crystals, from 1
    AGATA = "agata"  # 3 x cluster + shape


def ids_as(ids: Array, have: str | None, want: Family) -> Array:
    """Convert crystal ids between GRETINA's and GRETA's numbering. Other ids stay as they are."""
    steps = {(Family.GRETA, Family.GRETINA): 3, (Family.GRETINA, Family.GRETA): -3}
    return np.asarray(ids, np.int64) + steps.get((have, want), 0)  # type: ignore[arg-type]


def agata_in_mode2(ids: Array) -> Array:
    """AGATA's ids as mode 2 holds them, with four to a cluster as trackMain expects."""
    return 4 * (ids // 3) + ids % 3


def agata_from_mode2(ids: Array) -> Array:
    return 3 * (ids // 4) + ids % 4


def shape_of(crystal: int, family: str) -> str:
    """The name of the shipped crystal description, such as "greta-a", for this crystal id."""
    if family == Family.AGATA:
        return f"agata-{'abc'[crystal % 3]}"
    return f"greta-{'ab'[ids_as(np.array(crystal), family, Family.GRETA) % 2]}"
