"""Estimate dead channels, gains and delays from channel statistics.

The monitor and `calibrate` all use these estimators, and have none of their own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array, median_and_sigma
from psatool.electronics.statistics import CLEAR_CHARGE, ChannelStatistics
from psatool.kernels.preprocess.pulses import Detector

# Powers are in units of a channel's noise power, unless said otherwise.
_SURE_POWER = 8.0  # an expected signal that would show in one event; none counts for more
_LEAST_POWER = 2.5  # expected in all, added in quadrature, if missing charge confirms the silence
_NO_POWER = 0.05  # an expected signal so small that the event measures the channel's noise
_CROSSTALK = 0.03  # of the expected power: what a dead channel may still pick up
_IMAGE_POWER = 3e-3  # of the charge squared: a typical image charge, which bounds that pick-up
_POWER_SIGMAS = 3.0  # by which the measured power may exceed noise and crosstalk by chance
_NOISE_CORRELATION = 3.0  # samples that count as one when a variance is measured
_GLITCHES = 0.004  # of events, in which a dead channel may be loud all the same
_MISSING = 0.05  # of the charge on one side of the sum rule: less on the other side is none
_FEWEST_NEIGHBOURS = 3  # hit segments; even a corner segment has so many
_FEWEST_MISSING, _FEWEST_QUIET, _FEWEST_RATIOS = 2, 20, 4  # events, so that no single one decides

_USUAL_GAINS = 0.216  # in log2 gain, or 16%: a core further from the segments is on another range
_WORST_SCATTER = 0.3  # of the core's charge over the segments'; more shows a broken core
_SMALLEST_RATIO = 0.02  # of a segment's charge to the core's; less is noise, or an inverted channel
_FEWEST_SEGMENTS = 4  # that must be hit before their scatter means anything
_MEDIAN_ERROR = 2.2  # a median's error x √events, in median absolute deviations; 1.86 if Gaussian
_ONE_EVENT_ERROR = 3.0  # factor on the error of a segment that has one event
_SIGMA_PER_STEP = 1.05  # the σ of Gaussian values, over their median absolute difference


def silent_channels(statistics: ChannelStatistics, detector: Detector) -> dict[int, slice]:
    """Find the channels that seem dead, each with the longest span of events in which it does.

    The basis's mean image charges say what a channel should show. A run that lights one point or
    one segment, or a crystal unlike its basis, may show less. A silence therefore counts only if
    whole pulses are missing from the sum rule, or if it lasts through hits in several neighbouring
    segments.
    """
    count, floors, charge = len(statistics.main), statistics.floors, np.abs(statistics.charge)
    if not floors.all():
        return {}
    squares, power = charge[:, None].astype(float) ** 2 / floors, statistics.power / floors
    expected = detector.transients[statistics.main] * squares
    crosstalk = _CROSSTALK * np.minimum(expected, _IMAGE_POWER * squares)
    active = replace(statistics, power=statistics.power - crosstalk * floors).loud
    weights = np.minimum(expected, _SURE_POWER)
    exposure = np.cumsum(weights**2, axis=0)
    # The longest of many chance silences grows as the logarithm of their number.
    least_alone = _SURE_POWER * np.sqrt(2 * np.log(count + 1))
    chance = _POWER_SIGMAS * np.sqrt(2 * _NOISE_CORRELATION / detector.window)

    found = {}
    for channel in np.flatnonzero(detector.gain).tolist():
        loud, rows = np.flatnonzero(active[:, channel]), slice(0, count)
        is_hit = (statistics.single & (statistics.main == channel)).any()
        if is_hit or len(loud) > _GLITCHES * count:
            ends = np.r_[0, loud, count - 1]
            longest = int(np.diff(exposure[ends, channel]).argmax())
            rows = slice(int(ends[longest]) + 1, int(ends[longest + 1]))
        throughout = rows == slice(0, count)
        weight, measured = weights[rows, channel], power[rows, channel]
        neighbours = np.unique(statistics.main[rows][weight >= _SURE_POWER])
        missing = _misses_charge(statistics, rows, channel, detector.core)
        least = _LEAST_POWER if missing and throughout else least_alone
        strength = np.linalg.norm(weight)
        if strength > least and (missing or len(neighbours) >= _FEWEST_NEIGHBOURS):
            quiet = measured[weight < _NO_POWER]
            noise = quiet.mean() if len(quiet) >= _FEWEST_QUIET else 1.0
            excess = measured - noise - _CROSSTALK * expected[rows, channel]
            if weight @ excess / strength <= chance * noise:
                found[channel] = rows
    return found


def _misses_charge(statistics: ChannelStatistics, rows: slice, channel: int, core: int) -> bool:
    """Whether pulses show on the core but no segment; for the core's `channel`, the reverse."""
    if core < 0:
        return False
    present, absent = np.abs(statistics.net[rows, core]), np.abs(statistics.charge[rows])
    if channel == core:
        present, absent = absent, present
    least = CLEAR_CHARGE * statistics.noise
    missing = (present > 2 * least) & (absent < np.maximum(least, _MISSING * present))
    return bool(np.count_nonzero(missing) >= _FEWEST_MISSING)


