"""Fit again the events that one pulse does not explain: pile-up, and a saturated channel.

docs/pile-up.md describes the steps. The limits were set on `simulate --rate-khz`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from psatool.basis.model import Layout
from psatool.core.arrays import Array, Table
from psatool.core.status import Status
from psatool.decomposition.locator import Located, Locator, merged, no_results, selected
from psatool.decomposition.two_pulses import PulseFit
from psatool.kernels.pile_up.signals import whole_signals
from psatool.kernels.pile_up.state import WholeTraces
from psatool.kernels.preprocess.traces import as_traces

_REFITTED = np.isin(  # by status: whether a second pulse, or clipping, may have caused it
    np.arange(256),
    [
        Status.SATURATED,
        Status.EDGE_OUTSIDE,
        Status.TOO_MANY_SEGMENTS,
        Status.PILE_UP,
        Status.POOR_FIT,
    ],
)
_FEWEST_EVENTS = 5  # good ones, that show where the pulses usually are
_FITTED_SAMPLES = 1300  # that a typical event's χ² is summed over
_SUSPECT = (
    2.0  # a χ² is high if it exceeds the median by so many times the lower quartile's distance
)
# A fit explains a trace if its χ² is within so many σ of the noise's, plus a share of the squared
# charge for the basis's error: this one, and so many times the run's median share.
_NOISE_SIGMAS, _BASIS_ERROR, _RUN_ERROR = 4.5, 0.009, 4.0
_WORTH_A_SCAN, _WORST_SINGLE = 0.3, 3.0  # times that limit, for the misfit of one pulse
_SATURATED_SLACK = 10.0  # on the latter, for a saturated event in a run with little pile-up
_LEAST_GAIN = 40.0  # in χ², that two pulses must have over one
_ROUNDS, _NEAR_ROUNDS = 3, 2  # of full fits
_SETTLED = 0.3  # times the limit: no further round is needed
# Pulses that are nearer than the first are one. Up to the second, their hits cannot be told apart.
_DISTINCT_NS, _SEPARABLE_NS = 15.0, 80.0
_LENIENCY = 0.5  # on the least gain and the least time, for segments that lie apart
_TRIGGER_SIGMAS, _TRIGGER_NS = 3.0, 25.0  # added: how far from the usual time an own pulse may be
_NEIGHBOUR = 0.02  # of the strongest image charge's power, that an adjacent segment has


class UsualEvent(NamedTuple):
    """What a run's events without pile-up are like."""

    shift_ns: float
    jitter_ns: float
    noise: float  # the rms of a sample as the fit sees it, in counts
    error: float  # the median squared residual beyond the noise, for a unit charge
    high_chi2: float  # above which an event is suspected, if the run piles up
    piles_up: bool = False


def usual_event(events: Table, energy_unit: float) -> UsualEvent | None:
    """Measure it on fitted `events`, with their column `noise`. None if too few are good."""
    good = np.flatnonzero(events["status"] == Status.GOOD)
    if len(good) < _FEWEST_EVENTS:
        return None
    shifts, chi2, noise = (events[name][good] for name in ("shift_ns", "chi2", "noise"))
    low, shift, high = np.quantile(shifts, [0.25, 0.5, 0.75]).tolist()
    quartile, median = np.quantile(chi2, [0.25, 0.5]).tolist()
    scale, relative = max(quartile, 1), noise * energy_unit / events["total_energy"][good]
    error = max(float(np.median((chi2 - scale) * relative**2)) * _FITTED_SAMPLES, 0)
    high_chi2 = max(median + _SUSPECT * (median - quartile), 1)
    rms = float(np.median(noise)) * scale**0.5
    return UsualEvent(shift, (high - low) / 1.35, rms, error, high_chi2)


def adjacent_segments(layout: Layout) -> Array:
    """Whether a hit in one segment gives a clear image charge in another: (segments, segments)."""
    power = layout.image_power
    return (power > _NEIGHBOUR * power.max(axis=1, keepdims=True)) | np.eye(len(power), dtype=bool)


