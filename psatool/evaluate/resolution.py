"""The resolution of a real run, which has no truth. docs/spectra.md gives the formulas.

The results are read twice. The first pass fills the spectra, in which the line is then found. The
second looks at the events in that line. Only histograms and sums are kept.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from psatool.core.arrays import Array, Table, groups, members, take
from psatool.core.emitter import Emitter
from psatool.core.germanium import usual_fwhm_kev
from psatool.evaluate.homogeneity import VOXELS, count_hits, inhomogeneity
from psatool.evaluate.imaging import ANGLE_EDGES, compton_residuals, imaging_peak
from psatool.evaluate.losses import count_losses, loss_figures, new_losses
from psatool.evaluate.pairing import positions
from psatool.postprocess.doppler import beam_cosines, best_hits, doppler_factor, first_probability
from psatool.postprocess.spectrum import Peak, Spectrum

_LINE_RANGE = 2.0  # FWHM on each side of a line, within which an event has its full energy
_USUAL_WIDTH_ERROR = 0.2  # of the detector's own line width, if that is only assumed
_MOST_SEGMENTS = 256
_HIT_COLUMNS = ("segment", "energy", "x_mm", "y_mm", "z_mm")
_MOST_DRAWN = 400_000  # hits that are kept for a map


class Broadening(NamedTuple):
    """What widens a Doppler-corrected line, other than the position. Each is a FWHM."""

    own_fwhm_kev: float | None = None  # of a line at rest; None is a healthy crystal's
    spot_mm: float = 0.0
    beta_spread: float = 0.0


class Events(NamedTuple):
    """One crystal's good events of a block. Points are in the frame that the source is given in."""

    total: int  # the number of its events, good or not
    energy: Array
    n_hits: Array
    hits: Table
    points: Array  # (hits, 3) in mm
    first: Array  # each event's likeliest first hit, or its largest if the source is unknown


@dataclass
class Tally:
    """The histograms and sums of one crystal, or of several together."""

    counts: Array = field(default_factory=lambda: np.zeros(2, np.int64))  # all events, good ones
    measured: Spectrum = field(default_factory=Spectrum)
    corrected: Spectrum = field(default_factory=Spectrum)  # for the Doppler shift, if any
    density: Array = field(default_factory=lambda: np.zeros(VOXELS, np.int32))
    segments: Array = field(default_factory=lambda: np.zeros((_MOST_SEGMENTS, 4)))  # Σ x, y, z, 1
    angles: Array = field(default_factory=lambda: np.zeros(len(ANGLE_EDGES) - 1, np.int64))
    # Over the line's events, the sums of 1 and of the squares of the relative change of the
    # corrected energy: by the detector's own width, for a mm of position, and for a unit of β.
    widths: Array = field(default_factory=lambda: np.zeros(4))


