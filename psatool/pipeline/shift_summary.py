"""Sum up the shifts that `correct` finds, for each channel that is timed by itself."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.findings import Finding, counted, rounded
from psatool.core.status import Status
from psatool.quality.lost import lost_run
from psatool.timing.channels import about_channel, channel_places

_MOST_LINES = 8  # further channels are left to `evaluate`
_WITHOUT_PULSE = (Status.NOISE_ONLY, Status.FLAT)


class ShiftSummary:
    """Counts and sums that grow block by block. `numbers` name the columns of results by
    channel."""

    def __init__(self, numbers: Sequence[int] | None) -> None:
        self._numbers = numbers
        self._statuses = defaultdict[int | None, Array](lambda: np.zeros(len(Status), np.int64))
        self._sums = defaultdict[int | None, Array](lambda: np.zeros(3))

    def add(self, events: Table, row_channels: Array | None) -> None:
        """Take more results. `row_channels` are their rows' channels, if each row is one."""
        status = events["status"]
        places: dict[int | None, tuple] = {None: (slice(None),)}
        if status.ndim == 2:
            numbers = self._numbers if row_channels is None else None
            places = {
                numbers[key] if numbers else key: place
                for key, place in channel_places(row_channels, status.shape[1]).items()
            }
        for channel, place in places.items():
            is_good = status[place] == Status.GOOD
            shifts = events["shift_ns"][place][is_good].astype(float)
            sigma = events["shift_sigma_ns"][place][is_good].sum(dtype=float)
            self._statuses[channel] += np.bincount(status[place], minlength=len(Status))
            self._sums[channel] += shifts.sum(), shifts @ shifts, sigma

    def notes(self) -> list[str]:
        """A line for each channel, with its shifts' mean and spread."""
        lines = []
        for channel in sorted(self._sums, key=lambda number: number or 0)[:_MOST_LINES]:
            counts = self._statuses[channel]
            named = ", ".join(f"{counts[s]:,} {s.label}" for s in Status if counts[s])
            lines += [] if channel is None else [f"channel {channel}: {named}"]
            where = "" if channel is None else f"channel {channel}: "
            if good := int(counts[Status.GOOD]):
                mean, square, sigma = self._sums[channel] / good
                spread = np.sqrt(max(square - mean**2, 0))
                lines.append(
                    f"{where}{counted(good, 'shift')} with a mean of {rounded(mean, 4)} ns and a "
                    f"spread of {rounded(spread, 4)} ns rms; their mean σ is {rounded(sigma, 2)} ns"
                )
        return lines + ["psatool evaluate lists all channels"] * (len(self._sums) > _MOST_LINES)

    def findings(self) -> list[Finding]:
        """Report each channel that loses many of its pulses. It need not have one in every
        event."""
        return [
            about_channel(finding, channel)
            for channel, counts in self._statuses.items()
            if channel is not None
            for finding in lost_run(
                {s: counts[s] for s in Status if s not in _WITHOUT_PULSE}, has_basis=False
            )
        ]
