"""The segments, core and digitiser boards of a crystal, and the two orders of its channels."""

from enum import StrEnum

import numpy as np

from psatool.core.arrays import Array


class ChannelOrder(StrEnum):
    BY_LAYER = "by-layer"  # 6 x layer + sector: GRETINA and GRETA
    BY_SECTOR = "by-sector"  # 6 x sector + slice: AGATA


class DetectorLayout:
    """The channels of one crystal: its segments first, and the core last.

    The segments are shared equally among the digitiser boards. Each board has one more input,
    for a copy of the core.
    """

    layers = 6
    sectors = 6
    boards = 4
    segments = layers * sectors
    core = segments  # its channel number
    channels = segments + 1
    segments_per_board = segments // boards
    inputs_per_board = segments_per_board + 1

    def default_wiring(self) -> Array:
        """The channel on each input of each board, (boards x inputs,), or -1 if it is unused.

        The segments fill the boards in order, and the core is read from the first board.
        """
        wiring = np.full((self.boards, self.inputs_per_board), -1)
        wiring[:, :-1] = np.arange(self.segments).reshape(self.boards, -1)
        wiring[0, -1] = self.core
        return wiring.ravel()

    def renumbering(self, have: str | None, want: str | None, channels: int | None = None) -> Array:
        """Indices that put channels which are in the order `have` into the order `want`.

        Nothing moves if either order is unknown, or if the traces have another number of
        `channels` than this layout.
        """
        channels = channels or self.channels
        if None in (have, want) or have == want or channels != self.channels:
            return np.arange(channels)
        by_layer = have == ChannelOrder.BY_LAYER
        shape = (self.layers, self.sectors) if by_layer else (self.sectors, self.layers)
        return np.r_[np.arange(self.segments).reshape(shape).T.ravel(), self.core]


DETECTOR = DetectorLayout()
"""The layout of the crystals of AGATA, GRETINA and GRETA."""
