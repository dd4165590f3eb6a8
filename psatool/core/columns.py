"""Every column of the tables that psatool writes. Declare a new one here, and only here."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Table
from psatool.core.status import Status

ENERGY_UNIT = "keV or counts"  # whichever the run's energies are in
TICK_NS = 10  # the unit of GRETINA's, GRETA's and AGATA's timestamps
DIGITISER_TICKS = "digitiser ticks"  # the units of a timestamp whose tick is of unknown length

BY_CHANNEL = ("segment_energy", "raw_core_energies")  # the input's, with several values a row
FROM_INPUT = (
    *("timestamp", "crystal_id", "core_energy", "entry_id"),
    *("pile_up_flags", "first_sample_timestamp"),
)
# Columns that are added on the way, and are not written.
EPOCH = "epoch"  # how often the clock has started again before the event
SORTED_TIME = "sorted_time"  # its timestamp, or if it has none, that of the event before it
IS_REPEAT = "is_repeat"  # whether it has come before
SUB_TICK_NS = "sub_tick_ns"  # what its timestamp has beyond whole ticks
START_NS = "start_after_first_sample_ns"  # when its pulse starts, after the first sample's tick
UNWRITTEN = EPOCH, SORTED_TIME, IS_REPEAT, SUB_TICK_NS, START_NS
RECORD_NUMBER = "record_number"  # of another detector's record, among those of the run


class Column(NamedTuple):
    units: str
    description: str


COLUMNS = {
    # /events
    "status": Column("", ", ".join(f"{status.value} {status.label}" for status in Status)),
    "shift_ns": Column("ns", "how much later the event is than the reference"),
    "shift_sigma_ns": Column("ns", "standard deviation of shift_ns"),
    "time_ns": Column("ns", "when the pulse starts, on the timestamps' clock less origin_ns"),
    "chi2": Column("", "chi-square per degree of freedom"),
    "lead": Column("", "how far the next best solution is behind, as a chi-square"),
    "n_hits": Column("", "rows of /hits that belong to this event"),
    "total_energy": Column(ENERGY_UNIT, "best estimate of the event's energy; its hits' sum"),
    "energy_source": Column("", "where total_energy came from: 0 the traces, 1 the digitiser"),
    "segment_sum_energy": Column("keV", "sum of the hit segments' energies, without the core"),
    "doppler_energy": Column(ENERGY_UNIT, "total_energy in the emitter's frame"),
    "pile_up_ns": Column("ns", "a second pulse's start less the event's own"),
    "pile_up_energy": Column(ENERGY_UNIT, "energy of that second pulse"),
    "reference": Column("", "the library's best row, or -1"),
    "amplitude": Column("", "the signed factor on the reference pulse"),
    # /events, from the input
    "crystal_id": Column("", "as the input numbers its crystals"),
    "timestamp": Column("", "in the input's own ticks"),
    "core_energy": Column("keV", "as the digitiser measured it"),
    "segment_energy": Column("keV", "of each segment, as the digitiser measured it"),
    "raw_core_energies": Column("", "of the core's four copies, over 128; the one in use is first"),
    "pile_up_flags": Column("", "the digitiser's: a bit for each channel that saw a second pulse"),
    "first_sample_timestamp": Column("", "in the input's own ticks"),
    "entry_id": Column("", "the same for events in coincidence"),
    # /hits and /truth
    "event": Column("", "row of the input"),
    "segment": Column("", "channel index of the hit segment"),
    **{f"{axis}_mm": Column("mm", "position in the frame of the basis") for axis in "xyz"},
    **{f"sigma_{axis}_mm": Column("mm", f"standard deviation of {axis}_mm") for axis in "xyz"},
    **{
        f"correlation_{a}{b}": Column("", f"correlation of the errors of {a}_mm and {b}_mm")
        for a, b in combinations("xyz", 2)
    },
    **{f"lab_{axis}_mm": Column("mm", "position in the laboratory") for axis in "xyz"},
    "energy": Column(ENERGY_UNIT, "energy of the interaction"),
    "sigma_energy": Column(ENERGY_UNIT, "standard deviation of energy"),
    "first_probability": Column("", "that this hit was the photon's first interaction"),
    "order": Column("", "0 for the photon's first interaction, 1 for its second, and so on"),
}


def origin_column(origin_ns: int | None, events: Table) -> Table:
    """Return the column `origin_ns`, which stands for that attribute of `time_ns` in tables in
    memory. It is left out for an ordinary clock, whose origin is 0."""
    return {"origin_ns": np.full(len(events["status"]), origin_ns, np.int64)} if origin_ns else {}
