"""Errors against the truth, overall and by energy. docs/commands.md defines each figure."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from psatool.core.arrays import Array, Table, take
from psatool.core.errors import PsaError
from psatool.evaluate.deposits import coverage_sums, segment_keys
from psatool.evaluate.pairing import LOST_MM, event_offsets, matches_per_event, transport_mm
from psatool.evaluate.time_peak import FWHM_PER_SIGMA

_MOST_HITS, _MOST_SEGMENTS = 5, 4  # the last group also holds the events with more
# Lower bounds of the groups in `lead`, the χ² margin over the runner-up solution.
_LEADS = (0, 4, 16, 64)
_FWHM_PER_MEDIAN = FWHM_PER_SIGMA / 0.6745
_MOST_LINES = 8  # a spectrum with more lines is binned instead
_LINE_WIDTH = 0.02  # energies within this fraction are one line


def score(events: Table, hits: Table | None, truth: Table) -> dict[str, Any]:
    """Compare the results of `locate` or `correct` with the known truth.

    Parameters
    ----------
    events : dict of arrays
        The results' table with a row per event. Needs `status` and `shift_ns`.
    hits : dict of arrays or None
        The results' table with a row per found hit. None scores only the time shifts.
    truth : dict of arrays
        A row per true interaction point. Needs `event`, its row in `events`. The optional columns
        `x_mm`, `y_mm`, `z_mm`, `energy`, `segment` and `shift_ns` each enable more figures.

    Returns
    -------
    dict
        `all` holds the figures of all events, as docs/commands.md defines them; `transport_mm` is
        the energy-weighted position error. `by_energy`, `by_hits`, `by_segments` and `by_lead`
        list the same for groups of events; `lead` is the χ² margin over the runner-up solution.
        A figure that cannot be computed is None.

    Raises
    ------
    PsaError
        If `truth` names an event that `events` lacks.
    """
    n_events = len(events["status"])
    truth = checked_truth(truth, n_events)
    n_true = np.bincount(truth["event"], minlength=n_events)
    energy = np.bincount(truth["event"], truth.get("energy"), n_events).astype(float)
    shift_error = shift_errors(events, truth)
    shift_sigma = events.get("shift_sigma_ns", np.full(n_events, np.nan))
    has_positions = {"x_mm", "y_mm", "z_mm"} <= truth.keys()
    of_hits = _hit_figures(hits, truth, n_events) if hits is not None and has_positions else None

    def figures(chosen: Array) -> dict[str, Any]:
        return {
            "events": int(chosen.sum()),
            "lost": int((events["status"][chosen] != 0).sum()),
            "shift": shift_figures(shift_error[chosen], shift_sigma[chosen]),
            **(of_hits(chosen) if of_hits else {}),
        }

    groups = energy_groups(energy, n_true > 0) if "energy" in truth else []
    n_segments, lead = np.zeros(n_events, int), events.get("lead", np.full(n_events, np.nan))
    if "segment" in truth:
        n_segments = np.bincount(np.unique(segment_keys(truth)) >> 16, minlength=n_events)

    def grouped(name: str, values: Array, starts: Iterable[int]) -> list[dict[str, Any]]:
        bounds = pairwise([*starts, np.inf])
        masks = ((a, b, (values >= a) & (values < b) & (n_true > 0)) for a, b in bounds)
        return [
            {name: a, f"{name}_below": None if b == np.inf else b, **figures(mask)}
            for a, b, mask in masks
            if mask.any()
        ]

    return {
        "all": figures(n_true > 0),
        "by_energy": [
            {
                "energy": float(np.median(energy[group])),
                "energy_range": [float(energy[group].min()), float(energy[group].max())],
                **figures(group),
            }
            for group in groups
        ],
        "by_hits": grouped("hits", n_true, range(1, _MOST_HITS + 1)),
        "by_segments": grouped("segments", n_segments, range(1, _MOST_SEGMENTS + 1)),
        "by_lead": grouped("lead", lead, _LEADS),
    }


def _hit_figures(hits: Table, truth: Table, n_events: int) -> Callable[[Array], dict[str, Any]]:
    """Pair the hits once. Returns a function that gives their figures for a mask of events."""
    offsets = event_offsets(hits, truth, n_events)
    matches = matches_per_event(hits, truth, n_events)
    n_found, n_true = (np.bincount(table["event"], minlength=n_events) for table in (hits, truth))
    weighed = "energy" in truth or n_true.max(initial=0) <= 1
    weighted_error = transport_mm(hits, truth, n_events) if weighed else np.full(n_events, np.nan)
    coverage = coverage_sums(hits, truth, n_events) if has_deposits(hits, truth) else {}

    def figures(chosen: Array) -> dict[str, Any]:
        def ratio(part: Array, whole: Array) -> float | None:
            return float(part[chosen].sum() / whole[chosen].sum()) if whole[chosen].any() else None

        singles = chosen & offsets["is_single"]
        return {
            "position": _position_figures(take(offsets, singles)),
            "transport_mm": _mean(weighted_error[chosen]),
            "fwhm_mm": robust_fwhm(offsets["nearest_mm"][chosen]),
            "coverage": {name: ratio(*sums) for name, sums in coverage.items()} or None,
            "split": _mean(n_found[singles] > 1),
            "recall": ratio(matches, n_true),
            "precision": ratio(matches, n_found),
        }

    return figures


def has_deposits(hits: Table, truth: Table) -> bool:
    return "segment" in hits and {"segment", "energy", "x_mm", "y_mm", "z_mm"} <= truth.keys()


def checked_truth(truth: Table, n_events: int) -> Table:
    event = np.asarray(truth["event"]).astype(np.int64)
    if event.size and not 0 <= event.min() <= event.max() < n_events:
        raise PsaError(
            f"the truth names events {event.min()} to {event.max()}, but the results hold "
            f"{n_events}; give the events that the results were made from"
        )
    return truth | {"event": event}


def true_shifts(truth: Table, n_events: int) -> Array:
    """Each event's true shift in ns, or NaN if `truth` does not give it."""
    true = np.full(n_events, np.nan)
    true[truth["event"]] = truth.get("shift_ns", np.nan)
    return true


