"""A format is one file in its folder. Nothing else has to list it."""

import pkgutil
from functools import cache
from importlib import import_module
from typing import Any


@cache
def formats_in(package: str, interface: type) -> list[Any]:
    """The classes of a package's modules that implement `interface`."""
    names = (each.name for each in pkgutil.iter_modules(import_module(package).__path__))
    modules = (import_module(f"{package}.{name}") for name in names)
    return [
        each
        for module in modules
        for each in vars(module).values()
        if isinstance(each, type)
        and issubclass(each, interface)
        and each.__module__ == module.__name__
    ]
