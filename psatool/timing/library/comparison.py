"""Compare the events of a run with a prepared library: the best row, and whether it is a match."""

from functools import partial
from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.search.library import Candidates
from psatool.kernels.timing.interpolate import move_back
from psatool.timing.library.prepared import PreparedLibrary
from psatool.timing.library.scatter import measure_scatter, without_one_sided
from psatool.timing.library.templates import BinnedEvents

_OTHER_SIGN = 0.5  # of R²: an event is taken to be inverted only if that fits so much better
_GOOD_MATCH = 0.01  # of the event's power; with a smaller residual it is not tried inverted
_ON_ROWS = 0.7  # the margin over the next row, as a share of its distance: 1 on it, 1/2 anywhere
_MISMATCH = 0.04  # of the widest gap's square: the variance, on one axis, of events between rows
_LAG_CHI2 = 9.0  # must be gained, to leave the time that the unweighted fit found
_LARGEST_LEAD = 100.0
_SIGMAS = 5.0  # by which χ² must exceed its mean for an event to be unlike a template
_SCATTER_MARGIN = 2.0  # so much more is allowed for the part of χ² that is scatter, not Gaussian
# The share of an event's power that interpolation may leave; and that a cruder shift may.
_INEXACT_FIT, _INEXACT_OTHERS = 5e-5, 0.01
_GROSS = 0.2  # of the event's power; a larger residual is never the run's usual scatter
# The scatter of a run's own first events is measured if this share of them is unlike the library,
# or if they lie on its rows and yet have this χ² a bin.
_OFTEN, _SCATTERED = 0.02, 2.0
_BY_CHANCE = 0.25  # of those events' excess in χ²; if less lies to both sides, they share a shape
_ROUNDS = 3  # of measuring that scatter and choosing the templates again
_FEWEST_EVENTS = 20  # fewer tell nothing of the run


class Match(NamedTuple):
    """One row per event."""

    row: Array
    spread: Array  # the error of the shift, in samples, that the choice of row causes
    lead: Array
    is_unlike: Array


class _Fit(NamedTuple):
    """Events and their best templates."""

    events: BinnedEvents
    templates: Array
    deltas: Array
    residuals: Array
    chi2: Array  # for each bin
    margins: Array  # in mean square, over the next template
    is_gross: Array
    match: Match


