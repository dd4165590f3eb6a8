"""A labelled library: reference pulses of any detector, with no core, segments or net charge."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.errors import PsaError
from psatool.core.recording import Recording, require_sane_basis, with_channel_axis

MIN_SAMPLES = 8
_OUTPUT_COLUMNS = (
    *("status", "shift_ns", "shift_sigma_ns", "chi2", "lead", "reference", "amplitude"),
    *("waveforms", "timestamp", "crystal_id"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Library:
    """Reference pulses and their labels, from `build_library` or `load_basis`.

    Attributes
    ----------
    waveforms
        The pulses, (rows, channels, samples).
    labels
        A column of numbers or of text for each label.
    recording
        Their sample period, and whether their baselines are zero.
    """

    waveforms: Array
    labels: Table
    recording: Recording

    def __repr__(self) -> str:
        rows, channels, samples = self.waveforms.shape
        return (
            f"<Library: {rows} pulses, {channels} channels, {samples} samples of "
            f"{self.recording.sample_period_ns:g} ns, labelled {', '.join(self.labels)}>"
        )

    def classes(self) -> Array:
        """A number for each row, which is the same for rows whose labels are all the same."""
        each = [np.unique(values, return_inverse=True)[1] for values in self.labels.values()]
        return np.unique(np.column_stack(each), axis=0, return_inverse=True)[1].ravel()

    def labels_of(self, rows: Array) -> Table:
        """The labels of these rows. Row -1 has NaN, -1 or empty text."""
        blanks = {"f": np.nan, "i": -1, "U": ""}
        return {
            name: np.where(
                rows >= 0, values[rows], np.array(blanks[values.dtype.kind], values.dtype)
            )
            for name, values in self.labels.items()
        }


def _label(name: str, given: Any, rows: int) -> Array:
    values = np.asarray(given)
    if not name or set(name) & set("/,{}") or name in _OUTPUT_COLUMNS:
        raise PsaError(f"a label cannot be called {name!r}, since the results could not hold it")
    if values.shape != (rows,):
        raise PsaError(
            f"the label {name} has shape {values.shape}; give one value for each of {rows} pulses"
        )
    if values.dtype.kind in "OS":
        values = np.array(
            [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values]
        )
    if values.dtype.kind not in "biufU":
        raise PsaError(f"the label {name} is of type {values.dtype}; give numbers or text")
    return values.astype(np.int64) if values.dtype.kind in "biu" else values


def checked_library(
    waveforms: Array, labels: Mapping[str, Any], sample_period_ns: float, baseline_subtracted: bool
) -> Library:
    """Make a library of pulses as they are. The arguments are those of `psatool.build_library`."""
    pulses = with_channel_axis(waveforms)
    require_sane_basis(pulses.shape, 4)
    if not len(pulses) or pulses.shape[2] < MIN_SAMPLES or not labels:
        raise PsaError(
            f"a library needs a label, and pulses of at least {MIN_SAMPLES} samples; these have "
            f"shape {pulses.shape}"
        )
    with np.errstate(over="ignore", invalid="ignore"):
        pulses = np.ascontiguousarray(pulses, np.float32)
        extent = np.ptp(pulses, axis=2).max(axis=1)
    for bad, problem in ((~np.isfinite(extent), "holds NaN or infinity"), (extent == 0, "is flat")):
        if bad.any():
            raise PsaError(f"the pulse in row {bad.argmax()} {problem}; remove such rows")
    columns = {name: _label(name, values, len(pulses)) for name, values in labels.items()}
    recording = Recording(pulses.shape[1], pulses.shape[2], sample_period_ns, baseline_subtracted)
    return Library(pulses, columns, recording)
