"""GRETINA's raw traces."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.findings import Finding, counted
from psatool.core.numbering import CHANNELS, CORE, Family
from psatool.io.channel_files import default_wiring
from psatool.io.packets import PacketStream, by_crystal, count_facts
from psatool.kernels.streams import mode3
from psatool.kernels.streams.builder import Builder, new_builder
from psatool.kernels.streams.notes import Notes, notes_on
from psatool.kernels.streams.packets import LOOK_AHEAD, PACKET_HEADER
from psatool.kernels.streams.scan import MOST_CRYSTALS, Index

_FIRST_PACKET = re.compile(rb"\x02\0\0\0.{12}\xaa{4}([\x18-\x37].)", re.DOTALL)


class _Pass(NamedTuple):
    builder: Builder
    calibration: Array  # (crystals, 2) the core's offset and gain; NaN without a detmap


class Mode3Stream(PacketStream):
    title, family, look_ahead = "GRETINA mode 3", Family.GRETINA, LOOK_AHEAD

    @staticmethod
    def trace_lengths(head: bytes) -> Iterator[int]:
        words = _FIRST_PACKET.findall(head)
        return (max(2 * (int.from_bytes(word) & 0x7FF) - 14, 0) for word in words)

    @property
    def _packet_bytes(self) -> int:
        return PACKET_HEADER + 2 * self.recording.samples

    def new_state(self) -> _Pass:
        wiring = np.tile(default_wiring(), (MOST_CRYSTALS, 1))
        calibration = np.full((MOST_CRYSTALS, 2), np.nan)
        for crystal in range(MOST_CRYSTALS):
            if detmap := self.detmap(crystal):
                wiring[crystal] = detmap.wiring
                calibration[crystal] = detmap.offset[CORE], detmap.gain[CORE]
        return _Pass(new_builder(wiring), calibration)

    def notes_on(self, data: Array) -> Notes:
        return notes_on(data, self._packet_bytes)

    def scan(
        self,
        data: Array,
        notes: Notes,
        at: int,
        stop: int,
        state: _Pass,
        tally: Array,
        out: Index,
    ) -> tuple[int, int]:
        return mode3.scan_packets(
            data, notes, at, stop, self._packet_bytes, state.builder, tally, out
        )

    def carry_over(self, data: Array, state: _Pass) -> Array:
        places, size = state.builder.places, self._packet_bytes
        waiting = places >= 0
        if not waiting.any():
            return data[:0]
        packets = np.lib.stride_tricks.sliding_window_view(data, size)[places[waiting]]
        places[waiting] = size * np.arange(len(packets))
        return packets.ravel()

    def unpack(self, data: Array, places: Array, out: Array) -> None:
        mode3.unpack_packets(data, places, out.view(np.uint8))

    def core_kev(self, index: Index, state: _Pass) -> Array | None:
        offset, gain = state.calibration[index.crystal].T
        known = np.isfinite(state.calibration).any()
        return offset + gain * np.abs(index.energy) / 128 if known else None

    def losses(self, state: _Pass, tally: Array) -> Iterator[Finding]:
        packets = state.builder.packets
        counts = state.builder.incomplete + ((packets >= 0) & (packets < CHANNELS))
        if counts.any():
            message = (
                f"{counted(counts.sum(), 'incomplete event')}, with some of the {CHANNELS} "
                f"channels missing, left out ({by_crystal(counts)}); if they are many, check the "
                "boards' clocks and the detmap"
            )
            yield Finding("incomplete", message, facts=count_facts(counts))
