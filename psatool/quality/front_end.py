"""Measure what all channels have in common: tails, decay, noise and the baseline's length."""

from dataclasses import replace

import numpy as np

from psatool.core.arrays import Array
from psatool.core.findings import Finding
from psatool.core.options import LocateMethod
from psatool.electronics.decay import rounded_decay, tail_decay
from psatool.electronics.noise import with_baseline_noise
from psatool.electronics.tails import before_pulses, measure_tails
from psatool.kernels.preprocess.levels import BASELINE_SAMPLES
from psatool.quality.spans import spread
from psatool.quality.state import CrystalState

_MOST_EVENTS, _NOISE_EVENTS = 1000, 200  # that are measured; of those, for the noise
_SHORTEST_BASELINE = 4  # samples; the fit allows for no larger error of a baseline than this gives
_TAILS_UNKNOWN = Finding(
    "tails",
    "the baselines vary as if on the tails of earlier pulses, but the events are too few to "
    "measure those, so energies may be low by 1% of a baseline's height",
    advice="locate more events together",
)


def with_measured_front_end(state: CrystalState, waveforms: Array) -> CrystalState:
    """Measure them on (events, channels, samples), corrected as the state's decomposer does."""
    decomposer = state.decomposer
    response, layout = decomposer.readout.response, decomposer.basis.layout
    sample = waveforms[spread(len(waveforms), _MOST_EVENTS)]
    traces, locator = decomposer.inspected(sample)
    resampled = locator.resample(traces)
    pulses = locator.preprocess(traces)[1]
    tails, is_known = measure_tails(resampled, pulses, locator.detector, decomposer.tails)
    if tails is not decomposer.tails:
        decomposer = decomposer.changed(tails=tails)
        pulses = decomposer.locator(traces.shape[2]).preprocess(traces)[1]
    rows, count = before_pulses(pulses, locator.detector)

    if not state.calibrated:
        known = float(response.decay_per_us[0])
        measured = tail_decay(resampled, layout, pulses, locator.detector)
        rate = rounded_decay(*measured, known, layout)
        if rate != known:
            response = response._replace(decay_per_us=np.full_like(response.gain, rate))
    elif state.calibrated.response.noise.any():
        baselines = resampled[rows[:_NOISE_EVENTS], :, :count]
        baselines = tails.removed(baselines) if tails else baselines
        response = with_baseline_noise(baselines, response, state.calibrated.response)

    # The fit allows for the error of a baseline. With rounded lengths, crystals share a basis.
    samples = decomposer.readout.baseline_samples
    if len(rows) and decomposer.options.method == LocateMethod.FIT:
        found = np.median(pulses.t0[rows]) + layout.lead - 2
        found = np.clip(found, _SHORTEST_BASELINE, BASELINE_SAMPLES)
        if not (locator.recording.baseline_subtracted or samples / 2 < found < samples * 2):
            samples = float(2 ** np.round(np.log2(found)))
    readout = decomposer.readout
    if response is not readout.response or samples != readout.baseline_samples:
        readout = readout._replace(response=response, baseline_samples=samples)
        decomposer = decomposer.changed(readout=readout)
    state = replace(state, decomposer=decomposer)
    return state.with_finding("tails", None if is_known else _TAILS_UNKNOWN)
