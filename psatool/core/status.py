"""Why an event has no result. The numbers are stored in files and never change."""

from enum import IntEnum

SHIFT_COLUMNS = (
    "status",
    "shift_ns",
    "shift_sigma_ns",
    "chi2",
    "amplitude",
)  # what `correct` gives


class Status(IntEnum):
    """An event's `status`: 0 if it has a result, and else why not. See docs/formats.md."""

    GOOD = 0
    NOT_FINITE = 1
    FLAT = 2
    NOISE_ONLY = 3
    SATURATED = 4
    EDGE_OUTSIDE = 5
    NO_SEGMENT = 6
    TOO_MANY_SEGMENTS = 7
    NO_REFERENCE = 8
    NO_SOLUTION = 9
    PILE_UP = 10
    POOR_FIT = 11
    NO_BASIS = 12
    DAMAGED = 13
    DUPLICATE = 14

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")
