"""The modules that held the public names in version 0.1, for its programs and its pickles."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_NOW = {
    "psatool.calibration.learn": "psatool.api",
    "psatool.corrector": "psatool.timing.corrector",
    "psatool.errors": "psatool.core.errors",
    "psatool.io.basis": "psatool.basis.store",
    "psatool.io.calibration": "psatool.electronics.store",
    "psatool.locator": "psatool.decomposition.locator",
    "psatool.options": "psatool.core.options",
    "psatool.readout": "psatool.electronics.readout",
    "psatool.response": "psatool.electronics.response",
    "psatool.status": "psatool.core.status",
    "psatool.version": "psatool.core.version",
}


class _Forwarder:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name == "psatool.calibration":
            return ModuleSpec(name, None, is_package=True)
        return ModuleSpec(name, self) if name in _NOW else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_NOW[module.__name__])


def install() -> None:
    sys.meta_path.append(_Forwarder())