class Comparison:
    """Compares events with `library`. They have a noise of this rms, and begin with the traces
    `first`, whose edges are at `centres`."""

    def __init__(
        self, library: PreparedLibrary, noise: float, first: Array, centres: Array
    ) -> None:
        self._library, self._noise = library, noise
        # The scatter that weights χ², and the part of it that does not make an event unlike a row.
        self._scatters = self._excused = library.scatters
        self._mismatch = 0.0  # the usual mean square by which an event differs from its row
        if len(first) < _FEWEST_EVENTS or not library.is_timed:
            return
        fit = self._fit(first, centres)
        # An event on a row is as far from the next row as its own row is; one between them, less.
        is_between = np.median(fit.margins / library.spacings.nearest[fit.templates]) < _ON_ROWS
        if is_between and not library.means:
            self._mismatch = _MISMATCH * float(np.median(library.spacings.widest))
        # Photon statistics, say, are neither in the baselines nor in a computed library.
        usual = np.flatnonzero(~fit.is_gross)
        if len(usual) >= _FEWEST_EVENTS and (
            self._are_unlike_by_chance(fit)
            or (np.median(fit.chi2[usual]) > _SCATTERED and not is_between)
        ):
            first, centres = first[usual], centres[usual]
            for _ in range(_ROUNDS):
                self._measure_scatter(self._fit(first, centres))

    @staticmethod
    def _are_unlike_by_chance(fit: _Fit) -> bool:
        """Whether many events are unlike their templates, and in no common way."""
        rows = fit.match.is_unlike & ~fit.is_gross
        if rows.mean() <= _OFTEN:
            return False
        residuals = fit.residuals[rows] * fit.events.snr[rows, None]
        excess, left = (np.mean(each**2) - 1 for each in (residuals, without_one_sided(residuals)))
        return bool(left > _BY_CHANCE * excess)

    def _measure_scatter(self, fit: _Fit) -> None:
        """Add how these events scatter about their templates, beyond what the library's rows do."""
        library, snr, rows = self._library, fit.events.snr, fit.templates[:, None]
        residuals = library.templates.chi2(fit.events, rows, fit.deltas, library.scatters)[1]
        fitted = library.templates.terms(fit.templates, 1).swapaxes(0, 1)
        for scatter in library.scatters:
            fitted = scatter.whiten(fitted, snr)
        self._scatters, self._excused = (
            [*library.scatters, measure_scatter(each, snr, fitted, library.offsets)]
            for each in (residuals, without_one_sided(residuals * snr[:, None]) / snr[:, None])
        )

    def __call__(self, traces: Array, centres: Array) -> Match:
        """Match float32 `traces` (events, channels, samples), whose edges are at `centres`."""
        return self._fit(traces, centres).match

    def _search(self, wide: Array) -> tuple[BinnedEvents, Candidates]:
        """Give the windows `wide` the library's sign and, if the method moves them, its time.
        Returns them whitened, and their candidates."""
        library = self._library
        search = partial(library.templates.candidates, mismatch=self._mismatch)
        events = library.whitened(wide, self._noise)
        found = search(events)
        poor = np.flatnonzero(found.scores[:, 0] > _GOOD_MATCH)
        other = search(BinnedEvents(-events.bins[poor], events.snr[poor]))
        is_better = other.scores[:, 0] < _OTHER_SIGN * found.scores[poor, 0]
        for values in (wide, events.bins):
            values[poor[is_better]] *= -1
        for column, values in zip(found, other, strict=True):
            column[poor[is_better]] = values[is_better]

        if library.trials:
            every = (np.full(len(wide), trial) for trial in library.trials)
            moved = (library.whitened(move_back(wide, shifts), self._noise) for shifts in every)
            scores = [search(each).scores[:, 0] for each in moved]
            shifts = np.take(library.trials, np.argmin(scores, axis=0))
        elif library.method.name == "fit":
            shifts = -found.deltas[:, 0]
        else:
            return events, found
        wide = move_back(wide, shifts)  # expand about the shift that was found
        events = library.whitened(wide, self._noise)
        lags = self._weighted_lags(wide, events.snr, found.rows[:, 0])
        for lag in np.unique(lags[lags != 0]).tolist():
            events.bins[lags == lag] = library.whitened(wide[lags == lag], self._noise, lag).bins
        found = search(events)
        # The index knows no weights, and would undo such a lag.
        found.deltas[lags != 0] -= found.deltas[lags != 0, :1]
        return events, found

    def _weighted_lags(self, wide: Array, snr: Array, templates: Array) -> Array:
        """The whole samples by which each window is late on its template, given the scatter.

        Unweighted, a faint pulse may be aligned on a chance cluster of its photons, so that its
        first photons seem to come before it began.
        """
        library, lags = self._library, self._library.lags
        if not self._scatters:
            return np.zeros(len(wide), int)
        trials = np.stack([library.whitened(wide, self._noise, int(k)).bins for k in lags], axis=1)
        chi2 = library.templates.chi2_of_trials(
            BinnedEvents(trials, snr), templates, self._scatters, (lags[1] - lags[0]) / 2
        )
        return lags[np.argmin(chi2 + _LAG_CHI2 * (lags != 0), axis=1)]

    def _fit(self, traces: Array, centres: Array) -> _Fit:
        library, every = self._library, np.arange(len(traces))
        events, found = self._search(library.cut(traces, centres))
        chi2, residuals = library.templates.chi2(events, found.rows, found.deltas, self._scatters)
        best, classes = chi2.argmin(axis=1), library.templates.rows.classes[found.rows]
        templates, least = found.rows[every, best], chi2[every, best]
        behind = np.where(classes != classes[every, best, None], chi2, np.inf).min(axis=1) - least
        row, spread = templates, found.spreads[every, best]
        if library.means:
            nearest = library.rows.candidates(events, templates)
            row, spread = nearest.rows[:, 0], nearest.spreads[:, 0]
        deltas = found.deltas[every, best, None]
        if self._excused is not self._scatters:
            residuals = library.templates.chi2(events, templates[:, None], deltas, self._excused)[1]

        # Bins beyond the trace's ends hold no samples of their own.
        is_inside = library.bins_inside(centres, traces.shape[2])
        residuals.reshape(events.bins.shape)[:] *= is_inside[:, None]
        bins, power = is_inside.sum(axis=1).clip(min=1) * traces.shape[1], events.snr**2
        inside = np.einsum("nt,nt->n", residuals, residuals) * power / bins
        # An event may be noisier than the run; a wrong shape, unlike noise, is smooth.
        differences = np.diff(residuals)
        noise = np.maximum(np.einsum("nt,nt->n", differences, differences) * power / bins / 2, 1)
        limit = noise * (1 + _SIGMAS * np.sqrt(2 / bins))
        for scatter in self._excused:
            limit *= 1 + _SCATTER_MARGIN * scatter.share(events.snr)
        unweighted = found.scores[every, best] if self._excused else inside / power
        inexact = _INEXACT_FIT if library.method.name == "fit" else _INEXACT_OTHERS
        is_between = unweighted - 1 / power < library.spacings.widest[templates].clip(min=inexact)
        is_gross = ~(inside - 2 * noise < _GROSS * power)
        is_unlike = is_gross | ((inside > limit) & ~is_between)
        lead = np.minimum(behind / np.maximum(least / residuals.shape[1], 1), _LARGEST_LEAD)
        margins = (np.sort(chi2)[:, 1] - least) / power / residuals.shape[1]
        match = Match(row, spread, lead, is_unlike)
        return _Fit(events, templates, deltas, residuals, inside, margins, is_gross, match)
