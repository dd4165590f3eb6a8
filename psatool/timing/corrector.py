"""Measure and remove the time shift of chunks of traces."""

from typing import NamedTuple

import numpy as np

from psatool.basis.library import MIN_SAMPLES
from psatool.core.arrays import Array, Table
from psatool.core.errors import PsaError
from psatool.core.options import Align, Options
from psatool.core.recording import Recording, blocks
from psatool.core.status import Status
from psatool.kernels.preprocess.resample import Resampler
from psatool.kernels.timing import state
from psatool.kernels.timing.measure import measure_shifts
from psatool.timing.edges import probes_of
from psatool.timing.ends import glitches_at_ends, without_glitches
from psatool.timing.noisy_reference import is_noisy, mean_in_place_of
from psatool.timing.survey import Survey

_METHODS = {
    "fit": state.FIT,
    "taylor2": state.TAYLOR2,
    "taylor3": state.TAYLOR3,
    "scalar": state.SCALAR,
    "exhaustive": state.EXHAUSTIVE,
}
_BLOCK_VALUES = 1 << 17  # samples of the references whose filters are made at once
NO_PULSE, FITS_WELL, FITS_BADLY = range(3)
_BAD_CHI2 = 1.5  # times the χ² above which a residual widens the uncertainty
_IS_MISFIT = np.isin(list(Status), (Status.PILE_UP, Status.POOR_FIT, Status.NO_SOLUTION))
# Filters for a changed run are designed on so many later events for each of the first ones. The
# later ones then set the noise, and the first ones show how far the shapes have changed.
_LATER_EVENTS = 4


class Corrected(NamedTuple):
    """The `/events` table of docs/formats.md, and the traces moved back by `shift_ns`."""

    events: Table
    waveforms: Array


