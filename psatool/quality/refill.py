"""Fill in unrecorded samples from the fit and fit again: the EM algorithm for censored data."""

import numpy as np

from psatool.basis.model import Basis
from psatool.basis.synthesis import synthesise
from psatool.core.arrays import Array, positions
from psatool.decomposition.locator import Locator
from psatool.electronics.readout import basis_for
from psatool.quality.clipping import Censored, Clipped

_ROUNDS = 4  # fits of each event
_WORST_CHI2 = 2.5  # times the median: the filling has not found the event's hits
_MOST_FILLED = 0.35  # of the image charges' power; the fit agrees with whatever it has filled in
_FEWEST_CHANNELS = 3  # recorded: the core, the hit segment and one image charge
_BASELINE_SAMPLES = 6  # at the start of a trace, for the first guess
_SHORT_CLIP = 4  # samples; a channel that is clipped for fewer takes less than the whole lack


def _predict(plain: Basis, locator: Locator, traces: Array) -> tuple[Array, Array]:
    """Return the traces that the fit expects (the given ones where it fails), and its χ²."""
    prepared, pulses = locator.preprocess(traces)
    (events, hits), layout = locator.search(prepared, pulses), plain.layout
    good, predicted = np.flatnonzero(events["n_hits"] > 0), traces.copy()
    if not len(good):
        return predicted, events["chi2"]
    counts = (hits["energy"] / locator.energy_unit).astype(np.float32)
    firsts = (np.cumsum(events["n_hits"]) - events["n_hits"])[good]
    signals = synthesise(plain, hits["segment"], positions(hits)) * counts[:, None, None]
    signals = np.add.reduceat(signals, firsts)

    times_ns = np.arange(traces.shape[2]) * locator.recording.sample_period_ns
    times = (times_ns - events["shift_ns"][good, None]) / layout.sample_period_ns
    times = times - layout.first_sample
    lags = times.clip(0, layout.window - 1)[:, None] - np.arange(layout.window)[:, None]
    signals = signals @ (1 - np.abs(lags)).clip(min=0).astype(np.float32)
    is_core = np.arange(plain.channels) == layout.core
    signs = np.sign(pulses.scale[good])[:, is_core.astype(int)] * locator.readout.response.gain
    baselines = np.broadcast_to(pulses.baseline, traces.shape[:2])[good]
    predicted[good] = signals * signs[:, :, None] + baselines[:, :, None]
    return predicted, events["chi2"]


def _by_sum_rule(locator: Locator, traces: Array, missing: Array) -> Array:
    """Make a first guess: clipped channels share what the segments lack of the core's signal."""
    core, gain = locator.detector.core, locator.detector.gain
    signs = np.where(np.arange(len(gain)) == core, -1, locator.readout.polarity) * gain
    baselines = traces[:, :, :_BASELINE_SAMPLES].mean(axis=2, keepdims=True)
    moved = traces - baselines * (not locator.detector.zero_baseline)
    lack = -np.einsum("nct,c->nt", moved, signs.astype(np.float32))
    shares = missing * missing.sum(axis=2, keepdims=True, dtype=np.float32) ** 2
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), _SHORT_CLIP**2)
    return (
        traces + shares * lack[:, None] * (np.sign(signs) * locator.readout.response.gain)[:, None]
    )


def refilled(
    basis: Basis,
    locator: Locator,
    traces: Array,
    stored: Array,
    censored: list[Censored],
) -> tuple[Array, Array]:
    """Return the filled traces, and a mask of the events that are unreliable even so.

    `stored` are the same (events, channels, samples) before any correction.
    """
    response = locator.readout.response
    silent = response._replace(noise=0 * response.noise, dead=np.zeros_like(response.dead))
    plain = basis_for(
        basis, locator.recording, locator.readout._replace(response=silent, baseline_samples=np.inf)
    )
    traces, stored = traces.astype(np.float32), stored.astype(np.float32)
    missing = [correction.missing(stored) & ~response.dead[:, None] for correction in censored]
    pairs, predicted = list(zip(censored, missing, strict=True)), traces
    clipped = [mask for correction, mask in pairs if isinstance(correction, Clipped)]
    if clipped and locator.detector.core >= 0:
        predicted = _by_sum_rule(locator, traces, np.any(clipped, axis=0))
    for turn in range(_ROUNDS + 1):
        filled = traces
        for correction, mask in pairs:
            filled = correction.fill(filled, mask, predicted).astype(np.float32)
        if turn < _ROUNDS:
            predicted, chi2 = _predict(plain, locator, filled)
    gone = np.any([mask & (not correction.restores) for correction, mask in pairs], axis=0)
    powers = np.sort(filled.var(axis=2), axis=1)
    image_power = powers[:, :-2].sum(axis=1)  # all but the core and the hit segment
    filled_power = (((filled - traces) * gone) ** 2).mean(axis=2).sum(axis=1)
    unreliable = filled_power > _MOST_FILLED * image_power
    unreliable |= chi2 > _WORST_CHI2 * np.median(np.nan_to_num(chi2).clip(min=1))
    unreliable |= (~gone.all(axis=2)).sum(axis=1) < _FEWEST_CHANNELS
    return filled, unreliable & gone.any(axis=(1, 2))