def core_relative_to_segments(statistics: ChannelStatistics, core: int) -> float | None:
    """Return the core's gain over the segments', with its sign, or None if the events cannot tell.

    Its size is 1 unless the core is on another range.
    """
    ratios = statistics.ratio[statistics.alone & statistics.loud[:, core]]
    ratio, sigma = median_and_sigma(ratios)
    if core < 0 or len(ratios) < _FEWEST_RATIOS or not sigma < _WORST_SCATTER * abs(ratio):
        return None
    return 1 / ratio if abs(np.log2(abs(ratio))) > _USUAL_GAINS else float(np.sign(ratio))


class BySegment(NamedTuple):
    """A quantity relative to the core, for each segment that has single-interaction events."""

    segments: Array
    values: Array  # the median of each segment's events
    errors: Array  # of those medians
    spread: float  # the σ of healthy segments about each other; infinite if too few are hit

    @property
    def of_core(self) -> float:
        """The core's value relative to the typical segment; 0 without events."""
        return -float(np.median(self.values)) if self.values.size else 0.0


def _by_segment(statistics: ChannelStatistics, values: Array, rows: slice) -> BySegment:
    used = np.flatnonzero(statistics.single[rows] & np.isfinite(values[rows]))
    values, main = values[rows][used], statistics.main[rows][used]
    segments, counts = np.unique(main, return_counts=True)
    ordered, firsts = values[np.lexsort((values, main))], np.cumsum(counts) - counts
    medians = (ordered[firsts + counts // 2] + ordered[firsts + (counts - 1) // 2]) / 2
    deviations = np.abs(ordered - np.repeat(medians, counts))[np.repeat(counts > 1, counts)]
    deviation = np.median(deviations) if deviations.size else np.inf
    errors = _MEDIAN_ERROR * deviation / np.sqrt(counts) * np.where(counts < 2, _ONE_EVENT_ERROR, 1)
    if len(segments) < _FEWEST_SEGMENTS:
        return BySegment(segments, medians, errors, np.inf)
    spread = _SIGMA_PER_STEP * float(np.median(np.abs(np.diff(medians))))
    return BySegment(segments, medians, errors, spread)


def log_gains(statistics: ChannelStatistics, rows: slice = slice(None)) -> BySegment:
    """Estimate the logarithm of each segment's gain over the core's, from the events `rows`."""
    ratio = np.where(statistics.ratio > _SMALLEST_RATIO, statistics.ratio, np.nan)
    return _by_segment(statistics, np.log(ratio), rows)


def delays(statistics: ChannelStatistics, rows: slice = slice(None)) -> BySegment:
    """Estimate by how many of the basis's samples each segment follows the core, in `rows`."""
    return _by_segment(statistics, statistics.lag, rows)
