"""What the laboratories keep on a crystal's channels: detmap, tr_gain and xdir."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import FileError
from psatool.core.findings import spans
from psatool.core.numbering import CHANNELS, CORE, SEGMENTS
from psatool.io.text import lines_of

KEV_PER_COUNT_AND_GAIN = 3.3639  # for the usual integration time of GRETINA's digitiser
_CORE_TRACE_GAIN = 0.8852
_FIRST_BOARD, _BOARDS, _INPUTS = 3, 4, 10


class Detmap(NamedTuple):
    wiring: Array  # (40,) the channel on 10 x board + input, or -1
    offset: Array  # (channels,) keV = offset + gain x |energy| / 128
    gain: Array

    def trace_gains(self) -> Array:
        """What the laboratory's program would write into tr_gain."""
        return _CORE_TRACE_GAIN * self.gain[CORE] / np.where(self.gain > 0, self.gain, np.inf)


def default_wiring() -> Array:
    """Segment = 9 x board + input, and the core of the first board."""
    wiring = np.full((_BOARDS, _INPUTS), -1)
    wiring[:, :-1], wiring[0, -1] = np.arange(SEGMENTS).reshape(_BOARDS, -1), CORE
    return wiring.ravel()


def read_detmap(path: Path) -> Detmap:
    wiring, (offset, gain) = np.full(_BOARDS * _INPUTS, -1), np.zeros((2, CHANNELS))
    seen: dict[str, int] = {}
    for line in lines_of(path):
        if len(line.words) == 2:
            raise line.error(
                "two values, as in GRUTinizer's lists of offset and gain, are no map of channels; "
                "give a detmap with six: address channel 0 segment offset gain"
            )
        line.expect("address", "channel", "0", "segment", "offset", "gain")
        board = line.whole(0, "the address", _FIRST_BOARD, _FIRST_BOARD + _BOARDS - 1)
        socket = line.whole(1, "the channel", 0, _INPUTS - 1)
        channel = line.whole(3, "the segment", 0, CORE)
        for name in (f"channel {socket} of board {board:#x}", f"segment {channel}"):
            if seen.setdefault(name, line.number) != line.number:
                raise line.error(f"{name} is on line {seen[name]} too; list each once")
        wiring[_INPUTS * (board - _FIRST_BOARD) + socket] = channel
        offset[channel], gain[channel] = line.real(4, "the offset"), line.real(5, "the gain")
        if gain[channel] < 0 or (channel == CORE and not gain[channel]):
            raise line.error(f"the gain is {gain[channel]:g}; give a positive one")
    if missing := set(range(CHANNELS)) - set(wiring.tolist()):
        raise FileError(path, f"there is no line for segment {spans(missing)}; list 0 to {CORE}")
    return Detmap(wiring, offset, gain)


def read_trace_gains(path: Path) -> Array:
    """A gain of 0 is a dead channel's."""
    gains = []
    for line in lines_of(path):
        gains.append(line.expect("gain").real(0, "the gain"))
        if gains[-1] < 0:
            raise line.error(f"the gain is {gains[-1]:g}; give a positive one")
        if len(gains) > CHANNELS:
            raise line.error(f"this is gain number {len(gains)}; give {CHANNELS}, the core's last")
    if len(gains) < CHANNELS or not any(gains):
        raise FileError(path, f"there are {np.count_nonzero(gains)} gains; give {CHANNELS}")
    return np.array(gains)


def read_crosstalk(path: Path) -> Array:
    """(seen, hit), in AGATA's order of segments."""
    matrix = np.full((SEGMENTS, SEGMENTS), np.nan)
    for line in lines_of(path):
        line.expect("seen", "hit", "value")
        seen, hit = (line.whole(k, "the segment", 0, SEGMENTS - 1) for k in range(2))
        if not np.isnan(matrix[seen, hit]):
            raise line.error(f"the pair {seen} {hit} came before; list each once")
        matrix[seen, hit] = line.real(2, "the value")
    if len(missing := np.argwhere(np.isnan(matrix))):
        raise FileError(
            path, "there is no line for the pair {} {}; list all 1,296".format(*missing[0])
        )
    return matrix