def shift_errors(events: Table, truth: Table) -> Array:
    return events["shift_ns"] - true_shifts(truth, len(events["status"]))


def energy_groups(energy: Array, known: Array) -> list[Array]:
    """Group the events by line of the spectrum, or else in equally filled bins. Returns masks."""
    values = np.unique(energy[known & np.isfinite(energy)])
    if not values.size:
        return []
    starts = values[np.r_[True, np.diff(values) > _LINE_WIDTH * np.abs(values[1:])]]
    ends = values[np.r_[np.searchsorted(values, starts[1:]) - 1, -1]]
    if len(starts) > _MOST_LINES or (ends - starts > 5 * _LINE_WIDTH * np.abs(ends)).any():
        bins = int(np.clip(known.sum() // 20, 1, 5))
        starts = np.unique(np.nanquantile(energy[known], np.arange(bins) / bins, method="lower"))
    group = np.searchsorted(starts, energy, side="right") - 1
    return [known & np.isfinite(energy) & (group == k) for k in range(len(starts))]


def _mean(values: Array) -> float | None:
    """The mean of the finite values, or None if there are none."""
    values = values[np.isfinite(values)]
    return float(values.mean()) if values.size else None


def rms(values: Array) -> float | None:
    """The root mean square of the finite values, or None if there are none."""
    square = _mean(values**2)
    return square and square**0.5


def robust_fwhm(offsets: Array) -> float | None:
    """The FWHM of the Gaussian that has the same median absolute error. Tails do not widen it."""
    known = np.abs(offsets[np.isfinite(offsets)])
    return _FWHM_PER_MEDIAN * float(np.median(known)) if known.size else None


def _coverage(errors: Array, sigmas: Array) -> float | None:
    known = np.isfinite(errors) & np.isfinite(sigmas)
    return _mean(np.abs(errors[known]) <= sigmas[known])


def shift_figures(errors: Array, sigmas: Array) -> dict[str, Any] | None:
    known = errors[np.isfinite(errors)]
    if not known.size:
        return None
    return {
        "bias_ns": _mean(known),
        "rms_ns": rms(known),
        "median_ns": float(np.median(np.abs(known))),
        "p68_ns": float(np.percentile(np.abs(known), 68)),
        "coverage": _coverage(errors, sigmas),
    }


def _position_figures(singles: Table) -> dict[str, Any] | None:
    """The errors of single-interaction events, from their rows of `event_offsets`."""
    errors = np.nan_to_num(np.linalg.norm(singles["offset_mm"], axis=1), nan=LOST_MM)
    if not errors.size:
        return None
    result: dict[str, Any] = {
        "events": len(errors),
        "mean_mm": _mean(errors),
        "median_mm": float(np.median(errors)),
        "p68_mm": float(np.percentile(errors, 68)),
        "fwhm_mm": robust_fwhm(singles["offset_mm"]),
    }
    for k, axis in enumerate("xyz"):
        offsets = singles["offset_mm"][:, k]
        result[axis] = {
            "bias_mm": _mean(offsets),
            "rms_mm": rms(offsets),
            "fwhm_mm": robust_fwhm(offsets),
            "coverage": _coverage(offsets, singles["sigma_mm"][:, k]),
        }
    return result
