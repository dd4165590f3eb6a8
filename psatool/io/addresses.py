"""Read a raw stream's events from their addresses, in whichever process is to fit them."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables
from psatool.core.errors import FileError
from psatool.core.recording import blocks
from psatool.detector.layout import DETECTOR
from psatool.kernels.streams.gather import MOST_EXCESS, gather_packets
from psatool.kernels.streams.scan import INPUTS, PACKET_BYTES

Unpack = Callable[[Array, int, Array, Array], Table]
"""Takes some bytes, their offset in the stream, the addresses of events among them, and an array
(events, channels, samples) for their traces. Returns their other columns."""

_ROWS = 128  # events that are read at once, so that they are still in the cache when unpacked


class StoredEvents(NamedTuple):
    """Some events of a raw stream, whose traces are still in its plain files."""

    files: list[tuple[Path, int]]  # each with the offset in the stream at which it begins
    unpack: Unpack
    addresses: Array  # see `kernels/streams/scan.py`
    samples: int

    def read(self) -> tuple[Array, Table]:
        """Read the traces, (events, channels, samples), and the digitiser's columns."""
        waveforms = np.empty((len(self.addresses), DETECTOR.channels, self.samples), "<i2")
        most = MOST_EXCESS * INPUTS * self.addresses[:, PACKET_BYTES].max(initial=0)
        data, tables = np.empty(_ROWS * most, np.uint8), []
        with ExitStack() as opened:
            files = np.array([(_opened(path, opened), start) for path, start in self.files])
            for rows in blocks(len(waveforms), _ROWS):
                if not gather_packets(files, addresses := self.addresses[rows].copy(), data):
                    problem = "it has changed while it was read, or its disk has failed; run again"
                    raise FileError(self.files[0][0], problem)
                tables.append(self.unpack(data, 0, addresses, waveforms[rows]))
        return waveforms, concatenate_tables(tables)


def _opened(path: Path, stack: ExitStack) -> int:
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except OSError as error:
        problem = f"a worker cannot open it ({error.strerror}); leave it in place during the run"
        raise FileError(path, problem) from error
    stack.callback(os.close, descriptor)
    return descriptor
