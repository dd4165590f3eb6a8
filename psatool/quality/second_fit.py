"""Give a decomposed chunk's piled-up and saturated events their second fit."""

import numpy as np

from psatool.decomposition.locator import Located, merged, selected
from psatool.decomposition.pile_up import UsualEvent, refit, suspects
from psatool.quality.correcting import MONITORED, Decomposed, SecondFit

_COMMON, _FEWEST_PILED_UP = 0.01, 3  # a share and a count of events that make pile-up common


def with_second_fit(result: Decomposed, usual: UsualEvent | None) -> Decomposed:
    """Add the `second_fit`, unless the chunk has one for this `usual` event, or that is None.

    The first fit's results stay as they are, since the monitor judges the electronics by them.
    """
    if usual is None or (result.second_fit and result.second_fit.usual is usual):
        return result
    layout = result.traces.corrections.locators.basis.layout
    suspected, parts = suspects(result.located, usual, layout), []
    for group in result.traces.groups if len(suspected) else ():
        inside = np.flatnonzero(np.isin(group.rows, suspected))
        if not len(inside):
            continue
        first = without_monitored(selected(result.located, group.rows[inside]))
        padding_ns = group.first_sample * group.locator.recording.sample_period_ns
        first.events["shift_ns"] -= padding_ns
        own = usual._replace(shift_ns=usual.shift_ns - padding_ns)
        conservative = result.traces.corrections.conservative
        located = refit(group.locator, group.traces[inside], first, own, conservative)
        located.events["shift_ns"] += padding_ns
        parts.append((group.rows[inside], located))
    return result._replace(second_fit=SecondFit(usual, parts))


def without_monitored(located: Located) -> Located:
    events = {name: column for name, column in located.events.items() if name not in MONITORED}
    return Located(events, located.hits)


def shows_pile_up(result: Decomposed) -> bool:
    """Whether second pulses are common enough to be looked for in events that seem good."""
    parts = result.second_fit.parts if result.second_fit else []
    found = sum(np.count_nonzero(np.isfinite(part.events["pile_up_ns"])) for _, part in parts)
    return bool(found >= max(_FEWEST_PILED_UP, _COMMON * len(result.located.events["status"])))


def final_results(result: Decomposed) -> Located:
    """The first fit's results, with the second's in place of those that it has."""
    located = without_monitored(result.located)
    if not (result.second_fit and (parts := result.second_fit.parts)):
        return located
    others = np.ones(len(located.events["status"]), bool)
    for rows, _ in parts:
        others[rows] = False
    return merged([(np.flatnonzero(others), selected(located, np.flatnonzero(others))), *parts])
