"""Warnings about a calibration or a fitted crystal."""

import numpy as np

from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.core.findings import Finding, spans
from psatool.electronics.readout import Calibration
from psatool.learning.priors import WIDTHS

_LABELS = {
    "gain": "gain",
    "delay_ns": "delay",
    "rise_ns": "rise time",
    "proportional": "proportional crosstalk",
    "differential_ns": "differential crosstalk",
}
_VICTIMS = 2  # crosstalk is undetermined if so many of a source's victims are
_DETERMINED = 0.6  # of the prior's width: with a larger uncertainty, a value is mostly the prior's


BASIS_IS_THE_CAUSE = Finding(
    "basis-mismatch",
    "the basis does not match this crystal, whatever the read-out: the delays, rise times and "
    "crosstalk found here partly imitate the crystal, and are not those of the electronics",
    advice="run psatool learn, which fits both",
)


def not_converged(what: str) -> Finding:
    return Finding(
        "no-convergence",
        f"the fit of {what} did not converge, so its values and uncertainties are doubtful",
        advice="check that the run and the basis or crystal belong together, or give more events",
    )


def is_determined(name: str, response: Response, sigma: Response) -> Array:
    """Whether the events, and not the prior, gave each channel its value of the parameter `name`.

    For crosstalk, the channel is the source.
    """
    limit = _DETERMINED * WIDTHS[name] * (np.abs(response.gain) if name == "gain" else 1)
    errors = getattr(sigma, name)
    if errors.ndim == 2:
        largest = np.sort(np.nan_to_num(errors[~response.dead]), axis=0)[-_VICTIMS:]
        return largest[0] < limit
    return errors < limit


def calibration_findings(calibration: Calibration) -> list[Finding]:
    """Report the values that there were too few events to determine."""
    response, held = calibration.readout.response, {}
    is_segment = calibration.transients[1].any(axis=1)
    for name, label in _LABELS.items():
        is_crosstalk = getattr(response, name).ndim == 2
        weak = ~is_determined(name, response, calibration.sigma)
        weak |= is_crosstalk & (calibration.events == 0)
        if channels := np.flatnonzero(weak & is_segment & ~response.dead).tolist():
            held[f"the {label} {'from segments' if is_crosstalk else 'of channels'}"] = channels
    if not held:
        return []
    what = "; ".join(f"{label} {spans(channels)}" for label, channels in held.items())
    problem = f"too few events for some values, which were held near typical ones: {what}"
    advice = "give events in those segments too, if their positions matter"
    channels = sorted({channel for listed in held.values() for channel in listed})
    return [Finding("few-events", problem, tuple(channels), advice=advice)]
