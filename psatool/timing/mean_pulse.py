"""A reference made from the events themselves: align, average, repeat."""

import numpy as np

from psatool.core.arrays import Array
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.kernels.preprocess.traces import as_float32
from psatool.kernels.timing.interpolate import move_back
from psatool.timing.corrector import Corrector

_ROUNDS = 4  # of aligning and averaging
_CANDIDATES = 7  # events tried as the first reference, since any one may be faulty
_TRIAL_EVENTS = 64  # events on which a candidate for the first reference is tried


def mean_pulse(waveforms: Array, recording: Recording) -> Array:
    """The mean pulse (1, channels, samples), at the events' median amplitude and time.

    The result is flat if no event has a pulse.
    """
    corrector = Corrector(recording, recording, Options())
    with np.errstate(invalid="ignore", over="ignore"):
        extent = np.ptp(as_float32(waveforms), axis=2).max(axis=1)
    usable = np.flatnonzero(np.isfinite(extent) & (extent > 0))
    if not usable.size:
        return np.zeros((1, *waveforms.shape[1:]), np.float32)
    # Start from a large pulse, but not the largest, which may be clipped or piled up.
    ranks = np.linspace(0.5, 0.97, _CANDIDATES) * (len(usable) - 1)
    by_size = usable[np.argsort(extent[usable], kind="stable")]
    candidates = by_size[np.round(ranks).astype(int)[::-1]]
    trial_events = waveforms[usable[:: -(-len(usable) // _TRIAL_EVENTS)]]
    passed = [
        np.sum(corrector.measure(trial_events, waveforms[[row]]).status == 0) for row in candidates
    ]
    reference = as_float32(waveforms[[candidates[np.argmax(passed)]]])

    for _ in range(_ROUNDS):
        found = corrector.measure(waveforms, reference)
        good = np.flatnonzero(found.status == 0)
        if not good.size:
            break
        amplitude = found.amplitude[good].astype(float)
        typical = np.median(np.abs(found.amplitude[good]))
        moved = move_back(waveforms[good], found.shift[good] - np.median(found.shift[good]))
        if not recording.baseline_subtracted:
            moved -= moved[:, :, : max(recording.samples // 16, 1)].mean(axis=2, keepdims=True)
        # Weight by amplitude², for the noise, but cap it so that no large pulse dominates.
        weights = np.minimum(amplitude**2, typical**2)
        shares = weights / weights.sum() / amplitude * np.copysign(typical, np.median(amplitude))
        reference = np.tensordot(shares.astype(np.float32), moved, 1)[None]
    return reference
