"""The steps between the fit and the output. A new column is computed by a new step here."""

from collections.abc import Sequence

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.emitter import Emitter
from psatool.decomposition.locator import Located
from psatool.postprocess.doppler import doppler_energy, first_probability, in_crystal_frame
from psatool.postprocess.energy import Energies, Readings

_TICK_NS = 10.0


class Postprocessor:
    """Turns one crystal's hits into results. Give it the chunks in the run's order.

    Parameters
    ----------
    numbers
        The run's number for each channel of the basis.
    core
        The core's channel in the basis.
    energies
        Converts the energies to keV.
    frame
        The (3, 4) matrix from the crystal's frame to the laboratory's, if it is known.
    emitter
        Where the photons come from, and how fast that moves, as far as it is known.
    onset_ns
        When the basis's pulses start, after their first sample.
    """

    def __init__(
        self,
        numbers: Array,
        core: int,
        energies: Energies,
        frame: Array | None,
        emitter: Emitter,
        onset_ns: float = 0.0,
    ) -> None:
        self._onset_ns = onset_ns
        self._numbers, self._core, self._frame = numbers.astype(np.int16), core, frame
        self.energies, self._beta = energies, emitter.beta
        self._beam = in_crystal_frame(emitter, frame) if emitter.source_mm else None

    def __call__(
        self,
        located: Located,
        columns: Table,
        trusts_fit: bool,
        nominal_scale: float | None,
        rescaled: Sequence[Array] = (),
    ) -> Located:
        """`columns` are the input's. See `Energies` for the other three."""
        readings = Readings.of(columns, self._numbers, self._core)
        events, hits = self.energies(located, readings, trusts_fit, nominal_scale, rescaled)
        if (ticks := columns.get("first_sample_timestamp", columns.get("timestamp"))) is not None:
            events["time_ns"] = ticks * _TICK_NS + (events["shift_ns"] + self._onset_ns)
        hits["segment"] = self._numbers[hits["segment"]]
        if self._frame is not None:
            hits |= laboratory_positions(hits, self._frame)
        if self._beam:
            hits["first_probability"] = first_probability(events["n_hits"], hits, self._beam[0])
        if self._beam and self._beta is not None:
            events["doppler_energy"] = doppler_energy(events, hits, *self._beam, self._beta)
        return Located(events, hits)


def laboratory_positions(hits: Table, frame: Array) -> Table:
    """The columns `lab_x_mm`, `lab_y_mm` and `lab_z_mm`."""
    x, y, z = (hits[f"{axis}_mm"] for axis in "xyz")
    return {
        f"lab_{axis}_mm": a * x + b * y + c * z + offset
        for axis, (a, b, c, offset) in zip("xyz", frame.astype(np.float32), strict=True)
    }
