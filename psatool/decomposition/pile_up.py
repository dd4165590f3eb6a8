"""Fit again the events that one pulse does not explain: pile-up, and a saturated channel.

docs/pile-up.md describes the steps. The limits were set on `simulate --rate-khz`.
"""

from functools import partial

import numpy as np

from psatool.basis.model import Layout
from psatool.core.arrays import Array
from psatool.core.located import Located, merged
from psatool.core.status import Status
from psatool.decomposition.locator import Locator
from psatool.decomposition.two_pulses import PulseFit
from psatool.decomposition.usual import UsualEvent
from psatool.kernels.pile_up.signals import whole_signals
from psatool.kernels.pile_up.state import WholeTraces
from psatool.kernels.preprocess.traces import as_traces

_REFITTED = np.isin(  # by status: whether a second pulse, or clipping, may have caused it
    np.arange(256),
    [Status.SATURATED, Status.EDGE_OUTSIDE, Status.TOO_MANY_SEGMENTS, Status.PILE_UP],
)
# A fit explains a trace if its χ² is within so many σ of the noise's, plus a share of the squared
# charge for the basis's error: this one, and so many times the run's median share.
_NOISE_SIGMAS, _BASIS_ERROR, _RUN_ERROR = 4.5, 0.009, 4.0
_WORTH_A_SCAN, _WORST_SINGLE = 0.3, 3.0  # times that limit, for the misfit of one pulse
_SATURATED_SLACK = 10.0  # factor on _WORST_SINGLE for a saturated event, if pile-up is rare
# Two pulses must beat one by this χ², plus this share of the run's part of that limit, which they
# could absorb.
_LEAST_GAIN, _ABSORBED = 40.0, 0.75
_ROUNDS, _NEAR_ROUNDS = 3, 2  # of full fits
_SETTLED = 0.3  # times the limit: no further round is needed
# Pulses that are nearer than the first are one. Up to the second, their hits cannot be told apart.
_DISTINCT_NS, _SEPARABLE_NS = 15.0, 80.0
_LENIENCY = 0.5  # on the least gain and the least time, for segments that lie apart
_FAR_OFF = 0.012  # of a signal's power: a misfit that is worth a second fit even at a low rate
_RISEN = 1.5  # times the basis's usual rise: by then the slowest pulses have risen too
_NEIGHBOUR = 0.02  # of the strongest image charge's power, that an adjacent segment has


def adjacent_segments(layout: Layout) -> Array:
    """Whether a hit in one segment gives a clear image charge in another: (segments, segments)."""
    power = layout.image_power
    return (power > _NEIGHBOUR * power.max(axis=1, keepdims=True)) | np.eye(len(power), dtype=bool)


def suspects(located: Located, is_poor: Array, usual: UsualEvent, layout: Layout) -> Array:
    """Tell which events of a first fit are worth a second. `is_poor` marks the poor fits."""
    (events, hits), suspected = located, _REFITTED[located.events["status"]]
    if not usual.piles_up:
        is_far_off = events["chi2"] > _FAR_OFF * events["signal_chi2"]
        return suspected | (is_poor & (is_far_off | events["second_edge"]))
    # Segments that lie apart are more often two photons' than one's.
    firsts = (np.cumsum(events["n_hits"]) - events["n_hits"])[hits["event"]]
    are_adjacent = adjacent_segments(layout)[hits["segment"][firsts], hits["segment"]]
    suspected[hits["event"][~are_adjacent]] = True
    return suspected | is_poor | events["second_edge"] | (events["chi2"] > usual.high_chi2)


def _latest_start(locator: Locator) -> float:
    """Return the last sample at which a window can start, if its pulse is to rise in the trace."""
    layout = locator.basis.layout
    return locator.resampled.samples - layout.lead - _RISEN * layout.rise