class Corrector:
    """Times the events of `recording` against reference pulses. Threads may share it.

    The run's noise, the variation of its shapes and the limits of its tests are measured on
    `first_events`. Their `references`, (rows, channels, samples) as `reference` describes them, are
    one for the whole run, or if `each_has_one`, one for each; None stands for their mean pulse.
    """

    def __init__(
        self,
        recording: Recording,
        reference: Recording,
        options: Options,
        first_events: Array,
        references: Array | None,
        each_has_one: bool = False,
    ) -> None:
        recording.require_channels(
            reference.channels, "reference", "give a reference with the same channels"
        )
        recording.require_near(reference.sample_period_ns, "reference")
        self._samples = recording.samples
        self.period_ns = period_ns = recording.sample_period_ns
        self._resample = Resampler(reference.samples, reference.sample_period_ns, period_ns)
        if min(recording.samples, self._resample.samples) < MIN_SAMPLES:
            raise PsaError(
                f"the events have {recording.samples} samples and the reference has "
                f"{self._resample.samples}; a shift needs at least {MIN_SAMPLES} in both"
            )
        self._given = recording, reference, options, first_events, references
        self.bad_ends = glitches_at_ends(first_events)
        first_events = without_glitches(first_events, self.bad_ends)
        at_zero = bool(recording.baseline_subtracted)
        if references is not None:
            starts_at_zero = not np.nan_to_num(references[:, :, :4]).any()
            at_zero &= bool(reference.baseline_subtracted or starts_at_zero)
            references = self._ready(references)

        def surveyed(pulses: Array | None) -> Survey:
            given = first_events, pulses, each_has_one, at_zero, options.noise
            survey = Survey(*given)
            return Survey(*given, is_fine=True) if survey.needs_finer_bins else survey

        mean = None
        if references is not None and not each_has_one and is_noisy(references):
            mean = mean_in_place_of(references, surveyed(None), self._samples)
        self.has_replaced_reference = mean is not None
        self.survey = survey = surveyed(references if mean is None else mean)
        self.limits = survey.limits
        bin_ns = period_ns * survey.settings.binning
        self.settings = survey.settings._replace(
            method=_METHODS[options.method],
            align=options.align == Align.AUTO,
            bound=options.max_shift_ns / bin_ns if options.max_shift_ns else np.inf,
            trials=np.array(options.trial_shifts(period_ns)) * period_ns / bin_ns,
        )
        self._with_terms = options.method not in ("fit", "exhaustive")
        self._shared = None if each_has_one else survey.templates(with_terms=self._with_terms)

    def adapted_to(self, later_events: Array) -> "Corrector":
        """A corrector with the same single reference, for events unlike the first ones."""
        recording, reference, options, first_events, pulse = self._given
        if pulse is None or self.has_replaced_reference:
            pulse, reference = self.survey.reference[:, :, : recording.samples], recording
        later = probes_of(later_events, len(first_events))
        events = np.concatenate([probes_of(first_events, len(later) // _LATER_EVENTS + 1), later])
        adapted = Corrector(recording, reference, options, events, pulse)
        # Second pulses and records of another kind keep their status, however many they are.
        adapted.limits = adapted.limits._replace(
            ripple=np.minimum(adapted.limits.ripple, self.limits.ripple.max()),
            worst_residual=self.limits.worst_residual,
        )
        return adapted

    def _ready(self, references: Array) -> Array:
        """Resample `references`. Those of the events' length were probably recorded alike."""
        is_alike = references.shape[2] == self._samples
        return self._resample(
            without_glitches(references, self.bad_ends) if is_alike else references
        )

    @property
    def shape_error_ns(self) -> float:
        """The σ that varying shapes give a typical pulse's shift, if that is most of its error;
        else 0. A library of the shapes may then do better."""
        run = self.survey.run
        if not (self._shared and run.variation and run.variation.errors.any()):
            return 0.0
        kind = np.searchsorted(self.limits.classes, run.typical)
        of_noise, of_shapes = self._shared.variances[0, kind] / [run.typical**2, 1]
        return float(
            np.sqrt(of_shapes) * self.period_ns * self.settings.binning * (of_shapes > of_noise)
        )

    def measure(
        self,
        waveforms: Array,
        references: Array | None = None,
        moved: Array | None = None,
        fits: Array | None = None,
    ) -> Table:
        """Return the `/events` table of `waveforms`, (rows, channels, samples).

        `references` are their own, if each has one. `moved`, float32 of the same shape, receives
        the traces without their shifts. `fits` receives NO_PULSE, FITS_WELL or FITS_BADLY for each.
        """
        parts, waveforms = [], without_glitches(waveforms, self.bad_ends)
        size = (
            len(waveforms)
            if references is None
            else _BLOCK_VALUES // int(np.prod(references.shape[1:]))
        )
        for rows in blocks(len(waveforms), max(size, 1)):
            templates = self._shared
            if templates is None:
                assert references is not None
                templates = self.survey.templates(self._ready(references[rows]), self._with_terms)
            out = None if moved is None else moved[rows]
            found = measure_shifts(waveforms[rows], self.settings, templates, self.limits, out)
            parts.append(found[:5])
        status, shift, sigma, chi2, amplitude = map(np.concatenate, zip(*parts, strict=True))
        if fits is not None:
            fits[:] = np.where(status == Status.GOOD, FITS_WELL, NO_PULSE)
            fits[chi2 > _BAD_CHI2 * self.limits.usual_chi2] = FITS_BADLY
            fits[_IS_MISFIT.take(status)] = FITS_BADLY
            fits[status == Status.SATURATED] = NO_PULSE
        figures = shift, sigma, chi2, amplitude
        shift, sigma, chi2, amplitude = np.where(status == Status.GOOD, figures, np.float32(np.nan))
        return {
            "status": status,
            "shift_ns": shift * self.period_ns,
            "shift_sigma_ns": sigma * self.period_ns,
            "chi2": chi2,
            "amplitude": amplitude,
        }


def check_references(rows: int | None, references: int, first: Array) -> None:
    """Raise unless there is one reference per event, or a single one that holds a pulse."""
    if references not in (1, rows):
        raise PsaError(
            f"there are {references} references for {rows} events; give one, or one per event"
        )
    if references == 1 and rows != 1:
        if not np.isfinite(first).all():
            raise PsaError("the reference holds NaN or infinity; give a clean pulse")
        if (first == first[..., :1]).all():
            raise PsaError("the reference is flat; give a pulse")