class Resolution:
    """Measures a run's resolution. `blocks` reads it from the start each time that it is called.

    `emitter` is in the laboratory's frame if the hits have `lab_x_mm`, and else in the crystal's.
    """

    def __init__(
        self,
        blocks: Callable[[], Iterable[tuple[Table, Table]]],
        emitter: Emitter,
        line_kev: float | None,
        broadening: Broadening,
        is_in_kev: bool = True,
    ) -> None:
        self.emitter, self._wanted_kev, self._broadening = emitter, line_kev, broadening
        self.is_in_kev, self.in_laboratory = is_in_kev, False
        self.crystals, self.whole = defaultdict[int | None, Tally](Tally), Tally()
        self.from_centres = {"crystal": Spectrum(), "segment": Spectrum()}
        self.drawn: dict[str, list[Array]] = {"crystal": [], "array": []}
        self.losses = new_losses()
        for block in blocks():
            count_losses(self.losses, block[0])
            for crystal, events in self._by_crystal(*block):
                self._fill_spectra(self.crystals[crystal], events)
        for tally in self.crystals.values():
            self.whole.counts += tally.counts
            self.whole.measured.counts += tally.measured.counts
            self.whole.corrected.counts += tally.corrected.counts
        self.line = self.whole.corrected.line(line_kev) if is_in_kev else None
        self._strong_peaks = self.whole.corrected.strong_peaks()
        self.busiest = max(self.crystals, key=lambda c: self.crystals[c].counts[1], default=None)
        for block in blocks():
            for crystal, events in self._by_crystal(*block):
                self._keep_for_maps(crystal, events)
                if self.line and emitter.source_mm:
                    self._measure_line(self.crystals[crystal], events, self.line)
        for tally in self.crystals.values():
            self.whole.angles += tally.angles
            self.whole.widths += tally.widths

    def _by_crystal(self, events: Table, hits: Table) -> Iterable[tuple[int | None, Events]]:
        """Yields each crystal's id and its good events."""
        in_laboratory = "lab_x_mm" in hits
        points = positions(hits, "lab_" if in_laboratory else "")
        self.in_laboratory |= in_laboratory
        n_hits = np.bincount(hits["event"], minlength=len(events["status"]))
        summed = np.bincount(hits["event"], hits["energy"], len(n_hits))
        energy = events.get("total_energy", summed).astype(float)
        good = (events["status"] == 0) & (n_hits > 0) & (energy > 0) & (summed > 0)
        good[hits["event"][~np.isfinite(points).all(axis=1)]] = False
        worth = hits.get("first_probability", hits["energy"])
        if self.emitter.source_mm and self.is_in_kev and "first_probability" not in hits:
            source = np.array(self.emitter.source_mm)
            worth = first_probability(n_hits, _placed(hits, points, in_laboratory), source)
        ids = events.get("crystal_id")
        by_crystal = {None: np.arange(len(good))} if ids is None else groups(ids)
        for crystal, rows in by_crystal.items():
            kept = rows[good[rows]]
            of_hits = members(n_hits, kept)
            first = best_hits(n_hits[kept], worth[of_hits])
            chosen = take({k: hits[k] for k in _HIT_COLUMNS}, of_hits)
            found = Events(len(rows), energy[kept], n_hits[kept], chosen, points[of_hits], first)
            yield crystal, found

    def _at_rest(self, energy: Array, points: Array) -> Array:
        """The photons' energies in the emitter's frame, if they first interacted at `points`."""
        source, beta, direction = self.emitter
        if not beta:
            return energy
        cosines = beam_cosines(points, np.array(source), np.array(direction))[0]
        return energy * doppler_factor(cosines, beta)

    def _fill_spectra(self, tally: Tally, events: Events) -> None:
        tally.counts += events.total, len(events.energy)
        tally.measured.add(events.energy)
        tally.corrected.add(self._at_rest(events.energy, events.points[events.first]))
        largest = best_hits(events.n_hits, events.hits["energy"])
        count_hits(tally.density, positions(events.hits)[largest])
        segments = events.hits["segment"] % _MOST_SEGMENTS
        for k, values in enumerate([*events.points.T, None]):
            tally.segments[:, k] += np.bincount(segments, values, _MOST_SEGMENTS)

    def _keep_for_maps(self, crystal: int | None, events: Events) -> None:
        kinds = {"array": events.points[events.first]}
        if crystal == self.busiest:
            kinds["crystal"] = positions(events.hits)
        for kind, points in kinds.items():
            if sum(map(len, self.drawn[kind])) < _MOST_DRAWN and len(points):
                self.drawn[kind].append(points.astype(np.float32))

    def _measure_line(self, tally: Tally, events: Events, line: Peak) -> None:
        source, beta, direction = self.emitter
        first = events.points[events.first]
        at_rest = self._at_rest(events.energy, first)
        peaks = [line, *self._strong_peaks]
        in_peaks = [abs(at_rest - peak.centre) < _LINE_RANGE * peak.fwhm for peak in peaks]
        in_line, n_hits = in_peaks[0], events.n_hits
        absorbed = np.flatnonzero(np.any(in_peaks, axis=0))
        rows = members(n_hits, absorbed)
        rays = events.points[rows] - np.array(source)
        angles = compton_residuals(n_hits[absorbed], rays, events.hits["energy"][rows])
        tally.angles += np.histogram(angles, ANGLE_EDGES)[0]
        if not beta:
            return
        # Without pulse shape analysis, one would take the centre of the segment with most energy.
        sums = tally.segments[events.hits["segment"] % _MOST_SEGMENTS]
        keys = np.repeat(np.arange(len(first)), events.n_hits) << 16 | events.hits["segment"]
        group = np.unique(keys, return_inverse=True)[1]
        largest = best_hits(events.n_hits, np.bincount(group, events.hits["energy"])[group])
        whole = tally.segments.sum(axis=0, keepdims=True)
        for name, total in (("crystal", whole), ("segment", sums[largest])):
            self.from_centres[name].add(self._at_rest(events.energy, total[:, :3] / total[:, 3:]))

        cosines, distances = beam_cosines(first[in_line], np.array(source), np.array(direction))
        energy, slower = events.energy[in_line], 1 - beta * cosines
        own = (self._broadening.own_fwhm_kev or usual_fwhm_kev(energy)) / energy
        per_mm = beta * np.sqrt((1 - cosines**2).clip(min=0)) / slower / distances
        per_beta = (beta - cosines) / (1 - beta**2) / slower
        tally.widths += np.square([np.ones(len(energy)), own, per_mm, per_beta]).sum(axis=1)

    def figures(self) -> dict[str, Any]:
        """The whole run's figures, and in `by_crystal` each crystal's."""
        densities = [tally.density for tally in self.crystals.values()]
        result = self._figures(self.whole, self.line, densities)
        for name, spectrum in self.from_centres.items():
            width = self.line and spectrum.width_near(self.line)
            result[f"line_fwhm_from_{name}_centre_kev"] = width
        result["losses"], result["by_crystal"] = loss_figures(self.losses), []
        for crystal, tally in sorted(self.crystals.items(), key=lambda item: item[0] or 0):
            line = self.line and tally.corrected.line(self.line.centre)
            own = self._figures(tally, line, [tally.density])
            result["by_crystal"].append({"crystal_id": crystal} | own)
        return result

    def _figures(self, tally: Tally, line: Peak | None, maps: list[Array]) -> dict[str, Any]:
        no_line = "the energies are in counts, not keV"
        if self.is_in_kev:
            near = f" near {self._wanted_kev:g} keV" if self._wanted_kev else ""
            moving = "" if self.emitter.beta else "; if the emitter moves, give --beta"
            no_line = f"no line stands out{near} among {tally.counts[1]:,} good events{moving}"
        found = {
            "line_fwhm_kev": (line.fwhm, line.fwhm_error) if line else no_line,
            "position_fwhm_mm": self._position(tally, line) if line else no_line,
            "angular_fwhm_deg": self._imaging(tally) if line else no_line,
            "inhomogeneity": inhomogeneity(maps) or "too few hits for the crystal's volume",
        }
        result: dict[str, Any] = {
            "events": int(tally.counts[0]),
            "good": int(tally.counts[1]),
            "line_kev": line and float(line.centre),
            "line_counts": line and round(line.counts),
        }
        for name, value in found.items():
            pair = (None, None) if isinstance(value, str) else map(float, value)
            result |= dict(zip((name, error_key(name)), pair, strict=True))
        return result | {"undetermined": {k: v for k, v in found.items() if isinstance(v, str)}}

    def _position(self, tally: Tally, line: Peak) -> tuple[float, float] | str:
        """The position's FWHM that would explain the line's width, and its error; or why not."""
        if not (self.emitter.beta and tally.widths[0]):
            return "it needs a moving emitter; give --beta and --source-mm"
        own, per_mm, per_beta = tally.widths[1:] / tally.widths[0]
        given, spot_mm, beta_spread = self._broadening
        of_beam = per_mm * spot_mm**2 + per_beta * beta_spread**2
        left = (line.fwhm / line.centre) ** 2 - own - of_beam
        of_fit = line.fwhm * line.fwhm_error / line.centre**2
        error = 2 * np.hypot(of_fit, 0 if given else _USUAL_WIDTH_ERROR * own)
        if left < 2 * error:
            return "the line is not measurably wider than the detector and the beam alone make it"
        fwhm = float(np.sqrt(left / per_mm))
        return fwhm, fwhm * error / left / 2

    def _imaging(self, tally: Tally) -> tuple[float, float] | str:
        if not self.emitter.source_mm:
            return "it needs the source's place; give --source-mm"
        if peak := imaging_peak(tally.angles):
            return peak.fwhm, peak.fwhm_error
        return "the line has too few events with several hits, or the source is not at --source-mm"


def error_key(name: str) -> str:
    """The key of a figure's standard error: `line_fwhm_error_kev` for `line_fwhm_kev`."""
    return name.replace("_fwhm", "_fwhm_error") if "_fwhm" in name else f"{name}_error"


def _placed(hits: Table, points: Array, is_rotated: bool) -> Table:
    """The hits at `points`. In a rotated frame, their errors become the same along every axis."""
    placed = hits | dict(zip(("x_mm", "y_mm", "z_mm"), points.T, strict=True))
    if is_rotated and "sigma_x_mm" in hits:
        names = [f"sigma_{axis}_mm" for axis in "xyz"]
        placed |= dict.fromkeys(names, np.sqrt(np.mean([hits[n] ** 2 for n in names], axis=0)))
        placed = {name: values for name, values in placed.items() if "correlation" not in name}
    return placed
