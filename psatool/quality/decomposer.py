"""Apply a crystal's corrections to a chunk's traces, and fit one pulse to each event."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array, groups
from psatool.core.chain import Readout
from psatool.core.located import Located, merged
from psatool.core.options import LocateMethod, Options
from psatool.core.recording import Recording
from psatool.decomposition.locator import Locator, Searched
from psatool.electronics.tails import Tails, crystal_baseline
from psatool.kernels.preprocess.images import image_shares
from psatool.kernels.preprocess.settling import Settling, settling_of
from psatool.kernels.runtime.simd import LANES
from psatool.quality.clipping import Censored
from psatool.quality.corrections import Correction, Downweight, LeaveOut, in_order, mixing
from psatool.quality.refill import refilled
from psatool.quality.samples import Unpad, common_extent
from psatool.quality.spans import Masks


class EventGroup(NamedTuple):
    """Those events of a chunk whose corrected traces are equally long, and so share a locator."""

    rows: Array  # in the chunk
    traces: Array  # (rows, channels, samples), without any padding
    locator: Locator
    first_sample: int  # of `traces`, in the recorded trace
    searched: Searched  # the same traces, with their first fit

    @property
    def padding_ns(self) -> float:
        return self.first_sample * self.locator.recording.sample_period_ns


class FirstFit(NamedTuple):
    """A chunk's events, each fitted as one pulse. They have the columns `MEASURES` too."""

    decomposer: "Decomposer"
    located: Located
    groups: list[EventGroup]
    changed: Masks  # the events in which each correction found something to change


MEASURES = (
    "noise",  # the rms of a sample, in counts
    "relative_noise",  # the same, over the net charge
    "imbalance",  # the segments' charge less the core's, in σ
    "baseline",  # of the core, in counts
    "left_out",  # the largest step on a channel that is left out or weighted down, in counts
    "second_edge",  # whether the trace may hold a second pulse
    "unreliable",  # whether too many samples had to be filled in
    "level_ratio",  # the pulse's final level over the fitted energy
    "axes_chi2",  # the χ² for each of the principal axes that the fit uses
    "image_share",  # the most power that the image charges have, over the usual
    *Settling._fields[1:],
)


