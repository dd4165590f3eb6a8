"""`locate` and `correct` on arrays."""

from typing import Literal

import numpy as np

from psatool.arrays import Array, concatenate_tables
from psatool.basis.model import Basis
from psatool.corrector import Corrected, Corrector, check_references, correct_by_basis
from psatool.errors import PsaError
from psatool.locator import Located, Locator
from psatool.mean_pulse import mean_pulse
from psatool.options import CorrectMethod, LocateMethod, Options, require_choice
from psatool.readout import Calibration
from psatool.recording import MEAN_ROWS, SURVEY_ROWS, Recording, blocks, with_channel_axis
from psatool.threads import ordered_map


def _locator(
    basis: Basis,
    recording: Recording,
    options: Options,
    calibration: Calibration | None,
    traces: Array,
) -> Locator:
    if not isinstance(basis, Basis):
        raise PsaError(f"the basis is a {type(basis).__name__}; open a file with load_basis")
    if calibration is None:
        first = recording.first_usable(traces.__getitem__, len(traces), SURVEY_ROWS)
        return Locator(basis, recording, options, first)
    calibration.check(basis.layout, recording)
    return Locator(basis, recording, options, calibration.readout)


def locate(
    waveforms: Array,
    basis: Basis,
    sample_period_ns: float,
    options: Options | None = None,
    *,
    baseline_subtracted: bool = False,
    kev_per_count: float | None = None,
    calibration: Calibration | None = None,
    threads: int | None = None,
) -> Located:
    """Find the interactions in `waveforms` (rows, channels, samples), of any numeric type."""
    options = options or Options()
    require_choice("method", options.method, list(LocateMethod))
    traces = with_channel_axis(waveforms)
    _, channels, samples = traces.shape
    recording = Recording(channels, samples, sample_period_ns, baseline_subtracted, kev_per_count)
    locator = _locator(basis, recording, options, calibration, traces)
    pieces = blocks(len(traces), recording.block_rows(traces.itemsize))
    parts = list(ordered_map(lambda rows: locator(traces[rows], rows.start), pieces, threads))
    return Located(
        concatenate_tables([part.events for part in parts]),
        concatenate_tables([part.hits for part in parts]),
    )


def correct(
    waveforms: Array,
    reference: Array | Basis | Literal["mean"],
    sample_period_ns: float,
    options: Options | None = None,
    *,
    baseline_subtracted: bool = False,
    calibration: Calibration | None = None,
    threads: int | None = None,
) -> Corrected:
    """Measure and remove the shift of `waveforms` (rows, [channels,] samples).

    `reference` is a basis, one pulse ([channels,] samples), one pulse per row, or "mean".
    """
    options = options or Options()
    require_choice("method", options.method, list(CorrectMethod))
    traces = with_channel_axis(waveforms)
    recording = Recording(traces.shape[1], traces.shape[2], sample_period_ns, baseline_subtracted)
    if isinstance(reference, Basis):
        locator = _locator(reference, recording, options, calibration, traces)

        def work(rows: slice) -> Corrected:
            return correct_by_basis(locator, traces[rows])
    else:
        if calibration is not None:
            raise PsaError("a calibration needs a basis as the reference")
        if isinstance(reference, str):
            require_choice("reference", reference, ["mean"])
            first = recording.first_usable(traces.__getitem__, len(traces), MEAN_ROWS)
            reference = mean_pulse(first, recording).reshape(np.shape(waveforms)[1:])
        lone = np.ndim(reference) < np.ndim(waveforms)
        pulses = with_channel_axis(np.asarray(reference)[None] if lone else reference)
        check_references(len(traces), len(pulses), pulses[:1])
        like = Recording(pulses.shape[1], pulses.shape[2], sample_period_ns, baseline_subtracted)
        corrector = Corrector(recording, like, options)

        def work(rows: slice) -> Corrected:
            return corrector(traces[rows], pulses if len(pulses) == 1 else pulses[rows])

    parts = list(ordered_map(work, blocks(len(traces), recording.block_rows(4)), threads))
    return Corrected(
        concatenate_tables([part.events for part in parts]),
        np.concatenate([part.waveforms for part in parts]).reshape(np.shape(waveforms)),
    )
