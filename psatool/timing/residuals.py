"""What the fits of a run's first pulses leave, and which of those pulses belong together."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.timing import state
from psatool.kernels.timing.state import Limits, Shifts, Templates, TimingSettings

FEWEST_EVENTS = 8  # with a pulse; fewer say nothing about what is usual
_OTHER_KIND = 8.0  # times the usual squared residual; such a pulse is left out of the statistics
# A kind of pulse that makes up this share of the run, as neutrons may among gamma rays, is usual
# too if its residual is within this share of the reference's power.
_MINORITY, _ALIKE = 0.2, 0.01
_TIMED = (Status.GOOD, Status.PILE_UP, Status.POOR_FIT)


class Residuals(NamedTuple):
    """One row for each pulse that could be timed. All but `sizes` are relative to its amplitude."""

    rows: Array  # among the events
    is_member: Array  # whether it is good, and like most of the others
    sizes: Array  # |amplitude|, as in `TimingSettings.unit`
    shifts: Array  # in bins
    values: Array  # (pulses, channels, window)
    squares: Array  # the sum of the squared `values`
    noise: Array  # (pulses, channels) the variance of a value's noise
    ripples: Array  # (pulses, distances) as in `Shifts`
    ripple_noise: Array  # the variance of a ripple's noise
    power: Array  # s0.s0 of its reference

    @property
    def of_noise(self) -> Array:
        """The part of `squares` that the noise should give."""
        return self.noise.sum(axis=1) * self.values.shape[2]


def residuals_of(
    found: Shifts, templates: Templates, settings: TimingSettings, limits: Limits, is_mean: bool
) -> Residuals:
    """Collect the details of `found`. For a reference that `is_mean` of the pulses, those of the
    other polarity are of another kind."""
    is_timed = np.isin(found.status, _TIMED) & np.isfinite(found.shift)
    rows = np.flatnonzero(is_timed & (found.amplitude > 0 if is_mean else True))
    constants = templates.constants[np.minimum(rows, len(templates.start) - 1)]
    amplitudes = found.amplitude[rows] * constants[:, state.RANGE] * settings.unit
    values = found.residuals[rows, :, : settings.window] / amplitudes[:, None, None].astype("f4")
    scale = found.noise_scale[rows] / amplitudes**2
    left = Residuals(
        rows,
        found.status[rows] == Status.GOOD,
        np.abs(amplitudes),
        found.shift[rows] / settings.binning,
        values,
        np.einsum("nct,nct->n", values, values),
        np.outer(scale, limits.noise) + constants[:, state.OWN_NOISE, None],
        found.ripples[rows],
        scale * constants[:, state.SEARCH_NOISE] ** 2,
        constants[:, state.POWER],
    )
    excess = np.sort(np.r_[0, (left.squares - left.of_noise)[left.is_member].clip(min=0)])
    of_minority = min(
        excess[int(len(excess) * (1 - _MINORITY))], _ALIKE * left.power.max(initial=0)
    )
    excess = max(excess[len(excess) // 2], of_minority)
    is_usual = left.squares < _OTHER_KIND * (left.of_noise + excess)
    return left._replace(is_member=left.is_member & is_usual)
