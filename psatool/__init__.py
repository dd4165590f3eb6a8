"""Pulse shape analysis for segmented germanium detectors.

`__init__.pyi` lists the public API (docs/python.md). Its names load on first use, so that the
command line starts without Numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
