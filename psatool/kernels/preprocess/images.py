"""Measure the image charges beside a hit. Every gamma ray gives some, and a pulser gives none."""

import numpy as np

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.preprocess.pulses import Detector, Pulses
from psatool.kernels.preprocess.traces import Traces, read
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import kernel
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.runtime.simd import LANES

_NEIGHBOURS, _SAMPLES = 4, 2 * LANES  # with the largest image charges; from the pulse's start on
_SIGMAS = 4.0  # by which the noise's power may fall short by chance
_LARGEST_NOISE = 0.004  # of the charge; with more, the faintest image charges would not show


def image_shares(traces: Traces, detector: Detector, pulses: Pulses) -> Array:
    """Return the most power that each event's image charges can have, over the mean for its
    segment. It is NaN unless the event is good and strong, and has hit one segment only."""
    means = (
        detector.transients * (detector.gain != 0) * (1 - np.eye(len(detector.gain), dtype="f4"))
    )
    means[:, np.arange(len(means)) == detector.core] = 0
    neighbours = np.ascontiguousarray(np.argsort(-means, axis=1, kind="stable")[:, :_NEIGHBOURS])
    power = np.full(len(pulses.status), np.nan, np.float32)
    if traces.samples >= _SAMPLES:
        _image_power(traces, detector, pulses, neighbours, power)
    expected = np.take_along_axis(means, neighbours, axis=1).sum(axis=1) * detector.window
    freedom = _NEIGHBOURS * (_SAMPLES - 1)
    noise = (freedom - _SIGMAS * np.sqrt(2 * freedom)) * pulses.noise**2
    expected = np.where(expected > 0, expected, np.nan).take(pulses.segments[:, 0], mode="clip")
    return (power - noise) / expected


@kernel
def _image_power(
    traces: Traces, detector: Detector, pulses: Pulses, neighbours: Array, out: Array
) -> None:
    traces = by_pointer(traces)
    for row in range(pulses.status.size):
        is_single = pulses.status[row] == Status.GOOD.value and pulses.n_segments[row] == 1
        if not (is_single and pulses.noise[row] < _LARGEST_NOISE):
            continue
        start = max(min(int(pulses.t0[row]) + detector.lead - 2, traces.samples - _SAMPLES), 0)
        power = 0.0
        for channel in neighbours[pulses.segments[row, 0]]:
            early = read(traces, row, channel, start)
            late = read(traces, row, channel, start + LANES)
            mean = simd.total(early + late) / _SAMPLES
            squares = (early - mean) * (early - mean) + (late - mean) * (late - mean)
            power += simd.total(squares) * (detector.gain[channel] * pulses.scale[row, 0]) ** 2
        out[row] = power
