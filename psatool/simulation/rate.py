"""What a counting rate adds to an event's trace: other pulses, and the tails of earlier ones."""

import numpy as np

from psatool.core.arrays import Array, Table, members

_TAILS_REACH = 5.0  # decay times, beyond which an earlier pulse has died away


def other_pulses(
    event: Array, span_ns: tuple[float, float], rate_khz: float, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draw the pulses that start within `span_ns` of each trace, as copies of these events.

    `event` numbers the hits' events, from 0. Returns, for each hit of the other pulses, the row of
    the hit that it copies, the event that it is added to, and its shift in ns.
    """
    n_hits = np.bincount(event)
    counts = rng.poisson(rate_khz * 1e-6 * (span_ns[1] - span_ns[0]), len(n_hits))
    host = np.repeat(np.arange(len(n_hits)), counts)
    copied = (host + rng.integers(1, max(len(n_hits), 2), len(host))) % len(n_hits)
    shifts, sizes = rng.uniform(*span_ns, len(host)), n_hits[copied]
    return members(n_hits, copied), np.repeat(host, sizes), np.repeat(shifts, sizes)


def nearest_pulses(host: Array, apart_ns: Array, kev: Array, events: int) -> Table:
    """The columns of `/truth_events`, from each added hit's event, delay and energy."""
    nearest, order = np.full(events, np.nan, np.float32), np.argsort(-np.abs(apart_ns))
    nearest[host[order]] = apart_ns[order]
    summed = np.where(np.isnan(nearest), np.nan, np.bincount(host, kev, events))
    return {"pile_up_ns": nearest, "pile_up_kev": summed.astype(np.float32)}


def earlier_tails(
    heights: Array, decay_ns: Array, times_ns: Array, rate_khz: float, rng: np.random.Generator
) -> Array:
    """The tails (events, channels, samples) of earlier pulses, which copy these `heights`."""
    reach_ns = _TAILS_REACH * float(np.median(decay_ns))
    if not np.isfinite(reach_ns):
        return np.zeros((1, 1, 1), np.float32)
    host = np.repeat(np.arange(len(heights)), rng.poisson(rate_khz * 1e-6 * reach_ns, len(heights)))
    left = np.exp(-rng.uniform(0, reach_ns, (len(host), 1)) / decay_ns)
    levels = np.zeros(heights.shape)
    np.add.at(levels, host, heights[rng.integers(len(heights), size=len(host))] * left)
    return (levels[:, :, None] * np.exp(-times_ns / decay_ns[:, None])).astype(np.float32)
