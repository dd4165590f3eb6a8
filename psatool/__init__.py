"""Pulse shape analysis for segmented germanium detectors.

The names below are the public API (docs/python.md). They load on first use, so that the
command line starts without Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from psatool.errors import PsaError
from psatool.options import Options
from psatool.status import Status
from psatool.version import __version__

if TYPE_CHECKING:
    from psatool.api import correct, locate
    from psatool.basis.build import build_basis
    from psatool.basis.model import Basis
    from psatool.calibration.learn import calibrate
    from psatool.evaluate.scores import score
    from psatool.io.basis import load_basis, save_basis
    from psatool.io.calibration import load_calibration, save_calibration
    from psatool.readout import Calibration

_HOMES = {
    "Basis": "basis.model",
    "Calibration": "readout",
    "build_basis": "basis.build",
    "calibrate": "calibration.learn",
    "correct": "api",
    "load_basis": "io.basis",
    "load_calibration": "io.calibration",
    "locate": "api",
    "save_basis": "io.basis",
    "save_calibration": "io.calibration",
    "score": "evaluate.scores",
}

__all__ = [
    "Basis",
    "Calibration",
    "Options",
    "PsaError",
    "Status",
    "__version__",
    "build_basis",
    "calibrate",
    "correct",
    "load_basis",
    "load_calibration",
    "locate",
    "save_basis",
    "save_calibration",
    "score",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'psatool' has no attribute {name!r}")
    return getattr(import_module(f"psatool.{_HOMES[name]}"), name)
