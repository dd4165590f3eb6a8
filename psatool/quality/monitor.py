"""Follow one crystal through a run: fit each chunk, and measure the crystal again if it changes."""

from psatool.quality.examination import examine
from psatool.quality.fault_log import FaultLog
from psatool.quality.profile import ENOUGH_EVENTS, Profile, monitored
from psatool.quality.state import ChunkResult, CrystalEvents, CrystalState, fit

_FEWEST_EVENTS = 20  # for an examination in mid-run, which fewer could mislead
# Chunks after which the events are examined anyway, as a fault of a dark corner may hide from the
# profile; and if a channel that disagreed with the others is left out, and so shows nothing.
_ROUTINE_CHUNKS, _PROBATION_CHUNKS = 200, 10


class Monitor:
    """Takes one crystal's events through the main loop. `state` starts as the user's files give it,
    and `log` records what was wrong or has changed."""

    def __init__(self, state: CrystalState) -> None:
        self.state, self.log = state, FaultLog()
        self._profile: Profile | None = None  # of the events that were examined last
        self._waiting: CrystalEvents | None = None  # to be examined together with later ones
        self._needed = 1  # events for the next examination; 0 while none is due

    def fit_ahead(self, chunk: CrystalEvents) -> ChunkResult | None:
        """Fit a chunk with the present state, if that is likely to last. Any thread may call it,
        even while earlier chunks are being processed."""
        return fit(chunk, self.state) if self._profile else None

    def process(self, chunk: CrystalEvents, early: ChunkResult | None = None) -> list[ChunkResult]:
        """Fit the crystal's next chunk. Returns one result, or one for each part if the run changes
        within it. The result of `fit_ahead` saves the fit, unless the state has changed since."""
        result = early if early and early.state is self.state else None
        if not self._needed:
            result = result or fit(chunk, self.state)
            self._needed = _FEWEST_EVENTS if self._may_have_changed(result) else 0
        is_settled = self._profile is not None
        if self._needed and (parts := self._examined(chunk)):  # rare
            results = [fit(part, state) for part, state in parts]
        else:
            results = [result or fit(chunk, self.state)]
        for result in results:
            self.log.add(result, is_settled or len(results) > 1)
        return results

    def _may_have_changed(self, result: ChunkResult) -> bool:
        """Whether the events differ from the examined ones, or a correction may be needless."""
        assert self._profile
        if self._profile.has_changed(monitored(result.events, result.first)):
            return True
        is_idle = any(not changed.any() for changed in result.first.changed.values())
        is_on_probation = any(fault.kind == "disagrees" for fault in self.state.faults)
        chunks = self._profile.followed / max(len(result.events), ENOUGH_EVENTS)
        is_due = chunks > (_PROBATION_CHUNKS if is_on_probation else _ROUTINE_CHUNKS)
        return is_due or (is_idle and len(result.events) >= ENOUGH_EVENTS)

    def _examined(self, chunk: CrystalEvents) -> list[tuple[CrystalEvents, CrystalState]]:
        """Examine the chunk with any events that wait, and return its parts, each with its state.
        The list is empty if the events are still too few."""
        events = (self._waiting + chunk if self._waiting else chunk).usable()
        if len(events) < self._needed or not len(chunk):
            self._waiting = events.copy()
            return []
        states = examine(events, self.state)  # by the row at which each begins
        self.state, last = states[max(states)], events.from_row(max(states))
        if len(last) >= ENOUGH_EVENTS:
            self._profile = Profile(monitored(last, last.first_fit(self.state.decomposer)))
            self._waiting, self._needed = None, 0
        else:  # these are examined again, once as many more have come
            self._waiting, self._needed = last.copy(), 2 * len(last)
        starts = [0, *chunk.rows.searchsorted(list(states)[1:]).tolist()]
        parts = zip(starts, [*starts[1:], len(chunk)], states.values(), strict=True)
        return [(chunk[start:stop], state) for start, stop, state in parts if stop > start]