@dataclass(frozen=True, eq=False)
class Decomposer:
    """All that the first fit of a crystal's events depends on. Any thread may use it."""

    basis: Basis
    recording: Recording
    options: Options
    readout: Readout
    tails: Tails | None = None
    corrections: tuple[Correction, ...] = ()
    conservative: bool = False  # the basis fits badly: split a hit only on strong evidence
    _locators: dict[int, Locator] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_locators": {}}  # they are made again when they are needed

    def changed(self, **fields: Any) -> "Decomposer":
        """Return a copy with these fields, or the same decomposer if it has them already."""

        def is_same(name: str, value: Any) -> bool:
            old = getattr(self, name)
            return value is old or (name not in ("readout", "tails") and value == old)

        return self if all(is_same(*item) for item in fields.items()) else replace(self, **fields)

    def corrected_by(self, corrections: Iterable[Correction]) -> "Decomposer":
        """Replace the corrections. The tails' resting levels are reordered and rescaled too."""
        corrections, tails = in_order(corrections), self.tails
        if tails:
            old, new = (mixing(c, self.basis.channels) for c in (self.corrections, corrections))
            if (old != new).any():
                change = np.linalg.solve(old, new)
                tails = Tails(tails.rest @ change, tails.decay @ (change != 0))
        return self.changed(corrections=corrections, tails=tails)

    @property
    def probe(self) -> "Decomposer":
        """The decomposer with which a run is examined: its method measures the shift."""
        options = replace(self.options, align="auto", max_shift_ns=None)
        if options.method != LocateMethod.FIT:
            options = Options("taylor2", noise=options.noise)
        return self.changed(options=options)

    def locator(self, samples: int | None = None) -> Locator:
        """Return the locator for corrected traces, which may have been cut to fewer `samples`."""
        samples = samples or self.recording.samples
        if samples not in self._locators:
            setup = replace(self.recording, samples=samples), self.readout.response
            for correction in self.corrections:
                setup = correction.adjust(setup)
            readout = self.readout._replace(response=setup[1])
            locator = Locator(self.basis, setup[0], self.options, readout, self.tails)
            self._locators.setdefault(samples, locator)
        return self._locators[samples]

    def inspected(self, waveforms: Array, traces: Array | None = None) -> tuple[Array, Locator]:
        """Return the corrected traces, cut to a length at which none has padding, and their
        locator. If `traces` are given, they are the `waveforms` already corrected."""
        traces = corrected(waveforms, self.corrections)[0] if traces is None else traces
        if any(isinstance(correction, Unpad) for correction in self.corrections):
            traces = np.ascontiguousarray(traces[:, :, common_extent(waveforms)])
        return traces, self.locator(traces.shape[2])

    def __call__(self, waveforms: Array) -> FirstFit:
        """Correct and fit (events, channels, samples)."""
        traces, changed = corrected(waveforms, self.corrections)
        first, stop = np.zeros(len(traces), int), np.full(len(traces), traces.shape[2])
        if len(traces) and any(isinstance(c, Unpad) for c in self.corrections):
            first, stop = Unpad.extent(waveforms)
            length_ns = (stop - first) * self.recording.sample_period_ns
            is_too_short = length_ns <= LANES * self.basis.layout.sample_period_ns  # to be fitted
            first[is_too_short], stop[is_too_short] = 0, traces.shape[2]
        extents = groups(first * (traces.shape[2] + 1) + stop) or {traces.shape[2]: first}
        found, parts = [], []
        for extent, rows in extents.items():
            begin, end = divmod(extent, traces.shape[2] + 1)
            chosen = np.s_[rows if len(extents) > 1 else slice(None), :, begin:end]
            locator = self.locator(end - begin)
            group, located = self._fit(rows, traces[chosen], waveforms[chosen], locator, begin)
            found.append(group)
            parts.append((rows, located))
        return FirstFit(self, merged(parts), found, changed)

    def _fit(
        self, rows: Array, waveforms: Array, recorded: Array, locator: Locator, first_sample: int
    ) -> tuple[EventGroup, Located]:
        """Fit a group's corrected `waveforms`, after filling in any samples that were clipped or
        suppressed in the `recorded` ones."""
        unreliable = np.zeros(len(recorded), bool)
        if censored := [c for c in self.corrections if isinstance(c, Censored)]:
            probe = self.probe.locator(recorded.shape[2])
            waveforms, unreliable = refilled(self.basis, probe, waveforms, recorded, censored)
        traces, pulses = locator.preprocess(waveforms)
        found = locator.find(traces, pulses, self.conservative)
        group = EventGroup(rows, waveforms, locator, first_sample, Searched(traces, pulses, found))
        located = locator.tables(pulses, found)
        events = located.events
        events["shift_ns"] += group.padding_ns
        events["noise"], events["relative_noise"] = pulses.noise * pulses.energy, pulses.noise
        events["imbalance"] = np.abs(np.einsum("nk->n", pulses.charges) - 1) / (pulses.noise + 1e-9)
        events["baseline"] = crystal_baseline(pulses.baseline, locator.detector) + 0 * pulses.noise
        left_out = (c for c in self.corrections if isinstance(c, LeaveOut | Downweight))
        out = [channel for correction in left_out for channel in correction.channels]
        steps = recorded[:, out, -1].astype(np.float32) - recorded[:, out, 0]
        events["left_out"] = np.nan_to_num(np.abs(steps), nan=-1).max(axis=1, initial=-1)
        events |= {"second_edge": pulses.second_edge, "unreliable": unreliable}
        if self.options.method == LocateMethod.FIT:
            settling = settling_of(traces, locator.detector, pulses)
            # A basis that fits badly may miss some of the charge, so the net charge counts too.
            fitted = np.maximum(located.hit_sums, events["total_energy"] * self.conservative)
            ratio = settling.final_level * events["total_energy"] / fitted.clip(min=1e-30)
            events["level_ratio"] = ratio
            events["axes_chi2"] = found.axes_chi2
            events["image_share"] = image_shares(traces, locator.detector, pulses)
            events |= {"final_rise": settling.final_rise, "last_step": settling.last_step}
        return group, located


def corrected(waveforms: Array, corrections: Iterable[Correction]) -> tuple[Array, Masks]:
    """Return the corrected traces, and the events that each correction has changed. The traces
    are a float32 copy, unless no correction changes samples."""
    traces, changed = waveforms, {}
    with np.errstate(all="ignore"):
        for correction in in_order(corrections):
            if traces is waveforms and correction.changes_samples:
                traces = waveforms.astype(np.float32)
            needed = correction.apply(traces) if len(traces) else None
            changed[correction] = np.ones(len(traces), bool) if needed is None else needed
    return traces, changed


def for_output(waveforms: Array, fitted: FirstFit) -> tuple[Array, float]:
    """Return the corrected traces that `correct` writes, and their true sample period in ns.

    A channel that the fit leaves out, or a clipped sample that it fills in, stays as recorded.
    """
    corrections = [c for c in fitted.decomposer.corrections if not isinstance(c, LeaveOut)]
    written = corrected(waveforms, corrections)[0]
    censored = [correction for correction in corrections if isinstance(correction, Censored)]
    written = written.astype(np.float32) if censored else written
    for rows, traces, locator, first, _ in fitted.groups:
        if any(correction.restores for correction in censored):  # the fit has subtracted a tone
            samples = slice(first, first + traces.shape[2])
            keep = np.zeros(traces.shape, bool) | locator.readout.response.dead[:, None]
            for correction in (c for c in censored if not c.restores):
                keep |= correction.missing(waveforms[rows, :, samples].astype(np.float32))
            written[rows, :, samples] = np.where(keep, written[rows, :, samples], traces)
    return written, locator.recording.sample_period_ns
