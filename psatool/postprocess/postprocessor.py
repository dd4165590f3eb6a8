"""The steps between the hits in keV and the output. A new column is computed by a new step here."""

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.columns import SORTED_TIME, START_NS, SUB_TICK_NS, TICK_NS
from psatool.core.emitter import Emitter
from psatool.core.located import Located
from psatool.postprocess.doppler import doppler_energy, first_probability, in_crystal_frame


class Postprocessor:
    """Turns one crystal's hits into results.

    Parameters
    ----------
    numbers
        The run's number for each channel of the basis.
    frame
        The (3, 4) matrix from the crystal's frame to the laboratory's, if it is known.
    emitter
        Where the photons come from, and how fast that moves, as far as it is known.
    onset_ns
        When the basis's pulses start, after their first sample.
    """

    def __init__(
        self, numbers: Array, frame: Array | None, emitter: Emitter, onset_ns: float
    ) -> None:
        self._numbers, self._frame, self._onset_ns = numbers.astype(np.int16), frame, onset_ns
        self._beta = emitter.beta
        self._beam = in_crystal_frame(emitter, frame) if emitter.source_mm else None

    def __call__(self, located: Located, columns: Table, origin_ns: int) -> Located:
        """Add the input's `columns`, and all that follows from them and from the hits. Times count
        from `origin_ns` on the input's clock."""
        events, hits = located.events | columns, located.hits.copy()
        events[START_NS] = events["shift_ns"] + self._onset_ns + columns.get(SUB_TICK_NS, 0)
        if (ticks := columns.get("first_sample_timestamp", columns.get("timestamp"))) is not None:
            events["time_ns"] = (ticks - origin_ns // TICK_NS) * float(TICK_NS) + events[START_NS]
            is_untimed = (columns["timestamp"] == 0) & (columns.get(SORTED_TIME, 0) != 0)
            events["time_ns"][is_untimed] = np.nan
        hits["segment"] = self._numbers[hits["segment"]]
        if self._frame is not None:
            hits |= laboratory_positions(hits, self._frame)
        if self._beam:
            hits["first_probability"] = first_probability(events["n_hits"], hits, self._beam[0])
        if self._beam and self._beta is not None:
            events["doppler_energy"] = doppler_energy(events, hits, *self._beam, self._beta)
        return Located(events, hits)


def laboratory_positions(hits: Table, frame: Array) -> Table:
    """The columns `lab_x_mm`, `lab_y_mm` and `lab_z_mm`. `frame` is (3, 4), or (3, 4, hits)."""
    x, y, z = (hits[f"{axis}_mm"] for axis in "xyz")
    return {
        f"lab_{axis}_mm": a * x + b * y + c * z + offset
        for axis, (a, b, c, offset) in zip("xyz", frame.astype(np.float32), strict=True)
    }
