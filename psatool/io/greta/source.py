"""GRETA's waveform messages, plain and compressed."""

import re
from collections.abc import Iterator

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.findings import Finding, counted
from psatool.detector.crystal_ids import Family
from psatool.detector.layout import DETECTOR
from psatool.io.damage import by_crystal, count_facts
from psatool.io.packets import PacketStream
from psatool.kernels.streams import greta
from psatool.kernels.streams.scan import INPUTS, MOST_CRYSTALS, OVERSIZED, Index, Lengths
from psatool.kernels.streams.sequence import new_sequence_numbers

_MESSAGE = re.compile(rb"\x02\0([\x02-\x04])([\x01-\x78])(..).{18}\x01\2(..)", re.DOTALL)
_WITH_TRACES = greta.FIRST_FIT + greta.STORED_CHANNELS * greta.SAMPLES_WITH_HITS // 6  # bytes
_NOMINAL_GAIN = 0.08  # keV for 128 steps of a stored energy


def _unpack(data: Array, first: int, addresses: Array, out: Array) -> Table:
    kev, words = np.empty((len(out), INPUTS), np.float32), np.empty((len(out), 2), np.int64)
    greta.unpack_messages(data, first, addresses, out, out.view(np.uint8), kev, words)
    return {
        "first_sample_timestamp": words[:, 0].copy(),
        "pile_up_flags": words[:, 1].copy(),
        "raw_core_energies": kev[:, DETECTOR.core :] * np.float32(1 / _NOMINAL_GAIN),
        "core_energy": kev[:, DETECTOR.core].copy(),
        "segment_energy": kev[:, : DETECTOR.core],
    }


class GretaStream(PacketStream):
    title, family, has_energies = "GRETA messages", Family.GRETA, True
    unpack = staticmethod(_unpack)

    @staticmethod
    def trace_lengths(head: bytes) -> Iterator[tuple[int, int]]:
        for kind, crystal, length, samples in (m.groups() for m in _MESSAGE.finditer(head)):
            if kind[0] != greta.HITS:
                yield crystal[0], min(int.from_bytes(samples), greta.LONGEST_PAYLOAD)
            elif int.from_bytes(length) > _WITH_TRACES:
                yield crystal[0], greta.SAMPLES_WITH_HITS

    def new_state(self, lengths: Lengths) -> greta.Sequences:
        return greta.Sequences(new_sequence_numbers(2 * MOST_CRYSTALS), lengths)

    def scan(
        self,
        data: Array,
        notes: None,
        at: int,
        follows: int,
        state: greta.Sequences,
        tally: Array,
        out: Index,
    ) -> int:
        return greta.scan_messages(data, at, follows, state, np.zeros(0, np.int16), tally, out)

    def losses(self, state: greta.Sequences, tally: Array, events: int) -> Iterator[Finding]:
        gaps, lost = (
            n.reshape(-1, 2).sum(axis=1) for n in (state.numbers.gaps, state.numbers.lost)
        )
        if lost.any():
            message = (
                f"{counted(gaps.sum(), 'gap')} in the sequence numbers "
                f"({by_crystal(gaps)}): {counted(lost.sum(), 'message')} never "
                "reached this file"
            )
            facts = count_facts(lost, events) | {"gaps": int(gaps.sum())}
            advice = "check the acquisition's network and load"
            yield Finding("sequence-gap", message, facts=facts, advice=advice)
        if count := int(tally[OVERSIZED]):
            self.accounts.skipped["incomplete"] += count
            self.accounts.lost[None] += count
            message = (
                f"{counted(count, 'incomplete event')} left out, since a file keeps only "
                f"{greta.LONGEST_PAYLOAD} bytes of a message"
            )
            advice = "take shorter traces, or compress them"
            yield Finding(
                "incomplete",
                message,
                facts={"count": count, "share": count / (count + events)},
                advice=advice,
            )
