"""The time differences between the channels of `correct`'s output, and their resolution."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from psatool.core.arrays import Array, value_counts
from psatool.core.recording import blocks
from psatool.evaluate.time_peak import (
    FEWEST_EVENTS,
    FWHM_PER_SIGMA,
    SIDEBAND,
    TimePeak,
    fit_time_peak,
    predicted_fwhm,
)
from psatool.io.hdf5.corrected import Channel, CorrectedFile

MOST_CHANNELS = 8  # for which every pair is measured: 28 pairs
_SPECTRUM_BINS = 12, 100  # the fewest and the most in a peak's spectrum
_BLOCK_ROWS = 1 << 16


class Coincidence(NamedTuple):
    """The time of the second of two channels less that of the first."""

    channels: tuple[int | None, int | None]
    events: int  # that are good in both
    peak: TimePeak | None
    predicted_fwhm_ns: float | None  # from shift_sigma_ns
    spectrum: tuple[Array, Array]  # counts, and the bins' edges in ns

    def figures(self) -> dict[str, Any]:
        keys = "centre_ns", "centre_error_ns", "fwhm_ns", "fwhm_error_ns"
        too_few = self.events < FEWEST_EVENTS
        reason = "too few events" if too_few else "no peak above the accidentals"
        return {
            "channels": list(self.channels),
            "events": self.events,
            "in_peak": round(self.peak.events) if self.peak else None,
            **{key: self.peak[k] if self.peak else None for k, key in enumerate(keys)},
            "predicted_fwhm_ns": self.predicted_fwhm_ns,
            "undetermined": None if self.peak else reason,
        }


class _SharedRows:
    """Channels that were recorded together: a coincidence is a row that is good in both."""

    window_ns = np.inf

    def __init__(self, run: CorrectedFile) -> None:
        self._run = run

    def counts(self) -> dict[tuple[int, int], int]:
        """The number of coincidences of each pair of places in `run.channels`."""
        shifts = self._run.shift_ns
        counts = np.zeros((shifts.shape[1],) * 2)
        for rows in blocks(len(shifts), _BLOCK_ROWS):
            is_good = np.isfinite(shifts[rows]).astype(np.float32)
            counts += is_good.T @ is_good
        return {pair: int(counts[pair]) for pair in combinations(range(len(counts)), 2)}

    def differences(self, first: Channel, second: Channel) -> tuple[Array, Array]:
        """Each coincidence's time difference and its predicted σ, in ns."""
        shifts, sigmas = self._run.shift_ns, self._run.shift_sigma_ns
        differences = second.of(shifts) - first.of(shifts)
        is_good = np.isfinite(differences)
        return differences[is_good], np.hypot(first.of(sigmas), second.of(sigmas))[is_good]


class _SeparateRecords:
    """Channels that triggered separately: a coincidence is two good records, each the other's
    nearest in its channel, that are no more than a trace's length apart."""

    def __init__(self, run: CorrectedFile) -> None:
        assert run.timestamp is not None and run.tick_ns
        self.window_ns = run.samples * run.sample_period_ns
        self._sigmas, shifts = run.shift_sigma_ns[:, 0], run.shift_ns[:, 0]
        rows = np.flatnonzero(np.isfinite(shifts) & np.isfinite(run.timestamp))
        rows = rows[np.argsort(run.timestamp[rows], kind="stable")]
        # A float cannot hold a long run's picoseconds. So the gaps between records are taken from
        # the integers, and those too long for a coincidence are shortened.
        longest_ns = 2 * (self.window_ns + np.abs(shifts[rows]).max(initial=0))
        gaps_ns = np.diff(run.timestamp[rows], prepend=run.timestamp[rows[:1]]) * float(run.tick_ns)
        self._times = np.full(len(shifts), np.nan)
        self._times[rows] = np.cumsum(np.minimum(gaps_ns, longest_ns)) + shifts[rows]
        self._records, places = {}, np.full(len(shifts), -1)
        for place, channel in enumerate(run.channels):
            records = self._timed_records(np.asarray(channel.rows), run.timestamp)
            self._records[channel.number], places[records] = records, place
        self._in_order = rows[places[rows] >= 0]
        self._places, self._channels = places, len(run.channels)

    def _timed_records(self, rows: Array, timestamp: Array) -> Array:
        """Sort one channel's good records by time. Those that share a timestamp are left out, since
        a clock that stands still would put them in coincidence with anything."""
        rows = rows[np.isfinite(self._times[rows])]
        rows = rows[np.argsort(timestamp[rows], kind="stable")]
        is_new = np.r_[True, np.diff(timestamp[rows]) != 0, True][: len(rows) + 1]
        rows = rows[is_new[:-1] & is_new[1:]]
        return rows[np.argsort(self._times[rows], kind="stable")]

    def counts(self) -> dict[tuple[int, int], int]:
        """How often a record of one channel is followed closely by one of another."""
        places, times = self._places[self._in_order], self._times[self._in_order]
        is_pair = (np.diff(places) != 0) & (np.abs(np.diff(times)) <= self.window_ns)
        low, high = np.sort([places[:-1][is_pair], places[1:][is_pair]], axis=0)
        counts = value_counts(low * self._channels + high)
        return {divmod(code, self._channels): count for code, count in counts.items()}

    def differences(self, first: Channel, second: Channel) -> tuple[Array, Array]:
        """Each coincidence's time difference and its predicted σ, in ns."""
        starts, stops = self._records[first.number], self._records[second.number]
        if not (starts.size and stops.size):
            return np.zeros(0), np.zeros(0)
        start_ns, stop_ns = self._times[starts], self._times[stops]
        partners = _nearest(stop_ns, start_ns)
        differences = stop_ns[partners] - start_ns
        is_mutual = _nearest(start_ns, stop_ns)[partners] == np.arange(len(starts))
        is_pair = is_mutual & (np.abs(differences) <= self.window_ns)
        sigmas = np.hypot(self._sigmas[starts], self._sigmas[stops[partners]])
        return differences[is_pair], sigmas[is_pair]


