"""What each kind of psatool's files holds, in its current version, and how older ones catch up.

This is the format. The tuples that the kernels take are built from it by name (`records.py`), and
may change without it.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

Arrays = dict[str, Any]
"""By their paths in the file."""
Migration = Callable[[Arrays], Arrays]
"""Converts one version to the next. It gets those of the wanted arrays that the file has."""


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
    "fit/seed_reach": "f4 nodes lanes",
    "fit/typical": "f4 channels components",
    "signals": "f4 points slots window",
}

_SHAPE_LAGS = 48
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
    "step_shape": f"f8 channels {_SHAPE_LAGS}",
    "shared_noise": "f8 channels channels",
}


def _general_response(arrays: Arrays) -> Arrays:
    """Migrate a file that describes one-pole preamplifiers, with no noise shared between channels.
    It gets the further arrays of the general response, as zeros."""
    for group in ("readout/response", "learnt/readout/response", "sigma"):
        if f"{group}/gain" in arrays:
            channels = len(arrays[f"{group}/gain"])
            arrays[f"{group}/step_shape"] = np.zeros((channels, _SHAPE_LAGS))
            arrays[f"{group}/shared_noise"] = np.zeros((channels, channels))
    if "learnt/unknown_mm" in arrays:  # it stood for the whole of the mismatch that was left
        arrays["learnt/mismatch_mm"] = np.median(arrays["learnt/unknown_mm"])
    return arrays | {"readout/position_sigma_mm": 0.0, "learnt/readout/position_sigma_mm": 0.0}


_READOUT = {
    **_under("response", _RESPONSE),
    "polarity": "f8",
    "baseline_samples": "f8",
    "position_sigma_mm": "f8",
}
_LEARNT = {
    **_under("readout", _READOUT),
    "measured_noise": "f8",
    "unknown_mm": "f8 channels",
    "mismatch_mm": "f8",
}
_CALIBRATION = {
    **_under("readout", _READOUT),
    **_under("sigma", _RESPONSE | {"dead": "f8 channels"}),
    "sample_period_ns": "f8",
    "transients": "f8 2 channels channels",
    "events": "i8 channels",
    "chi2_before": "f8",
    "chi2_after": "f8",
}

_ENERGIES = {
    "energies/gain": "f8 channels",
    "energies/offset_kev": "f8",
    "energies/trace_gain": "f8",
    "energies/traces_in_kev": "b1",
    "energies/centres_mm": "f8 channels 3",
    "energies/excess": "f4 channels channels 20",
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
        3,
        _BASIS | _under("learnt", _LEARNT) | _ENERGIES,
        {1: dict, 2: _general_response},  # 2 may hold a read-out, which older readers would ignore
        ("learnt", "energies"),
    ),
    "calibration": Schema(
        "a calibration", 2, _CALIBRATION | _ENERGIES, {1: _general_response}, ("energies",)
    ),
    "library": Schema(
        "a labelled library",
        1,
        {
            "waveforms": "f4 rows channels samples",
            "sample_period_ns": "f8",
            "baseline_subtracted": "b1",
            "labels": "u1 bytes",  # JSON: each label's type and values, by its name
        },
    ),
    "fields": Schema("a crystal's fields", 1, _under("fields", _FIELDS)),
    "events": Schema("traces", 1, _under("response", _RESPONSE)),
    "signals": Schema("reference signals", 1),
    "located": Schema("the output of locate", 1),
    "corrected": Schema("the output of correct", 1),
    "sidecar": Schema("the provenance of another file", 1),
    "report": Schema("a plot or a study's numbers", 1),
}
