"""Read a raw stream's events from their addresses, in whichever process is to fit them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables
from psatool.core.errors import ChangedError
from psatool.core.recording import blocks
from psatool.detector.layout import DETECTOR
from psatool.io.files.identity import InputFile
from psatool.kernels.streams.gather import MOST_EXCESS, gather_packets
from psatool.kernels.streams.scan import INPUTS, PACKET_BYTES

Unpack = Callable[[Array, int, Array, Array], Table]
"""Takes some bytes, their offset in the stream, the addresses of events among them, and an array
(events, channels, samples) for their traces. Returns their other columns."""

_ROWS = 128  # events that are read at once, so that they are still in the cache when unpacked
_MOST_OPEN, _FEW_ROWS = 32, 8  # events that lie in more files than that are read a few at a time


def parts_holding(addresses: Array, starts: Array) -> Array:
    """Return the indices of the files in which these events lie. `starts` are the offsets in the
    stream at which the files begin."""
    if len(starts) == 1:
        return np.zeros(1, int)
    offsets = addresses[:, :INPUTS]
    first_bytes = offsets.min(axis=1, where=offsets >= 0, initial=np.iinfo(np.int64).max)
    last_bytes = offsets.max(axis=1, initial=0) + addresses[:, PACKET_BYTES] - 1
    first, last = starts.searchsorted([first_bytes, last_bytes], "right") - 1
    size = len(starts) + 1
    return np.flatnonzero(
        np.cumsum(np.bincount(first, None, size) - np.bincount(last + 1, None, size))
    )


class StoredEvents(NamedTuple):
    """Some events of a raw stream, whose traces are still in its plain files."""

    files: list[InputFile]
    starts: Array  # the offset in the stream at which each begins
    unpack: Unpack
    addresses: Array  # see `kernels/streams/scan.py`
    samples: int

    def read(self) -> tuple[Array, Table]:
        """Read the traces, (events, channels, samples), and the digitiser's columns."""
        waveforms = np.empty((len(self.addresses), DETECTOR.channels, self.samples), "<i2")
        most = MOST_EXCESS * INPUTS * self.addresses[:, PACKET_BYTES].max(initial=0)
        data, tables = np.empty(_ROWS * most, np.uint8), []
        has_few_files = len(self.files) <= _MOST_OPEN
        for events in blocks(
            len(waveforms), max(len(waveforms), 1) if has_few_files else _FEW_ROWS
        ):
            with self._opened(self.addresses[events]) as files:
                for rows in blocks(events.stop - events.start, _ROWS):
                    addresses = self.addresses[events][rows].copy()
                    if not gather_packets(files, addresses, data):
                        raise ChangedError(self.files[0].path)
                    tables.append(self.unpack(data, 0, addresses, waveforms[events][rows]))
        return waveforms, concatenate_tables(tables)

    @contextmanager
    def _opened(self, addresses: Array) -> Iterator[Array]:
        """Yield the descriptor and the start of each file that holds some of these events."""
        with ExitStack() as stack:
            files = []
            for part in parts_holding(addresses, self.starts):
                descriptor = stack.enter_context(self.files[part].opened())
                stack.enter_context(self.files[part].checked(descriptor, may_grow=True))
                files.append((descriptor, self.starts[part]))
            yield np.array(files, np.int64).reshape(-1, 2)
