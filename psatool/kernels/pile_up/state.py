"""The arrays that the kernels of this folder share.

A *part* is one pulse's signal from one hit segment, and a segment's *place* is its row among the
event's hit segments. A pulse's time is the sample at which the basis's window begins. Charges are
in counts.
"""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, aligned_zeros
from psatool.kernels.fit.model import COMPONENTS, Model
from psatool.kernels.pile_up.significance import UsualRun
from psatool.kernels.preprocess.pulses import Detector
from psatool.kernels.runtime.records import Record, record
from psatool.kernels.runtime.simd import LANES

MOST_SEGMENTS = 10  # of both pulses together
MOST_PARTS = 2 * MOST_SEGMENTS
MARGIN = LANES  # samples on each side of a pulse's window, within which the fit may move it
NEIGHBOURHOOD = 9  # channels that time a part: its segment, and the largest image charges
MEAN = LANES - 1  # the lane of `Shapes.table` that holds the mean
STRIDE = 2  # samples that are added up for the timing, and so lie between its trial times

_BY_PART = (2, MOST_SEGMENTS)

Event = Record
EVENT = record(
    first=int,  # the samples before this hold the end of a pulse, and are not used
    last=int,  # nor are those from here on, which hold the start of one
    outside_time=float,  # of a pulse in the unused samples; NaN if there is none
    outside_charge=float,
    samples=int,  # that are used, on all channels together
    count=int,  # of hit segments
    segments=(int, MOST_SEGMENTS),
    net=(MOST_SEGMENTS,),  # each one's net charge
    times=(float, 2),  # of the two pulses
    start=float,  # the time from which a fit of one pulse would start
    has_fit=int,  # whether the first fit has succeeded, and seen only samples that are used
    misfit=float,  # χ² less its number of samples
    charges=_BY_PART,  # 0 if the pulse has no part in that segment
    origins=(int, _BY_PART),  # the sample at which each part's window begins
    is_fitted=(int, _BY_PART),  # whether the part's shape is that of fitted hits
    slots=(int, _BY_PART),  # a bit for each of its segment's `Axes.channels` that a part shows on
    # Scratch.
    suspicions=(MOST_SEGMENTS,),  # of the segments that wait for a trial, by their rank in the fit
    is_spent=int,  # whether a trial has replaced the hits of pulse 0
    saved=(MOST_SEGMENTS,),  # that pulse's charges before the trial
    listed=(int, (MOST_PARTS, 2)),  # the pulse and the place of each part that is present
    normal=(float, (MOST_PARTS + 1, MOST_PARTS + 1)),  # the normal equations of their charges
    vectors=(3, COMPONENTS),
    columns=(2, 4, COMPONENTS),
    trust=(MOST_SEGMENTS, LANES),  # the share of each projection in `Work` that is signal
    scan_charges=(MOST_SEGMENTS,),
    scan_variances=(MOST_SEGMENTS,),  # of a sample, with the error of the principal axes
)


class Shapes(NamedTuple):
    """Each segment's signals as a Gaussian distribution, on its NEIGHBOURHOOD's channels. Time is
    in steps of STRIDE samples, and a window has `steps` of them."""

    slots: Array  # (segments, channels) each channel's place in `Axes.channels`, or -1
    channels: Array  # (segments, NEIGHBOURHOOD) the segment itself is first
    table: Array  # (segments, NEIGHBOURHOOD, steps, LANES) principal axes, and the MEAN
    coordinates: Array  # (segments, LANES, COMPONENTS) the same, on the fit's axes
    variances: Array  # (segments, LANES) along each axis, and in the last lane along all others
    final: Array  # (segments,) the mean's level after the window, on the segment's own channel
    lagged: Array  # (segments, 2 steps + 1, LANES) axes . the mean, delayed by lag - steps
    apart: Array  # (segments, steps + 1) the squared norm of the mean less itself delayed


class Work(NamedTuple):
    """Scratch whose size depends on the traces. The axis `time` is padded at both ends."""

    front: int  # samples of padding before the trace
    stop: int  # where the trace ends on that axis, rounded up to LANES
    plain: Array  # (channels + 2, samples and padding) see `signals`
    residual: Array  # (channels, time) the whitened trace less all parts; valid where it is `used`
    used: Array  # (channels, time) 1 for the samples that are fitted, and 0 for the others
    weight: Array  # (time,) of a sample in the fit of the charges and the baselines
    isolated: Array  # (channels, time) the residual, with one segment's parts
    windows: Array  # (2, MOST_SEGMENTS, slots, samples and padding) each part, for a unit charge
    columns: Array  # (MOST_PARTS + 1, time) the parts on one channel, and the residual
    target: Array  # (NEIGHBOURHOOD, trial times) `isolated`, in steps of STRIDE
    projections: Array  # (MOST_SEGMENTS, trial times, LANES) of that, less the mean, on the axes
    distances: Array  # (MOST_SEGMENTS, trial times) its squared distance from the mean
    costs: Array  # (MOST_SEGMENTS, trial times) the χ² of the whole segment at each time


def whole_lanes(samples: int) -> int:
    return -(-samples // LANES) * LANES


def new_work(detector: Detector, samples: int, slots: int) -> Work:
    """`slots` is the most channels on which one segment has a signal."""
    channels, window = detector.gain.size, whole_lanes(detector.window)
    front, samples = window + 2 * MARGIN, whole_lanes(samples)
    time = front + samples + front + STRIDE * LANES
    return Work(
        front,
        front + samples,
        aligned_zeros((channels + 2, samples + 2 * LANES)),
        aligned_zeros((channels, time)),
        aligned_zeros((channels, time)),
        aligned_zeros((time,)),
        aligned_zeros((channels, time)),
        aligned_zeros((*_BY_PART, slots, window + 2 * LANES)),
        aligned_zeros((MOST_PARTS + 1, time)),
        aligned_zeros((NEIGHBOURHOOD, time // STRIDE + LANES)),
        aligned_zeros((MOST_SEGMENTS, time // STRIDE, LANES)),
        np.zeros((MOST_SEGMENTS, time // STRIDE), np.float32),
        np.zeros((MOST_SEGMENTS, time // STRIDE), np.float32),
    )


class Given(NamedTuple):
    """All that is the same for every event."""

    model: Model
    shapes: Shapes
    detector: Detector
    run: UsualRun
    latest_start: float  # of a window whose pulse rises within the trace
    work: Work
