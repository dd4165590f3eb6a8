"""Resample the traces of a switched-capacitor array, whose cells differ in width, evenly."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from psatool.core.arrays import Array
from psatool.core.recording import blocks

_NEIGHBOURS = np.array([-3, -2, -1, 1, 2, 3])  # the samples from which one's slope is found
_REACH = 3
# The slopes are the best linear estimates for a pulse whose spectrum is a Gaussian with this σ, in
# radians a sample (one that rises in about three samples), and for white noise of this share of
# its variance. The noise stops two cells that nearly coincide from giving a wild slope.
_BANDWIDTH, _NOISE_SHARE = 0.7, 1e-3
_ROWS_AT_ONCE = 32  # whose intermediate arrays fit in the processor's cache


def _slope_weights(times: Array, cells: int) -> Array:
    """The weights (neighbours, cells) of the neighbours' differences from a cell's sample, that
    give the slope there. `times` are of several turns of the ring, in samples."""
    own = np.arange(cells, 2 * cells)[:, None]
    lags = times[own + _NEIGHBOURS] - times[own]

    def covariance(lag: Array) -> Array:
        return np.exp(-0.5 * (_BANDWIDTH * lag) ** 2)

    near = covariance(lags)
    among = covariance(lags[:, :, None] - lags[:, None]) - near[:, :, None] - near[:, None] + 1
    among += _NOISE_SHARE * (1 + np.eye(len(_NEIGHBOURS)))
    with_slope = _BANDWIDTH**2 * lags * near
    best, change = np.linalg.solve(among, np.stack([with_slope, lags], axis=2)).transpose(2, 0, 1)
    # A straight line must come out exactly.
    lack = (1 - (best * lags).sum(axis=1)) / (change * lags).sum(axis=1).clip(min=1e-12)
    return (best + lack[:, None] * change).T


def _turns(widths: Array) -> Array:
    """The time of each cell in three turns of the ring. A cell of negative width gets none."""
    return np.maximum.accumulate(np.r_[0, np.cumsum(np.tile(widths, 3))])


def _from_each_cell(values: Array) -> Array:
    """For each first cell, the values of all cells in turn: (..., cells) to (..., first, cells)."""
    twice = np.concatenate([values, values], axis=-1).astype(np.float32)
    return sliding_window_view(twice, values.shape[-1], axis=-1)


class CellResampler:
    """Resamples one channel, by cubic Hermite interpolation.

    `widths` are its cells', in units of the new period. `leading` are those of its board's first
    channel, whose first sample is at t = 0. Cell 0 is simultaneous in the two.
    """

    def __init__(self, widths: Array, leading: Array) -> None:
        cells, times, leading_times = len(widths), _turns(widths), _turns(leading)
        first = np.arange(cells)
        zero = np.where(first, cells, 0)  # where cell 0 comes, in a trace that starts at `first`
        starts = times[zero] - (leading_times[zero] - leading_times[first])
        # For each first cell, where each new sample lies among the recorded ones.
        places = np.interp(starts[:, None] + first, times, np.arange(len(times))) - first[:, None]
        self._places = places.clip(0, cells - 1).astype(np.float32)
        self._widths = _from_each_cell(np.diff(times)[cells : 2 * cells])
        self._weights = _from_each_cell(_slope_weights(times, cells))

    def __call__(self, traces: Array, first_cells: Array, out: Array) -> None:
        """Resample `traces`, (rows, cells) of uint16, into `out`. Beyond its ends, a trace goes on
        level. A clipped top stays exactly flat, and nothing exceeds it."""
        for rows in blocks(len(traces), _ROWS_AT_ONCE):
            out[rows] = self._resampled(traces[rows], first_cells[rows])

    def _resampled(self, traces: Array, first_cells: Array) -> Array:
        rows, cells = traces.shape
        padded = np.empty((rows, cells + 2 * _REACH), np.float32)
        padded[:, _REACH:-_REACH] = traces
        padded[:, :_REACH], padded[:, -_REACH:] = traces[:, :1], traces[:, -1:]
        values, slopes = padded[:, _REACH:-_REACH].copy(), np.zeros((rows, cells), np.float32)
        for start, weights in zip(_NEIGHBOURS + _REACH, self._weights, strict=True):
            slopes += weights[first_cells] * (padded[:, start : start + cells] - values)
        places = self._places[first_cells]
        whole = np.minimum(np.floor(places), cells - 2)
        share = places - whole
        left = whole.astype(np.intp) + cells * np.arange(rows)[:, None]
        before, after = values.take(left), values.take(right := left + 1)
        width, step = self._widths[first_cells].take(left), after - before
        early, late = width * slopes.take(left) - step, width * slopes.take(right) - step
        result = before + share * (step + (1 - share) * (early - share * (early + late)))
        for level, limit in ((traces.max(axis=1), np.minimum), (traces.min(axis=1), np.maximum)):
            is_level = traces == level[:, None]
            for row in np.flatnonzero((is_level[:, 1:] & is_level[:, :-1]).any(axis=1)):
                result[row, (before[row] == level[row]) & (step[row] == 0)] = level[row]
                limit(result[row], level[row], out=result[row])
        return np.rint(result, out=result).clip(0, np.iinfo(traces.dtype).max, out=result)
