"""GRETA's waveform messages, plain and compressed."""

import re
from collections.abc import Iterator

import numpy as np

from psatool.core.arrays import Array
from psatool.core.findings import Finding, counted
from psatool.core.numbering import Family
from psatool.io.packets import PacketStream, by_crystal, count_facts
from psatool.kernels.streams import greta
from psatool.kernels.streams.scan import OVERSIZED, Index

_MESSAGE = re.compile(rb"\x02\0([\x02-\x04])([\x01-\x78])(..).{18}\x01\2(..)", re.DOTALL)
_WITH_TRACES = greta.FIRST_FIT + greta.STORED_CHANNELS * greta.SAMPLES_WITH_HITS // 6  # bytes


class GretaStream(PacketStream):
    title, family, look_ahead = "GRETA messages", Family.GRETA, greta.LOOK_AHEAD
    has_energies = True

    @staticmethod
    def trace_lengths(head: bytes) -> Iterator[int]:
        for kind, _, length, samples in _MESSAGE.findall(head):
            if kind[0] != greta.HITS:
                yield min(int.from_bytes(samples), greta.LONGEST_PAYLOAD)
            elif int.from_bytes(length) > _WITH_TRACES:
                yield greta.SAMPLES_WITH_HITS

    def new_state(self) -> greta.Sequences:
        return greta.new_sequences()

    def scan(
        self,
        data: Array,
        notes: None,
        at: int,
        stop: int,
        state: greta.Sequences,
        tally: Array,
        out: Index,
    ) -> tuple[int, int]:
        samples, nowhere = self.recording.samples, np.zeros(0, np.int16)
        return greta.scan_messages(data, at, stop, samples, state, nowhere, tally, out)

    def unpack(self, data: Array, places: Array, out: Array) -> None:
        greta.unpack_messages(data, places, out, out.view(np.uint8))

    def core_kev(self, index: Index, state: greta.Sequences) -> Array:
        return np.abs(index.energy) * (greta.EV_PER_STEP / 1000)

    def losses(self, state: greta.Sequences, tally: Array) -> Iterator[Finding]:
        if state.gaps.any():
            message = (
                f"{counted(state.gaps.sum(), 'gap')} in the sequence numbers "
                f"({by_crystal(state.gaps)}): {counted(state.lost.sum(), 'message')} never "
                "reached this file; check the acquisition's network and load"
            )
            facts = count_facts(state.lost) | {"gaps": int(state.gaps.sum())}
            yield Finding("sequence-gap", message, facts=facts)
        if count := int(tally[OVERSIZED]):
            message = (
                f"{counted(count, 'incomplete event')} left out, since a file keeps only "
                f"{greta.LONGEST_PAYLOAD} bytes of a message; take shorter traces, or compress them"
            )
            yield Finding("incomplete", message, facts={"count": count})
