"""Measure and remove the time shift of chunks of traces."""

from typing import NamedTuple

import numpy as np

from psatool.basis.library import MIN_SAMPLES
from psatool.core.arrays import Array, Table
from psatool.core.errors import PsaError
from psatool.core.options import Align, Options
from psatool.core.recording import Recording
from psatool.kernels.preprocess.resample import Resampler
from psatool.kernels.preprocess.traces import as_float32, limits_of
from psatool.kernels.timing import shift
from psatool.kernels.timing.interpolate import move_back

_METHODS = {
    "fit": shift.FIT,
    "taylor2": shift.TAYLOR2,
    "taylor3": shift.TAYLOR3,
    "scalar": shift.SCALAR,
    "exhaustive": shift.EXHAUSTIVE,
}


class Corrected(NamedTuple):
    """The `/events` table of docs/formats.md, and the traces moved back by `shift_ns`."""

    events: Table
    waveforms: Array


class Corrector:
    """Times the events of `recording` against pulses of `reference`. Threads may share it."""

    def __init__(self, recording: Recording, reference: Recording, options: Options) -> None:
        if recording.channels != reference.channels:
            raise PsaError(
                f"the events have {recording.channels} channels but the reference has "
                f"{reference.channels}; give a reference with the same channels"
            )
        recording.require_near(reference.sample_period_ns, "reference")
        self._resample = Resampler(
            reference.samples, reference.sample_period_ns, recording.sample_period_ns
        )
        if min(recording.samples, self._resample.samples) < MIN_SAMPLES:
            raise PsaError(
                f"the events have {recording.samples} samples and the reference has "
                f"{self._resample.samples}; a shift needs at least {MIN_SAMPLES} in both"
            )
        self.period_ns = recording.sample_period_ns
        self.method = shift.ShiftSettings(
            _METHODS[options.method],
            options.align == Align.AUTO,
            bool(recording.baseline_subtracted),
            bool(reference.baseline_subtracted),
            False,
            float(options.noise or 0.0),
            options.max_shift_ns / self.period_ns if options.max_shift_ns else np.inf,
            np.array(options.trial_shifts(self.period_ns)),
            -np.inf,
            np.inf,
        )

    def measure(self, waveforms: Array, references: Array) -> shift.Shifts:
        """Time `waveforms` against one reference, or one each: (rows, channels, samples)."""
        lowest, highest = limits_of(waveforms.dtype)
        method = self.method._replace(lowest=lowest, highest=highest)
        return shift.measure_shifts(
            as_float32(waveforms), as_float32(self._resample(references)), method
        )

    def __call__(self, waveforms: Array, references: Array) -> Corrected:
        measured = self.measure(waveforms, references)
        events = {
            "status": measured.status,
            "shift_ns": measured.shift * self.period_ns,
            "shift_sigma_ns": measured.sigma * self.period_ns,
            "chi2": measured.chi2,
        }
        return Corrected(events, move_back(waveforms, measured.shift))


def check_references(rows: int | None, references: int, first: Array) -> None:
    """Raise unless there is one reference per event, or a single one that holds a pulse."""
    if references not in (1, rows):
        raise PsaError(
            f"there are {references} references for {rows} events; give one, or one per event"
        )
    if references == 1 and rows != 1:
        if not np.isfinite(first).all():
            raise PsaError("the reference holds NaN or infinity; give a clean pulse")
        if (first == first[..., :1]).all():
            raise PsaError("the reference is flat; give a pulse")
