"""What is doubtful about a calibration, or about a learnt crystal."""

import numpy as np

from psatool.core.findings import Finding, spans
from psatool.electronics.readout import Calibration

# The uncertainty above which a parameter is not worth much.
_LIMITS = {
    "gain": ("gain", 0.01),
    "delay_ns": ("delay", 1.5),
    "rise_ns": ("rise time", 2.0),
    "decay_per_us": ("decay", 0.006),
    "proportional": ("proportional crosstalk", 1e-3),
    "differential_ns": ("differential crosstalk", 0.7),
}


BASIS_IS_THE_CAUSE = Finding(
    "basis-mismatch",
    "the basis does not match this crystal, whatever the read-out: the delays, rise times and "
    "crosstalk found here partly imitate the crystal, and are not those of the electronics; "
    "run psatool learn, which fits both",
)


def not_converged(what: str) -> Finding:
    return Finding(
        "no-convergence",
        f"the fit of {what} did not converge, so its values and uncertainties are doubtful; "
        "check that the run and the basis or crystal belong together, or give more events",
    )


def calibration_findings(calibration: Calibration) -> list[Finding]:
    dead, messages = calibration.readout.response.dead, []
    is_segment = calibration.transients[1].any(axis=1)
    for name, (label, limit) in _LIMITS.items():
        sigma = getattr(calibration.sigma, name)
        if sigma.ndim == 1:
            weak, whose = (sigma > limit) & ~dead, "of channels"
        else:
            loose = (sigma[~dead] > limit).sum(axis=0) > np.isfinite(sigma[~dead]).sum(axis=0) / 2
            weak, whose = (loose | (calibration.events == 0)) & is_segment & ~dead, "from segments"
        if weak.any():
            channels = tuple(np.flatnonzero(weak).tolist())
            message = f"too few events for the {label} {whose} {spans(channels)}"
            messages.append(Finding("few-events", message, channels))
    return messages
