"""Fill censored samples in from the fit, and judge where that has worked."""

import numpy as np

from psatool.basis.model import Basis
from psatool.basis.synthesis import synthesise
from psatool.core.arrays import Array
from psatool.decomposition.locator import Locator
from psatool.electronics.readout import basis_for
from psatool.watch.censored import Censored, Clipped

_ROUNDS = 4
_WORST_CHI2, _MOST_FILLED, _FEWEST_CHANNELS = 2.5, 0.35, 3


def _predict(plain: Basis, locator: Locator, traces: Array) -> tuple[Array, Array]:
    """The traces that the fit expects, or else those given; and its χ²."""
    prepared, pulses = locator.preprocess(traces)
    (events, hits), layout = locator.search(prepared, pulses), plain.layout
    good, predicted = np.flatnonzero(events["n_hits"] > 0), traces.copy()
    if not len(good):
        return predicted, events["chi2"]
    places = np.column_stack([hits[f"{axis}_mm"] for axis in "xyz"])
    counts = (hits["energy"] / locator.energy_unit).astype(np.float32)
    firsts = (np.cumsum(events["n_hits"]) - events["n_hits"])[good]
    signals = np.add.reduceat(
        synthesise(plain, hits["segment"], places) * counts[:, None, None], firsts
    )

    times_ns = np.arange(traces.shape[2]) * locator.recording.sample_period_ns
    times = (
        times_ns - events["shift_ns"][good, None]
    ) / layout.sample_period_ns - layout.first_sample
    lags = times.clip(0, layout.window - 1)[:, None] - np.arange(layout.window)[:, None]
    signals = signals @ (1 - np.abs(lags)).clip(min=0).astype(np.float32)
    is_core = np.arange(plain.channels) == layout.core
    signs = np.sign(pulses.scale[good])[:, is_core.astype(int)] * locator.readout.response.gain
    baselines = np.broadcast_to(pulses.baseline, traces.shape[:2])[good]
    predicted[good] = signals * signs[:, :, None] + baselines[:, :, None]
    return predicted, events["chi2"]


def _by_sum_rule(locator: Locator, traces: Array, missing: Array) -> Array:
    """A first guess: the clipped channels share what the segments lack of the core's signal."""
    core, gain = locator.detector.core, locator.detector.gain
    signs = np.where(np.arange(len(gain)) == core, -1, locator.readout.polarity) * gain
    moved = traces - traces[:, :, :6].mean(axis=2, keepdims=True) * (
        not locator.detector.zero_baseline
    )
    lack = -np.einsum("nct,c->nt", moved, signs.astype(np.float32))
    shares = missing * missing.sum(axis=2, keepdims=True, dtype=np.float32) ** 2
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 16)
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
    """The traces, and which events are doubtful even so. `stored` are as the file has them."""
    response = locator.readout.response
    silent = response._replace(noise=0 * response.noise, dead=np.zeros_like(response.dead))
    plain = basis_for(
        basis, locator.recording, locator.readout._replace(response=silent, baseline_samples=np.inf)
    )
    missing = [mend.missing(stored) & ~response.dead[:, None] for mend in censored]
    predicted = traces
    if locator.detector.core >= 0:
        clipped = [
            own for mend, own in zip(censored, missing, strict=True) if isinstance(mend, Clipped)
        ]
        predicted = _by_sum_rule(locator, traces, np.any(clipped, axis=0)) if clipped else traces
    for turn in range(_ROUNDS + 1):
        filled = traces
        for mend, own in zip(censored, missing, strict=True):
            filled = mend.fill(filled, own, predicted).astype(np.float32)
        if turn < _ROUNDS:
            predicted, chi2 = _predict(plain, locator, filled)
    gone = np.any([own & (not m.undoes) for m, own in zip(censored, missing, strict=True)], axis=0)
    # The fit agrees with whatever it has filled in, so that must not be most of what it rests on.
    transients = np.sort(filled.var(axis=2), axis=1)[:, :-2].sum(axis=1)
    doubtful = (((filled - traces) * gone) ** 2).mean(axis=2).sum(
        axis=1
    ) > _MOST_FILLED * transients
    doubtful |= chi2 > _WORST_CHI2 * np.median(np.nan_to_num(chi2).clip(min=1))
    doubtful |= (~gone.all(axis=2)).sum(axis=1) < _FEWEST_CHANNELS
    return filled, doubtful & gone.any(axis=(1, 2))
