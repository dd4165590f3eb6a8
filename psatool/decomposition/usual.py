"""What a run's ordinary events are like, as the test of "good" and the pile-up fit must know it."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Table, median_and_sigma
from psatool.decomposition.trigger import UNMEASURED_TRIGGER, TriggerTimes, reach_ns, trigger_times
from psatool.kernels.preprocess.pulses import Pulses

FEWEST_EVENTS = 5  # good ones, for medians that one odd event cannot move
_SINGLE_CHI2 = 2.0  # times the median χ², up to which an event's time is taken for the trigger's
_NOISE_STEP = 1.15  # a factor on the noise that is a change of the run
WORST_IMBALANCE = 0.01  # between the segments' charge and the core's; more shows unequal gains
_GAIN_SIGMA = 0.03  # of a channel that is not calibrated
_BALANCE_SIGMA = 0.005  # of an event's imbalance, besides its noise, as crosstalk adds to it


class UsualEvent(NamedTuple):
    """A typical event without pile-up. Its χ² is `noise_chi2` + `misfit` x its `signal_chi2`."""

    shift_ns: float  # the trigger's time
    jitter_ns: float  # the σ of that time
    noise: float  # the rms of a sample as the fit sees it, in counts
    noise_chi2: float  # the χ² of noise alone, which exceeds 1 if the noise is correlated
    misfit: float  # the share of a signal's power that the basis's error leaves unexplained
    level: float  # the pulse's final level over the fitted energy
    level_sigma: float  # the relative σ of that ratio
    last_step: float  # by which most pulses turn flat, in σ of a sample
    imbalance: float = 0.0  # the share by which the segments' charge may differ from the core's
    limit: float = np.inf  # the energy, in the traces' unit, at which a preamplifier saturates
    axes_chi2: float = 1.0  # the χ² for each principal axis; correlated noise raises it far above 1
    trigger: TriggerTimes = UNMEASURED_TRIGGER  # how the trigger's time varies, at each energy
    balancing: tuple[float, ...] = ()  # factors that give the segments the core's gain, if needed


# Assumed until a run has enough events: a misfit like that of a crystal's nominal geometry.
UNMEASURED = UsualEvent(0.0, 0.0, 0.0, 1.0, 3e-4, 1.0, 0.01, 20.0)


def usual_event(events: Table) -> UsualEvent | None:
    """Measure it on the `events` of a first fit. Returns None if too few of them are good, or for
    a grid method.

    Lower quartiles stand for the noise and the misfit, so that a third of the events may be odd.
    """
    good = np.flatnonzero(events["status"] == 0)
    if len(good) < FEWEST_EVENTS or "level_ratio" not in events:
        return None
    chi2, signal = events["chi2"][good], events["signal_chi2"][good]
    strong = good[signal >= np.median(signal)]
    misfit = np.quantile((events["chi2"][strong] - 1) / events["signal_chi2"][strong], 0.25)
    level, level_sigma = median_and_sigma(events["level_ratio"][strong])
    steps = events["last_step"][strong] / events["relative_noise"][strong]
    # A second pulse that is larger than the event's own would give it a wrong time.
    single = good[(chi2 <= _SINGLE_CHI2 * np.median(chi2)) & ~events["second_edge"][good]]
    single = single if len(single) >= FEWEST_EVENTS else good
    return UsualEvent(
        *median_and_sigma(events["shift_ns"][good]),
        noise=float(np.median(events["noise"][good])),
        noise_chi2=max(float(np.quantile(chi2, 0.25)), 1),
        misfit=max(float(misfit), 0),
        level=level,
        level_sigma=level_sigma / level if level > 0 else np.inf,
        last_step=float(np.quantile(steps, 0.7)),
        imbalance=float(np.quantile((events["imbalance"] * events["relative_noise"])[strong], 0.7)),
        axes_chi2=float(np.quantile(events["axes_chi2"][good], 0.25)),
        trigger=trigger_times(events["total_energy"][single], events["shift_ns"][single]),
    )


def balancing_factors(fitted: list[Pulses], channels: int) -> tuple[float, ...]:
    """Fit a factor for each segment, so that an event's segments sum to the charge of its core."""
    normal, products = np.eye(channels) / _GAIN_SIGMA**2, np.zeros(channels)
    for pulses in fitted:
        missing = 1 - pulses.charges.sum(axis=1)
        rows = np.flatnonzero((pulses.status == 0) & (np.abs(missing) < 4 * _GAIN_SIGMA))
        shares, each = np.zeros((len(rows), channels)), np.arange(len(rows))[:, None]
        np.add.at(shares, (each, pulses.segments[rows]), pulses.charges[rows])
        weighted = shares.T / (pulses.noise[rows] ** 2 + _BALANCE_SIGMA**2)
        normal += weighted @ shares
        products += weighted @ missing[rows]
    return tuple((1 + np.linalg.solve(normal, products)).tolist())


def differences(old: UsualEvent, new: UsualEvent) -> dict[str, str]:
    """Describe how a run has changed between two usual events, by the name of each quantity."""
    found, moved_ns = {}, new.shift_ns - old.shift_ns
    if abs(moved_ns) > reach_ns(max(old.jitter_ns, new.jitter_ns)):
        found["trigger"] = f"the pulses' usual time in the trace changed by {moved_ns:+.0f} ns"
    if max(old.noise / new.noise, new.noise / old.noise) > _NOISE_STEP:
        found["noise"] = f"the noise changed by {new.noise / old.noise - 1:+.0%}"
    return found