class _Refit:
    """The hypotheses on some suspected events, and the choice among them."""

    def __init__(
        self,
        locator: Locator,
        waveforms: Array,
        first: Located,
        usual: UsualEvent,
        conservative: bool,
    ) -> None:
        layout, response = locator.basis.layout, locator.readout.response
        self._layout, self._usual, self._first = layout, usual, first
        self._period, self._status = layout.sample_period_ns, first.events["status"]
        self._start = usual.shift_ns / self._period + layout.first_sample
        self._latest_start = _latest_start(locator)
        white = usual.noise * usual.noise_chi2**0.5
        noise = np.median(np.abs(response.noise / response.gain)) or white
        traces, self._unit = as_traces(locator.resample(waveforms)), locator.energy_unit
        self._is_saturated = self._status == Status.SATURATED
        self._traces: WholeTraces = whole_signals(
            traces, self._is_saturated, locator.detector, self._start, float(noise)
        )
        self._is_cut = np.isfinite(self._traces.outside[:, 0])
        self._usable = self._traces.n_segments > 0
        self._new = partial(PulseFit, locator, self._traces, self._start, white, conservative)
        self._single = self._fit_one_pulse()
        samples = (self._traces.stop - self._traces.first[:, None]).clip(min=0).sum(axis=1)
        charge = self._single.pulses.charges.sum(axis=(1, 2)) / white
        error = _RUN_ERROR * usual.misfit * layout.signal_power
        self._limit = _NOISE_SIGMAS * np.sqrt(2 * samples) + (_BASIS_ERROR + error) * charge**2 + 1
        self._least_gain = _LEAST_GAIN + _ABSORBED * error * charge**2

    def _fit_one_pulse(self) -> PulseFit:
        """One pulse: the first fit's, where that used no sample that must be left out."""
        single, fitted = self._new(), self._status == Status.GOOD
        times = self._first.events["shift_ns"] / self._period + self._layout.first_sample
        fitted &= (self._traces.first == 0) & (times + self._layout.window <= self._traces.last)
        self._is_kept = fitted = fitted | ((self._status == Status.GOOD) & ~self._is_cut)
        rows = np.flatnonzero(fitted & self._usable)
        single.start_from(rows, times[rows], self._first.select(rows).hits)
        others = np.flatnonzero(~fitted & self._usable)
        for roughly in (True, True, False):  # each round fills the clipped samples in better
            single.fit(np.flatnonzero(self._is_saturated & self._usable), roughly=roughly)
        single.fit(others)
        single.update(np.flatnonzero(self._usable))
        return single

    def _has_near_pulses(self, events: Array) -> Array:
        """Test for a second pulse by fitting a separate t0 for the segments that do not adjoin the
        most energetic one; without any, for the next largest. Returns a mask of all the events."""
        segments, fit = self._traces.segments, self._new()
        second = ~adjacent_segments(self._layout)[segments[:, :1], segments]
        second &= self._single.pulses.present[:, 0]
        are_apart = second.any(axis=1)
        second[~are_apart, 1] = True
        fit.split(self._single.pulses, second)
        for _ in range(_NEAR_ROUNDS):
            fit.fit(events)
            fit.update(events)
            gain = self._single.pulses.misfit - fit.pulses.misfit
            events = events[gain[events] > self._least_gain[events] / 4]
        return self._gain(fit, np.where(are_apart, _LENIENCY, 1))[0] > self._least_gain

    def _fit_far_pulses(self, events: Array) -> PulseFit:
        """Scan for the second pulse's time, and fit both until the trace is explained."""
        fit = self._new()
        fit.fit(events, self._usual.jitter_ns / self._period, roughly=True)
        for _ in range(_ROUNDS):
            fit.fit(events, 0.0)
            fit.update(events)
            events = events[fit.pulses.misfit[events] > _SETTLED * self._limit[events]]
        return fit

    def _gain(self, fit: PulseFit, leniency: Array | float = 1.0) -> tuple[Array, Array]:
        """The χ² by which two pulses beat one, or 0; and the ns between them."""
        apart = np.abs(fit.pulses.times[:, 1] - fit.pulses.times[:, 0]) * self._period
        gain = self._single.pulses.misfit - fit.pulses.misfit
        return gain / leniency * (
            (fit.energies > 0).all(axis=1) & (apart > _DISTINCT_NS * leniency)
        ), apart

    def _is_on_time(self, times: Array) -> Array:
        return np.abs(times - self._start) * self._period < self._usual.trigger_reach_ns

    def located(self) -> Located:
        """Every event's result, with the columns `pile_up_ns` and `pile_up_energy`."""
        misfit, open_ = self._single.pulses.misfit / self._limit, self._usable & ~self._is_saturated
        misfit[self._is_saturated] /= 1 if self._usual.piles_up else _SATURATED_SLACK
        far = self._fit_far_pulses(np.flatnonzero(open_ & (misfit > _WORTH_A_SCAN)))
        gain, apart = self._gain(far)
        has_two, is_single = gain > self._least_gain, self._usable & (misfit < _WORST_SINGLE)
        own = np.abs(far.pulses.times - self._start).argmin(axis=1)
        separated = has_two & (apart > _SEPARABLE_NS) & (far.pulses.misfit < self._limit)
        separated &= self._is_on_time(far.pulses.times).sum(axis=1) == 1
        if self._usual.piles_up:
            several = open_ & is_single & ~has_two & (self._traces.n_segments > 1)
            has_two |= self._has_near_pulses(np.flatnonzero(several))
        is_single &= ~has_two & (~self._is_cut | self._is_on_time(self._single.pulses.times[:, 0]))
        has_risen = self._single.pulses.times[:, 0] <= self._latest_start
        is_single &= self._is_cut | has_risen | (self._status != Status.EDGE_OUTSIDE)

        # Without a sign of a second pulse, an event that is not explained keeps its first result.
        refitted = is_single & ~self._is_kept
        lost = (has_two | (self._is_cut & (self._status == Status.GOOD))) & ~is_single & ~separated
        kept = np.flatnonzero(~(refitted | separated))
        unexplained = self._first.select(kept).with_status(Status.PILE_UP * lost[kept])
        unexplained.events["status"][lost[kept]] = Status.PILE_UP
        parts = [(kept, unexplained)]
        for mask, fit, pulse in ((refitted, self._single, 0 * own), (separated, far, own)):
            if len(rows := np.flatnonzero(mask)):
                parts.append((rows, fit.results(rows, pulse[rows])))
        events, hits = merged(parts)

        every, times = np.arange(len(own)), far.pulses.times
        cut_ns = (self._traces.outside[:, 0] - self._single.pulses.times[:, 0]) * self._period
        fitted_ns = (times[every, 1 - own] - times[every, own]) * self._period
        other_pulse = {
            "pile_up_ns": (fitted_ns, cut_ns),
            "pile_up_energy": (
                far.energies[every, 1 - own],
                self._traces.outside[:, 1] * self._unit,
            ),
        }
        for name, (of_fit, of_cut) in other_pulse.items():
            of_cut = np.where(self._usable, of_cut, np.nan)
            events[name][:] = np.where(gain > self._least_gain, of_fit, of_cut)
        return Located(events, hits)


def refit(
    locator: Locator, waveforms: Array, first: Located, usual: UsualEvent, conservative: bool
) -> Located:
    """Fit suspected events again: their `waveforms`, and the results of the `first` fit.

    If the traces end while a usual pulse may still rise, the rest of its rise would pass for a
    second pulse, so the first fit stands.
    """
    layout = locator.basis.layout
    if usual.shift_ns / layout.sample_period_ns + layout.first_sample > _latest_start(locator):
        return first
    return _Refit(locator, waveforms, first, usual, conservative).located()
