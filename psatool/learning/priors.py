"""What is known of the electronics and the crystal before a fit, as Gaussian priors.

The widths are those of measured AGATA, GRETINA and TIGRESS channels. Thousands of events overrule
them. With a few traces they decide all that those traces cannot.
"""

from typing import Any, NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.learning.equations import STEPS, Unknowns
from psatool.learning.shapes import CHANNEL_MODES, weights_of

# Each channel's σ about the mean of all, in the parameter's own unit; the gain's is relative.
WIDTHS = {
    "gain": 0.03,
    "delay_ns": 7.0,
    "rise_ns": 5.0,
    "decay_per_us": 0.002,
    "proportional": 3e-3,
    "differential_ns": 2.0,
}
_MODE_WIDTH = 0.15  # of a channel's weight of a mode, whose mean has a prior of unit width
_CORE_FACTOR = 4.0  # on those widths for the core, whose preamplifier and cable are of another kind
_MEAN_RISE_NS = 15.0  # the σ of the channels' mean pole about the basis's
# Crosstalk is much alike between all pairs that have it. These are the σ of that common part.
_COMMON = {"proportional": 2e-3, "differential_ns": 4.0}
# Factors on the widths of crosstalk. Segments that meet only at a corner have little capacitance.
_TO_CORE = {"proportional": 0.1, "differential_ns": 0.25}
_INDIRECT = 0.4
_HELD = 1e-3  # factor on a width, for what is not to move
_UNKNOWN_DECAY = 0.02  # per µs: the σ of the mean decay, if the tails do not give it
_MEASURED_DECAY = 0.006  # per µs: a decay that the tails give better than this is held
_CLEAR_DECAY = 3.0  # σ: below this, tails as precise as that are taken to have no decay


class Priors(NamedTuple):
    """The part of the priors that depends on the run.

    Within the fitted window the decay looks like the slow end of any other step response. So it is
    taken from the traces' tails, wherever they are long enough.
    """

    start: Response  # the gains and delays that were known or estimated before the fit
    decay_per_us: tuple[float, float]  # the mean of the segments', and its uncertainty
    offsets: Array = np.zeros(0)  # of the crystal's parameters: present values less the nominal
    widths: Array = np.zeros(0)  # their σ
    limits: Array = np.zeros((0, 2))  # the least and the most that each may change in one step
    overdispersion: float = 1.0  # by which the data's χ² is divided, as the model is not exact


def prior_equations(unknowns: Unknowns, response: Response, priors: Priors) -> tuple[Array, Array]:
    """The priors' terms in the normal matrix and in the gradient."""
    normal, gradient = np.zeros((unknowns.size, unknowns.size)), np.zeros(unknowns.size)

    def add(numbers: Array, precision: Array, offsets: Array) -> None:
        normal[np.ix_(numbers, numbers)] += precision
        gradient[numbers] -= precision @ offsets

    mean = ~response.dead / np.count_nonzero(~response.dead)
    about_mean = np.eye(len(mean)) - mean
    about_mean[unknowns.core] /= _CORE_FACTOR if unknowns.core >= 0 else 1

    def by_channel(width: float, mean_width: float) -> Array:
        return about_mean.T @ about_mean / width**2 + np.outer(mean, mean) / mean_width**2

    add(unknowns.crystal, np.diag(priors.widths**-2.0), priors.offsets)
    decay, error = priors.decay_per_us
    if error >= _MEASURED_DECAY:
        decay, error = 0, _UNKNOWN_DECAY
    else:
        decay, error = decay * (decay > _CLEAR_DECAY * error), _HELD * error
    expected: dict[str, tuple[Any, float]] = {
        # Each channel's value, and the σ of the mean; a mean gain or delay is arbitrary.
        "gain": (priors.start.gain, _HELD * WIDTHS["gain"]),
        "delay_ns": (priors.start.delay_ns, _HELD * WIDTHS["delay_ns"]),
        "rise_ns": (response.basis_rise_ns, _MEAN_RISE_NS),
        "decay_per_us": (decay, max(error, _HELD * WIDTHS["decay_per_us"])),
    }
    for name in STEPS:
        centre, mean_width = expected[name]
        precision = by_channel(WIDTHS[name], mean_width)
        if name == "gain":
            precision /= np.outer(centre, centre)
        add(unknowns.of_response[name], precision, getattr(response, name) - centre)

    weights = weights_of(response.step_shape).T
    for numbers, values in zip(unknowns.of_modes.T[:CHANNEL_MODES], weights, strict=False):
        add(numbers, by_channel(_MODE_WIDTH, 1), values)
    shared = unknowns.of_modes[0, CHANNEL_MODES:]
    add(shared, np.eye(len(shared)), weights[CHANNEL_MODES:] @ mean)

    for name, common in _COMMON.items():
        numbers, values, width = unknowns.of_response[name], getattr(response, name), WIDTHS[name]
        to_core = (numbers >= 0) & (np.arange(len(mean)) == unknowns.core)[:, None]
        alike = (numbers >= 0) & ~to_core & (unknowns.adjacent | (name == "proportional"))
        # What all segments alike add to the core is a change of its own gain or delay, so none.
        for pairs, scatter, sum_precision in (
            (alike, width, -1 / (width**4 / common**2 + alike.sum() * width**2)),
            (to_core, width * _TO_CORE[name], (_HELD * width * len(mean)) ** -2),
            ((numbers >= 0) & ~alike & ~to_core, width * _INDIRECT, 0),
        ):
            add(numbers[pairs], np.eye(pairs.sum()) / scatter**2 + sum_precision, values[pairs])
    return normal, gradient
