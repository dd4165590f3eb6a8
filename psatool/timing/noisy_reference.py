"""Replace a reference that is one noisy pulse by the run's mean pulse, moved to its time."""

import numpy as np

from psatool.core.arrays import Array
from psatool.core.status import Status
from psatool.kernels.preprocess.traces import as_float32
from psatool.kernels.timing.interpolate import move_back
from psatool.kernels.timing.measure import measure_shifts
from psatool.timing import edges
from psatool.timing.noise import white_noise
from psatool.timing.residuals import FEWEST_EVENTS
from psatool.timing.survey import Survey

_LEAST_NOISE = 0.005  # of its range; a smoother reference is computed, or is a mean itself


def is_noisy(reference: Array) -> bool:
    """Whether a `reference`, (1, channels, samples), has noise that may be taken for its edge."""
    values = as_float32(reference)
    rms = np.sqrt(white_noise(values).variance.max())
    return bool(rms > _LEAST_NOISE * np.ptp(values) and not edges.stand_clear(reference)[0])


def mean_in_place_of(reference: Array, of_mean: Survey, samples: int) -> Array | None:
    """The mean pulse of events of so many `samples`, at the time and the amplitude of `reference`.
    Returns None if the reference cannot be timed against that mean."""
    if of_mean.pulses < FEWEST_EVENTS:
        return None
    as_event = edges.cut(reference, np.zeros(1, int), samples)
    found = measure_shifts(as_event, of_mean.settings, of_mean.templates(), of_mean.limits)
    if found.status[0] not in (Status.GOOD, Status.PILE_UP) or not np.isfinite(found.shift[0]):
        return None
    return found.amplitude * move_back(of_mean.reference[:, :, :samples], -found.shift)
