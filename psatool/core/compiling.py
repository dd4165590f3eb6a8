"""Lets a command say that kernels are being compiled, without importing Numba to ask."""

from collections.abc import Callable

listeners: list[Callable[[], None]] = []


def announce() -> None:
    for listener in listeners:
        listener()
