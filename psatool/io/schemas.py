"""What each kind of psatool's files holds, in its current version, and how older ones catch up.

This is the format. The tuples that the kernels take are built from it by name (`records.py`), and
may change without it.
"""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from psatool.core.status import Status

Arrays = dict[str, Any]
"""By their paths in the file."""


class Migration(NamedTuple):
    """From one version to the next."""

    adds: tuple[str, ...]  # the paths, or their first parts, that the older version lacks
    convert: Callable[[Arrays], Arrays]  # of the arrays that were asked for and exist


class Schema(NamedTuple):
    """`arrays` gives each path a type and dimensions, such as "f4 nodes 3". Dimensions of one
    name are equal throughout a top-level group."""

    title: str
    version: int
    arrays: Mapping[str, str] = {}
    migrations: Mapping[int, Migration] = {}  # by the older version
    optional: tuple[str, ...] = ()  # top-level groups that may be absent as a whole

    def forms(self, has: Callable[[str], bool]) -> dict[str, str]:
        """`arrays`, but for the optional groups that a file lacks."""
        absent = [group for group in self.optional if not has(group)]
        return {path: form for path, form in self.arrays.items() if group_of(path) not in absent}


def group_of(path: str) -> str:
    return path.partition("/")[0]


def _under(group: str, arrays: Mapping[str, str]) -> dict[str, str]:
    return {f"{group}/{name}": form for name, form in arrays.items()}


_SPACE = {
    "channels": "i4 channels slots",
    "spans": "i4 channels slots 2",
    "axes": "f4 channels slots window components",
    "derivatives": "f4 channels 3 components components",
    "overlaps": "f4 channels channels components components",
}
_TREE = {
    "points": "f4 nodes components lanes",
    "constants": "f4 nodes constants lanes",
    "children": "i4 nodes lanes",
    "roots": "i4 channels 2",
    "leaves": "i4 channels 2",
}
_BASIS = {
    "layout/sample_period_ns": "f8",
    "layout/core": "i8",
    "layout/first_sample": "i8",
    "layout/window": "i8",
    "layout/lead": "i8",
    "layout/rise": "i8",
    "layout/points": "i8 channels",
    "layout/onset": "f8 channels 3",
    "layout/transients": "f8 2 channels channels",
    **_under("grid/space", _SPACE),
    **_under("grid/tree", _TREE),
    "grid/transposed": "f4 channels 3 components components",
    "grid/typical": "f4 channels components",
    "grid/positions": "f4 points 3",
    **_under("fit/space", _SPACE),
    "fit/lattice/origin": "f8 channels 3",
    "fit/lattice/step": "f8 channels",
    "fit/lattice/shape": "i8 channels 3",
    "fit/lattice/first": "i8 channels",
    "fit/lattice/coefficients": "f4 knots components",
    "fit/lattice/depth": "f4 knots",
    "fit/lattice/roughness": "f4 knots",
    "fit/lattice/region": "i4 knots",
    "fit/lattice/directions": "f4 regions directions components",
    "fit/errors": "f4 channels components",
    **_under("fit/seeds", _TREE),
    "fit/seed_positions": "f4 seeds 3",
    "fit/seed_gaps": "f4 channels gaps gaps",
    "fit/seed_reach": "f4 nodes lanes",
    "fit/typical": "f4 channels components",
    "fit/transposed": "f4 channels 3 components components",
    "signals": "f4 points slots window",
}

_RESPONSE = {
    "gain": "f8 channels",
    "delay_ns": "f8 channels",
    "rise_ns": "f8 channels",
    "basis_rise_ns": "f8",
    "decay_per_us": "f8 channels",
    "proportional": "f8 channels channels",
    "differential_ns": "f8 channels channels",
    "dead": "b1 channels",
    "noise": "f8 channels",
    "noise_correlation": "f8 lags",
}
_READOUT = {**_under("response", _RESPONSE), "polarity": "f8", "baseline_samples": "f8"}
_LEARNT = {**_under("readout", _READOUT), "measured_noise": "f8", "unknown_mm": "f8 channels"}
_CALIBRATION = {
    **_under("readout", _READOUT),
    **_under("sigma", _RESPONSE | {"dead": "f8 channels"}),
    "sample_period_ns": "f8",
    "transients": "f8 2 channels channels",
    "events": "i8 channels",
    "chi2_before": "f8",
    "chi2_after": "f8",
}

_FIELDS = {
    "origin": "f8 3",
    "step": "f8",
    "rows": "i4 nx ny nz",
    "potential": "f4 rows",
    "field": "f4 rows 3",
    "weighting": "f4 rows contacts",
}

SCHEMAS = {
    "basis": Schema(
        "a basis",
        2,
        _BASIS | _under("learnt", _LEARNT),
        {1: Migration((), dict)},  # 2 may hold a read-out, which older readers would ignore
        ("learnt",),
    ),
    "calibration": Schema("a calibration", 1, _CALIBRATION),
    "fields": Schema("a crystal's fields", 1, _under("fields", _FIELDS)),
    "events": Schema("traces", 1, _under("response", _RESPONSE)),
    "signals": Schema("reference signals", 1),
    "located": Schema("the output of locate", 1),
    "corrected": Schema("the output of correct", 1),
    "sidecar": Schema("the provenance of another file", 1),
    "report": Schema("a plot or a study's numbers", 1),
}

COLUMNS = {
    "status": ("", ", ".join(f"{status.value} {status.label}" for status in Status)),
    "shift_ns": ("ns", "how much later the event is than the reference"),
    "shift_sigma_ns": ("ns", "standard deviation of shift_ns"),
    "chi2": ("", "chi-square per degree of freedom"),
    "n_hits": ("", "rows of /hits that belong to this event"),
    "crystal_id": ("", "as the input numbers its crystals"),
    "timestamp": ("", "in the input's own ticks"),
    "core_energy": ("keV", "as the digitiser measured it"),
    "entry_id": ("", "the same for events in coincidence"),
    "event": ("", "row of the input"),
    "segment": ("", "channel index of the hit segment"),
    **{f"{axis}_mm": ("mm", "position in the frame of the basis") for axis in "xyz"},
    **{f"sigma_{axis}_mm": ("mm", f"standard deviation of {axis}_mm") for axis in "xyz"},
    **{f"lab_{axis}_mm": ("mm", "position in the laboratory") for axis in "xyz"},
    "energy": (None, "energy of the interaction"),
    "sigma_energy": (None, "standard deviation of energy"),
    **{
        f"correlation_{a}{b}": ("", f"of the errors of {a}_mm and {b}_mm")
        for a, b in pairwise("xyz")
    },
    "correlation_xz": ("", "of the errors of x_mm and z_mm"),
    "lead": ("", "how far the next best solution is behind, as a chi-square"),
    "total_energy": (None, "net charge of the event, also where it has no hits"),
}
"""The units and description of each column of /events, /hits and /truth; None: the energy's."""
