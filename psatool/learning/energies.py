"""Learn a crystal's energy scale, crosstalk and trapping from a source's lines.

Two kinds of equation are solved together, and both are linear. In a line's events the core must
give the line's energy. In every event the hit segments must add up to the core.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its slow submodules load on first use

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.chain import EnergyScale, Readout
from psatool.core.located import Located, joined
from psatool.core.options import Options
from psatool.core.recording import Recording, blocks
from psatool.kernels.events.energies import SMALLEST_SEGMENT_KEV, measured_shares
from psatool.learning.energy_terms import Effect, effects_for
from psatool.learning.lines import SourceLines, find_lines
from psatool.learning.predictors import segment_middles
from psatool.postprocess.energy import (
    DigitiserEnergies,
    EnergyConversion,
    MeasuredEnergies,
    agree,
    hit_shares,
    ideal_scale,
    measure_energies,
)
from psatool.postprocess.spectrum import Peak, Spectrum
from psatool.quality.monitor import Monitor
from psatool.quality.state import CrystalEvents, CrystalState
from psatool.simulation.description import Crystal

_LINE_RANGE = 2.5  # rough FWHM on each side of a line, within which events are fitted
_ROUNDS, _OUTLIER_SIGMAS = 8, 3.0  # of reweighting, which gives an event this far off no say
_EVIDENCE = 6.0  # the log of the odds that an effect needs in order to be kept
_GAIN_WIDTH, _OFFSET_WIDTH_KEV = 0.02, 3.0  # the priors' σ about the first estimates
_OFFSET_SPAN = 2.0  # of the highest line over the lowest; closer lines cannot give an offset
_FEWEST_IN_SEGMENT = 3  # events, for a first estimate of its gain
_FOLDS = 4  # each is corrected by a fit to the others, for the widths that are printed


class SourceEvents(NamedTuple):
    """Some events of a source run, with the channels in the basis's order."""

    source: str
    waveforms: Array
    readings: DigitiserEnergies


class LineWidths(NamedTuple):
    """One line, as the digitiser or the traces give it and after the correction."""

    kev: float
    of_core: tuple[Peak | None, Peak | None]
    of_segments: tuple[Peak | None, Peak | None]


class FittedEnergies(NamedTuple):
    scale: EnergyScale
    amounts: dict[str, Array]  # of the effects that were kept; see `effects_for`
    knows_trapping: bool  # whether it could be fitted at all
    widths: list[LineWidths]  # on events that were not fitted


def _located(
    waveforms: Array, basis: Basis, recording: Recording, readout: Readout | None
) -> Located:
    """Locate events as `locate` will, but with the traces' energies in their own unit."""
    monitor = Monitor(CrystalState.given(basis, recording, Options(), readout))
    events = CrystalEvents(np.arange(len(waveforms)), waveforms)
    chunks = (events[rows] for rows in blocks(len(events), recording.chunk_rows()))
    return joined([result.located for chunk in chunks for result in monitor.process(chunk)])


def _first_gains(located: Located, segments: Array, kev: Array) -> Array:
    """Estimate each segment's gain from the events that hit it alone. NaN if it gives nothing."""
    hits, alone = located.hits, np.zeros(segments.shape, bool)
    alone[hits["event"], hits["segment"]] = True
    alone &= (alone.sum(axis=1) == 1)[:, None] & np.isfinite(segments)
    gains = np.full(segments.shape[1], np.nan)
    for k in np.flatnonzero(alone.sum(axis=0) >= _FEWEST_IN_SEGMENT):
        gains[k] = np.median((segments[:, k] / kev)[alone[:, k]])
    works = gains > 0
    return np.where(works, gains, np.median(gains[works]) if works.any() else np.nan)


