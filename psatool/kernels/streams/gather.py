"""Read some events' packets out of a run's files, from their addresses."""

from numba import types

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import helper, kernel
from psatool.kernels.streams.scan import DIGEST, DIGEST_AT, INPUTS, PACKET_BYTES, little

MOST_EXCESS = 2  # times an event's own bytes, that may be read so that one call gets them all
_pread = types.ExternalFunction(
    "pread", types.intp(types.intc, types.uintp, types.uintp, types.int64)
)


@helper
def _read(files: Array, address: Array, start: int, stop: int, out: Array) -> bool:
    """Copy the stream's bytes from `start` to `stop` into `out`. Returns whether they were all
    there, with the event's digest unchanged if it is among them."""
    at, part = start, 0
    while at < stop:
        while part + 1 < len(files) and files[part + 1, 1] <= at:
            part += 1
        target = out.ctypes.data + types.uintp(at - start)
        end = min(stop, files[part + 1, 1]) if part + 1 < len(files) else stop
        got = _pread(files[part, 0], target, end - at, at - files[part, 1])
        if got <= 0:
            return False
        at += got
    digest_at = address[DIGEST_AT]
    return not start <= digest_at < stop or little(out, digest_at - start, 8) == address[DIGEST]


@kernel
def gather_packets(files: Array, addresses: Array, out: Array) -> bool:
    """Read the packets at `addresses` into `out`, and change their offsets to those in `out`.
    Returns whether the files still held those events.

    `files` has a row for each consecutive file: its descriptor, and the offset in the stream at
    which it begins. `out` needs room for MOST_EXCESS times the packets' bytes.
    """
    done = 0
    for address in addresses:
        size, start, stop, packets = address[PACKET_BYTES], 1 << 62, 0, 0
        for offset in address[:INPUTS]:
            if offset >= 0:
                start, stop, packets = min(start, offset), max(stop, offset + size), packets + 1
        is_together = stop - start <= MOST_EXCESS * packets * size
        if is_together and not _read(files, address, start, stop, out[done:]):
            return False
        for packet in range(INPUTS):
            offset = address[packet]
            if offset >= 0 and is_together:
                address[packet] = done + offset - start
            elif offset >= 0:
                if not _read(files, address, offset, offset + size, out[done:]):
                    return False
                address[packet] = done
                done += size
        done += (stop - start) * is_together
    return True
