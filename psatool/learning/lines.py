"""Recognise a calibration source's lines in a spectrum of unknown scale."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.germanium import ELECTRON_KEV, LINES
from psatool.postprocess.spectrum import Peak, Spectrum

FEWEST_COUNTS = 150  # in all the lines together
_FEWEST_LINES = 4  # of a source that has more
_MATCH = 0.003  # of a line's energy; a peak that is further off, and beyond its FWHM, is another
_STATED, _CALIBRATED = 0.12, 0.01  # how far energies that are said to be keV may be off, or well
# The share of all peaks' counts that the source must explain, unless the scale is known.
_EXPLAINED_BY_ONE, _EXPLAINED_BY_SEVERAL = 0.7, 0.4
_EDGE_WIDTH, _EDGE_STEP = 0.04, 1.3  # of the line's energy; and the least fall at a Compton edge


class SourceLines(NamedTuple):
    gain: float  # the spectrum's unit for a keV
    peaks: dict[float, Peak]  # by the line's keV


def _matched(peaks: list[Peak], lines: list[float], gain: float) -> dict[float, Peak]:
    nearest = {kev: min(peaks, key=lambda peak: abs(peak.centre - gain * kev)) for kev in lines}
    return {
        kev: peak
        for kev, peak in nearest.items()
        if abs(peak.centre - gain * kev) < max(_MATCH * peak.centre, peak.fwhm / 2)
    }


def _has_compton_edge(energies: Array, kev: float) -> bool:
    """Whether the spectrum falls most where this line's Compton edge is. That tells its energy."""
    edge = 1 - 1 / (1 + 2 * kev / ELECTRON_KEV)
    edges = edge + _EDGE_WIDTH * np.arange(-5, 4)
    counts = np.histogram(energies / kev, edges)[0]
    falls = (counts[:-1] - counts[1:]) / np.sqrt(counts[:-1] + counts[1:] + 1)
    at = int(falls.argmax())
    return bool(edges[at + 1] == edge and counts[at] > _EDGE_STEP * counts[at + 1])


def find_lines(energies: Array, source: str, in_kev: bool) -> SourceLines:
    """Match the peaks among `energies` to the lines of `source`, or raise a `PsaError`.

    `in_kev` says that the energies are roughly in keV already.
    """
    peaks, lines = Spectrum(energies).peaks(), list(LINES[source])
    if not peaks:
        raise PsaError(
            f"no line stands out in the spectrum of its {len(energies):,} events, so --source "
            f"{source} can give no energy scale; give a longer run with that source"
        )
    gains = [peak.centre / kev for peak in peaks for kev in lines]
    options = [
        SourceLines(gain, _matched(peaks, lines, gain))
        for gain in gains
        if not in_kev or abs(gain - 1) < _STATED
    ]

    def counts(option: SourceLines) -> float:
        return sum(peak.counts for peak in set(option.peaks.values()))

    enough = [o for o in options if len(set(o.peaks.values())) >= min(len(lines), _FEWEST_LINES)]
    best = max(enough, key=counts, default=None)
    if best and not (in_kev and abs(best.gain - 1) < _CALIBRATED):
        least = _EXPLAINED_BY_SEVERAL if lines[1:] else _EXPLAINED_BY_ONE
        is_certain = counts(best) > least * sum(peak.counts for peak in peaks)
        is_certain &= bool(lines[1:]) or _has_compton_edge(energies / best.gain, lines[0])
        best = best if is_certain else None
    if not best:
        strongest = sorted(sorted(peaks, key=lambda peak: -peak.counts)[:5])
        listed = ", ".join(f"{peak.centre:.0f}" for peak in strongest)
        raise PsaError(
            f"its spectrum is not that of {source}, or too few of its lines stand out: the "
            f"strongest peaks are at {listed} {'keV' if in_kev else 'counts'}; check --source"
        )
    if counts(best) < FEWEST_COUNTS:
        raise PsaError(
            f"too few counts for an energy scale: the lines of {source} hold {counts(best):.0f}; "
            f"give a run with at least {FEWEST_COUNTS}"
        )
    return best