def suspects(located: Located, usual: UsualEvent, layout: Layout) -> Array:
    """The rows of the events that are worth a second fit."""
    (events, hits), suspected = located, _REFITTED[located.events["status"]]
    if usual.piles_up:
        # Segments that lie apart are more often two photons' than one's.
        firsts = (np.cumsum(events["n_hits"]) - events["n_hits"])[hits["event"]]
        are_adjacent = adjacent_segments(layout)[hits["segment"][firsts], hits["segment"]]
        suspected[hits["event"][~are_adjacent]] = True
        suspected |= (events["chi2"] > usual.high_chi2) | events["second_edge"]
    return np.flatnonzero(suspected)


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
        noise = np.median(np.abs(response.noise / response.gain)) or usual.noise
        traces, self._unit = as_traces(locator.resample(waveforms)), locator.energy_unit
        self._is_saturated = self._status == Status.SATURATED
        self._traces: WholeTraces = whole_signals(
            traces, self._is_saturated, locator.detector, self._start, float(noise)
        )
        self._is_cut = np.isfinite(self._traces.outside[:, 0])
        self._usable = self._traces.n_segments > 0
        self._new = partial(PulseFit, locator, self._traces, self._start, usual.noise, conservative)
        self._single = self._fit_one_pulse()
        samples = (self._traces.stop - self._traces.first[:, None]).clip(min=0).sum(axis=1)
        charge = self._single.pulses.charges.sum(axis=(1, 2)) / usual.noise
        error = _BASIS_ERROR + _RUN_ERROR * usual.error
        self._limit = _NOISE_SIGMAS * np.sqrt(2 * samples) + error * charge**2 + 1

    def _fit_one_pulse(self) -> PulseFit:
        """One pulse: the first fit's, where that used no sample that must be left out."""
        single, fitted = self._new(), self._status == Status.GOOD
        times = self._first.events["shift_ns"] / self._period + self._layout.first_sample
        fitted &= (self._traces.first == 0) & (times + self._layout.window <= self._traces.last)
        self._is_kept = fitted = fitted | ((self._status == Status.GOOD) & ~self._is_cut)
        rows = np.flatnonzero(fitted & self._usable)
        single.start_from(rows, times[rows], selected(self._first, rows).hits)
        others = np.flatnonzero(~fitted & self._usable)
        for roughly in (True, True, False):  # each round fills the clipped samples in better
            single.fit(np.flatnonzero(self._is_saturated & self._usable), roughly=roughly)
        single.fit(others)
        single.update(np.flatnonzero(self._usable))
        return single

    def _has_near_pulses(self, events: Array) -> Array:
        """Give a time of their own to the segments far from the largest, or else to the second.
        Returns a mask of all the events: whether that fits much better."""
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
            events = events[gain[events] > _LEAST_GAIN / 4]
        return self._gain(fit, np.where(are_apart, _LENIENCY, 1))[0] > _LEAST_GAIN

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
        reach_ns = _TRIGGER_SIGMAS * self._usual.jitter_ns + _TRIGGER_NS
        return np.abs(times - self._start) * self._period < reach_ns

    def located(self) -> Located:
        """Every event's result, with the columns `pile_up_ns` and `pile_up_energy`."""
        misfit, open_ = self._single.pulses.misfit / self._limit, self._usable & ~self._is_saturated
        misfit[self._is_saturated] /= 1 if self._usual.piles_up else _SATURATED_SLACK
        far = self._fit_far_pulses(np.flatnonzero(open_ & (misfit > _WORTH_A_SCAN)))
        gain, apart = self._gain(far)
        has_two, is_single = gain > _LEAST_GAIN, self._usable & (misfit < _WORST_SINGLE)
        own = np.abs(far.pulses.times - self._start).argmin(axis=1)
        separated = has_two & (apart > _SEPARABLE_NS) & (far.pulses.misfit < self._limit)
        separated &= self._is_on_time(far.pulses.times).sum(axis=1) == 1
        if self._usual.piles_up:
            several = open_ & is_single & ~has_two & (self._traces.n_segments > 1)
            has_two |= self._has_near_pulses(np.flatnonzero(several))
        is_single &= ~has_two & (~self._is_cut | self._is_on_time(self._single.pulses.times[:, 0]))
        is_single &= self._is_cut | (self._status != Status.POOR_FIT)

        # An event that stays unexplained keeps its first result, unless that was marked good.
        is_good = self._status == Status.GOOD
        refitted, lost = is_single & ~self._is_kept, (is_good | has_two) & ~is_single & ~separated
        lost &= self._usable | self._is_cut
        rows = [
            np.flatnonzero(mask)
            for mask in (refitted, separated, lost, ~(refitted | separated | lost))
        ]
        parts = [
            (rows[3], selected(self._first, rows[3])),
            (rows[2], no_results(len(rows[2]), Status.PILE_UP)),
        ]
        parts[1][1].events["total_energy"] = self._first.events["total_energy"][rows[2]]
        for chosen, fit, pulse in ((rows[0], self._single, 0 * own), (rows[1], far, own)):
            parts += [(chosen, fit.results(chosen, pulse[chosen]))] if len(chosen) else []
        events, hits = merged(parts[::-1])

        every, times = np.arange(len(own)), far.pulses.times
        cut_ns = (self._traces.outside[:, 0] - self._single.pulses.times[:, 0]) * self._period
        fitted_ns = (times[every, 1 - own] - times[every, own]) * self._period
        for name, of_fit, of_cut in (
            ("pile_up_ns", fitted_ns, cut_ns),
            (
                "pile_up_energy",
                far.energies[every, 1 - own],
                self._traces.outside[:, 1] * self._unit,
            ),
        ):
            events[name][:] = np.where(
                gain > _LEAST_GAIN, of_fit, np.where(self._usable, of_cut, np.nan)
            )
        return Located(events, hits)


def refit(
    locator: Locator, waveforms: Array, first: Located, usual: UsualEvent, conservative: bool
) -> Located:
    """Fit suspected events again: their `waveforms`, and the results of the `first` fit."""
    return _Refit(locator, waveforms, first, usual, conservative).located()
