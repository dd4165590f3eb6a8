"""Read a crystal's wiring (detmap), trace gains (tr_gain) and crosstalk (xdir)."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import FileError
from psatool.core.findings import spans
from psatool.detector.layout import DETECTOR
from psatool.io.files.text import lines_of

KEV_PER_COUNT_AND_GAIN = 3.3639  # for the usual integration time of GRETINA's digitiser
_CORE_TRACE_GAIN = 0.8852
_FIRST_BOARD = 3  # the address that a detmap gives the first board


class Detmap(NamedTuple):
    """A GRETINA crystal's wiring, and the energy calibration of its channels."""

    wiring: Array  # (40,) the channel that is wired to input 10 x board + socket, or -1
    offset: Array  # (channels,) keV = offset + gain x |energy| / 128
    gain: Array

    def trace_gains(self) -> Array:
        """The gains (channels,) that the laboratory's program would write into tr_gain."""
        return (
            _CORE_TRACE_GAIN * self.gain[DETECTOR.core] / np.where(self.gain > 0, self.gain, np.inf)
        )


def read_detmap(path: Path) -> Detmap:
    """Read a detmap, which has a line for each channel: address channel 0 segment offset gain."""
    wiring = np.full(DETECTOR.boards * DETECTOR.inputs_per_board, -1)
    offset, gain = np.zeros((2, DETECTOR.channels))
    seen: dict[str, int] = {}
    for line in lines_of(path):
        if len(line.words) == 2:
            raise line.error(
                "two values, as in GRUTinizer's lists of offset and gain, are no map of channels; "
                "give a detmap with six: address channel 0 segment offset gain"
            )
        line.expect("address", "channel", "0", "segment", "offset", "gain")
        board = line.whole(0, "the address", _FIRST_BOARD, _FIRST_BOARD + DETECTOR.boards - 1)
        socket = line.whole(1, "the channel", 0, DETECTOR.inputs_per_board - 1)
        channel = line.whole(3, "the segment", 0, DETECTOR.core)
        for name in (f"channel {socket} of board {board:#x}", f"segment {channel}"):
            if seen.setdefault(name, line.number) != line.number:
                raise line.error(f"{name} is on line {seen[name]} too; list each once")
        wiring[DETECTOR.inputs_per_board * (board - _FIRST_BOARD) + socket] = channel
        offset[channel], gain[channel] = line.real(4, "the offset"), line.real(5, "the gain")
        if gain[channel] < 0 or (channel == DETECTOR.core and not gain[channel]):
            raise line.error(f"the gain is {gain[channel]:g}; give a positive one")
    if missing := set(range(DETECTOR.channels)) - set(wiring.tolist()):
        raise FileError(
            path, f"there is no line for segment {spans(missing)}; list 0 to {DETECTOR.core}"
        )
    return Detmap(wiring, offset, gain)


def read_trace_gains(path: Path) -> Array:
    """Read tr_gain: a gain for each channel, the core's last. A gain of 0 marks a dead channel."""
    gains = []
    for line in lines_of(path):
        gains.append(line.expect("gain").real(0, "the gain"))
        if gains[-1] < 0:
            raise line.error(f"the gain is {gains[-1]:g}; give a positive one")
        if len(gains) > DETECTOR.channels:
            raise line.error(
                f"this is gain number {len(gains)}; give {DETECTOR.channels}, the core's last"
            )
    if len(gains) < DETECTOR.channels or not any(gains):
        raise FileError(
            path, f"there are {np.count_nonzero(gains)} gains; give {DETECTOR.channels}"
        )
    return np.array(gains)


def read_crosstalk(path: Path) -> Array:
    """Read xdir as a matrix (segment that sees, segment that is hit), in AGATA's order."""
    matrix = np.full((DETECTOR.segments, DETECTOR.segments), np.nan)
    for line in lines_of(path):
        line.expect("seen", "hit", "value")
        seen, hit = (line.whole(k, "the segment", 0, DETECTOR.segments - 1) for k in range(2))
        if not np.isnan(matrix[seen, hit]):
            raise line.error(f"the pair {seen} {hit} came before; list each once")
        matrix[seen, hit] = line.real(2, "the value")
    if len(missing := np.argwhere(np.isnan(matrix))):
        raise FileError(
            path, "there is no line for the pair {} {}; list all 1,296".format(*missing[0])
        )
    return matrix
