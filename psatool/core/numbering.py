"""How the laboratories number their segments and their crystals."""

from enum import StrEnum

import numpy as np

from psatool.core.arrays import Array

SEGMENTS = CORE = 36
CHANNELS = SEGMENTS + 1


class ChannelOrder(StrEnum):
    BY_LAYER = "by-layer"  # 6 x layer + sector
    BY_SECTOR = "by-sector"  # 6 x sector + slice


def renumbering(have: str | None, want: str | None, channels: int = CHANNELS) -> Array:
    """Each channel's number in the other order. Applied twice, it gives the first again."""
    if None in (have, want) or have == want or channels != CHANNELS:
        return np.arange(channels)
    return np.r_[np.arange(SEGMENTS).reshape(6, 6).T.ravel(), CORE]


class Family(StrEnum):
    """Whose crystal ids a run has."""

    GRETINA = "gretina"  # 4 x hole + crystal, from 4
    GRETA = "greta"  # the same crystals, from 1
    AGATA = "agata"  # 3 x cluster + shape


def ids_as(ids: Array, have: str | None, want: Family) -> Array:
    """Ids of an unknown or an unrelated family stay as they are."""
    steps = {(Family.GRETA, Family.GRETINA): 3, (Family.GRETINA, Family.GRETA): -3}
    return np.asarray(ids, np.int64) + steps.get((have, want), 0)  # type: ignore[arg-type]


def drawing_of(crystal: int, family: str) -> str:
    """The name of the shipped crystal that has this one's shape."""
    if family == Family.AGATA:
        return f"agata-{'abc'[crystal % 3]}"
    return f"greta-{'ab'[ids_as(np.array(crystal), family, Family.GRETA) % 2]}"