class _Equations:
    """The linear equations from which the energy corrections are fitted.

    Each event gives two: the core's energy equals that of the source's line, and the segments'
    energies add up to the core's. The first is used only for an event in a line, and the second
    only if the two energies already roughly agree.
    """

    def __init__(
        self,
        located: Located,
        readings: DigitiserEnergies,
        lines: SourceLines,
        effects: dict[str, Effect],
        centres: Array,
        core: int,
    ) -> None:
        assert readings.core is not None
        kev, channels = readings.core / lines.gain, len(centres)
        line = np.full(len(kev), np.nan)
        for energy, peak in lines.peaks.items():
            line[np.abs(readings.core - peak.centre) < _LINE_RANGE * peak.fwhm] = energy
        missing = np.full((len(kev), channels), np.nan)
        segments = missing if readings.segments is None else readings.segments
        self.gain = _first_gains(located, segments, kev)
        given = (segments / self.gain).astype(np.float32)
        self.gain[core], self._core, self._centres = lines.gain, core, centres
        self._effects, hits = effects, hit_shares(located, centres)
        summed = given > SMALLEST_SEGMENT_KEV
        summed[located.hits["event"], located.hits["segment"]], summed[:, core] = True, False
        parts, none = np.where(summed, given, 0), np.zeros((len(kev), 1))

        # Each unknown's column, (lines and segments, events, unknowns), and its prior's σ.
        self._columns = {
            "core gain": (np.stack([kev[:, None], -kev[:, None]]), _GAIN_WIDTH),
            "segment gains": (np.stack([0 * parts, parts]), _GAIN_WIDTH),
        }
        if max(lines.peaks) > _OFFSET_SPAN * min(lines.peaks):
            self._columns["offset"] = np.stack([none - 1, none + 1]), _OFFSET_WIDTH_KEV
        for name, effect in effects.items():
            shares = [
                measured_shares(hits, p.astype("f4"), core, given)[:2] for p in effect.patterns
            ]
            of_core, of_segments = (np.array(shares) - 1).transpose(1, 2, 0) * kev[:, None]
            self._columns[name] = np.stack([-of_core, of_core - of_segments]), effect.width
        self._wanted = np.stack([line - kev, kev - parts.sum(axis=1)])
        self._usable = np.stack([np.isfinite(line), agree(parts.sum(axis=1), kev)])

    def _solve(self, names: list[str], rows: Array) -> tuple[dict[str, Array], dict[str, float]]:
        """Fit the unknowns `names`. Returns their values, and the log of the odds for each."""
        used, sizes = self._usable & rows, [self._columns[name][0].shape[2] for name in names]
        widths = np.repeat([self._columns[name][1] for name in names], sizes)
        design = np.hstack([np.nan_to_num(self._columns[name][0][used]) for name in names]) * widths
        wanted, kind = self._wanted[used], np.nonzero(used)[0]
        left, weights = wanted, np.ones(len(wanted))
        for _ in range(_ROUNDS):
            for k in np.unique(kind):
                sigma = scipy.stats.median_abs_deviation(left[kind == k], scale="normal") + 0.01
                pulls = left[kind == k] / sigma
                weights[kind == k] = (1 + (pulls / _OUTLIER_SIGMAS) ** 2) ** -2 / sigma**2
            covariance = np.linalg.inv(design.T * weights @ design + np.eye(len(widths)))
            values = covariance @ (design.T @ (weights * wanted))
            left = wanted - design @ values
        amounts, odds = {}, {}
        for name in names:
            at = np.repeat(names, sizes) == name
            block = covariance[np.ix_(at, at)]
            amounts[name] = (values * widths)[at]
            # Savage and Dickey: the prior's density at zero, over the posterior's.
            chi2 = values[at] @ np.linalg.solve(block, values[at])
            odds[name] = (chi2 + np.linalg.slogdet(block)[1]) / 2
        return amounts, odds

    def significant(self) -> list[str]:
        """The unknowns that the events demand. The others are dropped, the weakest first."""
        names = list(self._columns)
        while optional := names[2:]:
            odds = self._solve(names, np.ones(self._usable.shape[1], bool))[1]
            if odds[weakest := min(optional, key=odds.__getitem__)] > _EVIDENCE:
                break
            names.remove(weakest)
        return names

    def scale(self, names: list[str], rows: Array) -> tuple[EnergyScale, dict[str, Array]]:
        """Fit the unknowns `names` to the events `rows`, a mask. The traces' gain is left open."""
        amounts = self._solve(names, rows)[0]
        factors = 1 + amounts.pop("segment gains")
        factors[self._core] = 1 + amounts.pop("core gain")[0]
        gain, offset = self.gain / factors, amounts.pop("offset", np.zeros(1))[0]
        excess = np.zeros_like(self._effects["crosstalk"].patterns[0])
        for name, values in amounts.items():
            excess += np.tensordot(values, self._effects[name].patterns, 1)
        scale = EnergyScale(gain, offset * gain[self._core], np.nan, False, self._centres, excess)
        return scale, amounts


def fit_energies(
    events: SourceEvents,
    basis: Basis,
    recording: Recording,
    readout: Readout | None,
    crystal: Crystal | None,
    threads: int | None,
) -> FittedEnergies:
    """Fit an `EnergyScale`, or raise a `PsaError` that says why the run cannot give one.

    `readout` is a calibration's, and `crystal` is the basis's description if that is known.
    """
    located = _located(events.waveforms, basis, recording, readout)
    traces, given, core = located.events["total_energy"], events.readings, basis.layout.core
    in_kev, measured = bool(recording.kev_per_count), traces if given.core is None else given.core
    good = np.flatnonzero((located.events["n_hits"] > 0) & (measured > 0))
    lines = find_lines(measured[good], events.source, in_kev or given.core is not None)
    ratio = np.median(measured[good] / traces[good])
    good = good[agree(measured[good] / lines.gain, traces[good] * ratio / lines.gain)]
    located = located.select(good)
    of_segments = None if given.segments is None else given.segments[good]
    readings = DigitiserEnergies(measured[good], of_segments)

    def corrected(scale: EnergyScale) -> MeasuredEnergies:
        return measure_energies(located, readings, EnergyConversion(core, scale), trusts_fit=False)

    centres = segment_middles(basis)
    effects = effects_for(basis, crystal, centres, threads)
    equations = _Equations(located, readings, lines, effects, centres, core)
    names, fold = equations.significant(), np.arange(len(good)) % _FOLDS
    unseen = np.full((2, len(good)), np.nan)
    for k in range(_FOLDS):
        of_fold = corrected(equations.scale(names, fold != k)[0])
        for row, values in zip(unseen, of_fold[1:], strict=True):
            row[fold == k] = np.nan if values is None else values[fold == k]

    scale, amounts = equations.scale(names, fold >= 0)
    traces, kev, _ = corrected(scale)
    assert kev is not None
    scale = scale._replace(trace_gain=float(np.median(traces / kev)), traces_in_kev=in_kev)
    before = measured[good] / lines.gain, corrected(ideal_scale(basis.channels)).segments
    if given.core is None:  # the fit's "core" was the traces' energy
        scale.gain[core] = np.nan
    widths = [_widths(energy, before, unseen) for energy in lines.peaks]
    return FittedEnergies(scale, amounts, "holes" in effects, widths)


def _widths(kev: float, before: tuple[Array, Array | None], after: Array) -> LineWidths:
    def line(energies: Array | None) -> Peak | None:
        return None if energies is None else Spectrum(energies).line(kev, within=0.01)

    return LineWidths(kev, (line(before[0]), line(after[0])), (line(before[1]), line(after[1])))
