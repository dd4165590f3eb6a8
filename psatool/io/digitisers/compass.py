"""The binary files of CAEN's CoMPASS, from its version 2 on."""

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.errors import PsaError
from psatool.core.recording import MAX_ROW_SAMPLES
from psatool.io.binary_file import Start
from psatool.io.digitisers.records import RecordFile
from psatool.io.source import InputLayout

_SIGNATURE = 0xCAE0  # the file's first word, but for four bits that say what a record holds
_WAVEFORM_BIT = 8
# A record's fields in their order, each with the bit that it needs.
_FIELDS = (
    ("board", "<u2", 0),
    ("channel", "<u2", 0),
    ("timestamp", "<u8", 0),
    ("energy", "<u2", 1),
    ("energy_calibrated", "<f8", 2),
    ("energy_short", "<u2", 4),
    ("flags", "<u4", 0),
    ("probe", "u1", _WAVEFORM_BIT),
    ("samples", "<u4", _WAVEFORM_BIT),
)
_MOST_CHANNELS = 256  # of a board, and boards; a header with more is damaged


class CompassFile(RecordFile):
    """A row for each record, of whichever board and channel."""

    title, _mark = "CAEN CoMPASS", "samples"
    _attributes = {  # noqa: RUF012
        "board": {"description": "as CoMPASS numbers them"},
        "channel": {"description": "of that board"},
        "timestamp": {"units": "ps", "description": "of the trigger"},
        "energy": {"description": "the digitiser's, in channels of its spectrum"},
        "energy_calibrated": {"description": "the digitiser's, in keV or MeV as set in CoMPASS"},
        "energy_short": {"description": "the digitiser's, in the short gate"},
        "flags": {"description": "CoMPASS's bits for saturation, pile-up and lost triggers"},
    }

    @staticmethod
    def begins(start: Start) -> bool:
        head = start(6)
        is_signed = int.from_bytes(head[:2], "little") & ~0xF == _SIGNATURE
        return is_signed and not any(head[3::2])  # the high bytes of the board and the channel

    def _sizes(self, headers: Array) -> Array:
        samples = headers["samples"].astype(np.int64)
        is_sane = (headers["board"] | headers["channel"]) < _MOST_CHANNELS
        is_sane &= (samples <= MAX_ROW_SAMPLES) & ((samples > 0) | (headers["timestamp"] > 0))
        return (self._header.itemsize + 2 * samples) * is_sane

    def _columns_of(self, headers: Array) -> Table:
        return {
            name: headers[name] for name in headers.dtype.names or () if name in self._attributes
        }

    def _open_records(self, layout: InputLayout) -> None:
        bits = self._bytes_at(0, 1)[0]
        if not bits & _WAVEFORM_BIT:
            problem = "this CoMPASS file holds only times and energies"
            raise PsaError(f"{problem}; record again with the waveforms enabled")
        self._header = np.dtype([(name, kind) for name, kind, bit in _FIELDS if bits & bit == bit])
        self._take_rows(self._index(2), layout, "<u2")
