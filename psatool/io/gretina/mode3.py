"""Read GRETINA's raw traces (mode 3), and build events from each crystal's packets."""

import re
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.findings import Finding, counted, spans
from psatool.detector.crystal_ids import Family
from psatool.detector.layout import DETECTOR
from psatool.io.addresses import Unpack
from psatool.io.damage import by_crystal, count_facts, note_lost
from psatool.io.packets import PacketStream
from psatool.kernels.streams import mode3
from psatool.kernels.streams.builder import Builder, carry_packets, new_builder
from psatool.kernels.streams.notes import notes_on
from psatool.kernels.streams.scan import CRYSTAL, INPUTS, MOST_CRYSTALS, Lengths

_FIRST_PACKET = re.compile(rb"\x02\0\0\0.{12}\xaa{4}([\x18-\x37].)(..)", re.DOTALL)
_ENERGY_STEPS = 128  # of the stored energy, in the unit that a detmap's gain multiplies


def _unpack(
    scales: tuple[Array, Array] | None, data: Array, first: int, addresses: Array, out: Array
) -> Table:
    """An `Unpack`, given each crystal's offsets and keV a step, if there are any detmaps."""
    stored, flags = np.empty((len(out), INPUTS), np.float32), np.empty(len(out), np.int64)
    mode3.unpack_packets(data, first, addresses, out, out.view(np.uint8), stored, flags)
    columns: Table = {
        "pile_up_flags": flags,
        "raw_core_energies": stored[:, DETECTOR.core :] / _ENERGY_STEPS,
    }
    if scales:
        offset, gain = (values[addresses[:, CRYSTAL]] for values in scales)
        kev = offset + gain * stored[:, : DETECTOR.channels]
        columns |= {"core_energy": kev[:, -1].copy(), "segment_energy": kev[:, :-1]}
    return columns


class Mode3Stream(PacketStream):
    title, family = "GRETINA mode 3", Family.GRETINA
    notes_on = staticmethod(notes_on)
    scan = staticmethod(mode3.scan_packets)

    @staticmethod
    def trace_lengths(head: bytes) -> Iterator[tuple[int, int]]:
        for found in _FIRST_PACKET.finditer(head):
            length, name = map(int.from_bytes, found.groups())
            yield name >> 6 & 0x7F, max(2 * (length & 0x7FF) - 14, 0)

    @cached_property
    def _detmaps(self) -> tuple[Array, Array, Array]:
        """Each crystal's wiring, and its channels' offsets and keV a step: NaN without a detmap."""
        wiring = np.tile(DETECTOR.default_wiring(), (MOST_CRYSTALS, 1))
        offset, gain = np.full((2, MOST_CRYSTALS, DETECTOR.channels), np.nan, np.float32)
        for crystal in range(MOST_CRYSTALS):
            if detmap := self.detmap(crystal):
                wiring[crystal], offset[crystal], gain[crystal] = detmap
        return wiring, offset, gain / _ENERGY_STEPS

    def new_state(self, lengths: Lengths) -> Builder:
        return new_builder(self._detmaps[0], lengths)

    def carry_over(self, data: Array, first: int, state: Builder, rest: int) -> Array:
        out = np.empty(carry_packets(data, first, state, data[:0], 0), np.uint8)
        carry_packets(data, first, state, out, rest - len(out))
        return out

    @cached_property
    def unpack(self) -> Unpack:  # type: ignore[override]
        _, offset, gain = self._detmaps
        return partial(_unpack, (offset, gain) if np.isfinite(gain).any() else None)

    def losses(self, state: Builder, tally: Array, events: int) -> Iterator[Finding]:
        # Where the boards' clocks disagree, each event is dropped in several parts.
        if (counts := state.incomplete.max(axis=1)).any():
            note_lost(self.accounts, "incomplete", counts)
            missing = state.missing[counts.argmax()]
            channels = np.flatnonzero(missing == missing.max())
            message = (
                f"{counted(counts.sum(), 'incomplete event')}, with some channels missing, left "
                f"out ({by_crystal(counts)}); crystal {counts.argmax()} most often lacks channel "
                f"{spans(channels)}"
            )
            advice = "if they are many, check the boards' clocks and the detmap"
            yield Finding("incomplete", message, facts=count_facts(counts, events), advice=advice)
        for crystal in np.flatnonzero(state.without.any(axis=1)).tolist():
            channels, count = np.flatnonzero(state.without[crystal]), state.without[crystal].max()
            message = (
                f"channel {spans(channels)} sent no trace in {counted(count, 'event')}, which were "
                "kept without it"
            )
            where = tuple(channels.tolist()), None, True, crystal, {"count": int(count)}
            yield Finding("dead", message, *where, "check whether it is switched off")
        for crystal in np.flatnonzero(state.slipped.any(axis=1)).tolist():
            boards, count = np.flatnonzero(state.slipped[crystal]), state.slipped[crystal].max()
            message = (
                f"the clock of board {spans(boards)} differs from the others' in "
                f"{counted(count, 'event')}, which were put together all the same"
            )
            facts, advice = {"count": int(count)}, "synchronise the boards"
            yield Finding("timestamps", message, (), None, True, crystal, facts, advice)