def _nearest(ordered: Array, times: Array) -> Array:
    """The index of the sorted value that is nearest to each of `times`."""
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, times)


def _best_partners(counts: dict[tuple[int, int], int]) -> list[tuple[int, int]]:
    """Pair each channel with the one that it is most often in coincidence with."""
    best: dict[int, tuple[int, int]] = {}
    for pair in sorted(counts, key=lambda pair: -counts[pair]):
        for place in pair:
            best.setdefault(place, pair)
    return sorted(set(best.values()))


def _spectrum(differences: Array, peak: TimePeak | None) -> tuple[Array, Array]:
    """A histogram of the peak and its nearer sidebands, or without a peak, of everything."""
    bins = int(np.clip(4 * np.cbrt(peak.events if peak else len(differences)), *_SPECTRUM_BINS))
    if not (peak and peak.fwhm):
        return np.histogram(differences.astype(float), bins)
    reach = np.mean(SIDEBAND) * peak.fwhm / FWHM_PER_SIGMA
    return np.histogram(differences.astype(float), 2 * bins, peak.centre + reach * np.r_[-1, 1])


def why_no_coincidences(run: CorrectedFile) -> str:
    """Explain why `coincidences` found none in this run."""
    if len(run.channels) == 1:
        if len(run.trace_channels) > 1:
            return "the channels share one shift; run correct with --per-channel"
        return "there is only one channel"
    if not run.has_separate_records:
        return "no event is good in two channels"
    if run.timestamp is None:
        return "the channels' records have no timestamp"
    if not run.tick_ns:
        return "the attribute units of /events/timestamp is not a time, such as ps or ns"
    return "no two channels have good records, with distinct timestamps, within a trace's length"


def coincidences(run: CorrectedFile) -> Iterator[Coincidence]:
    """Measure every pair of channels that has coincidences. Of more than MOST_CHANNELS channels,
    each is measured only against the one that it is most often in coincidence with."""
    if len(run.channels) == 1 or (run.has_separate_records and not run.tick_ns):
        return
    timing = _SeparateRecords(run) if run.has_separate_records else _SharedRows(run)
    if len(run.channels) <= MOST_CHANNELS:
        pairs = list(combinations(range(len(run.channels)), 2))
    else:
        pairs = _best_partners(timing.counts())
    for first, second in ([run.channels[place] for place in pair] for pair in pairs):
        differences, sigmas = timing.differences(first, second)
        if not differences.size:
            continue
        peak = fit_time_peak(differences)
        # Accidentals alone fill the window, and would pass for a peak about as wide as it is.
        if peak and 2 * peak.fwhm > timing.window_ns:
            peak = None
        if peak:
            reach = SIDEBAND[0] * peak.fwhm / FWHM_PER_SIGMA
            sigmas = sigmas[np.abs(differences - peak.centre) <= reach]
        numbers, spectrum = (first.number, second.number), _spectrum(differences, peak)
        yield Coincidence(numbers, len(differences), peak, predicted_fwhm(sigmas), spectrum)
