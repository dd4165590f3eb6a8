"""Choose the traces among a file's named arrays."""

from collections.abc import Mapping
from pathlib import Path

from psatool.core.errors import PsaError
from psatool.io.files.parts import listed
from psatool.io.lazy_array import LazyArray
from psatool.io.source import ChoiceError, InputLayout

_FEWEST_SAMPLES = 8  # a narrower array, such as positions, is taken for traces only if it is named


def _called(arrays: Mapping[str, LazyArray], name: str) -> list[str]:
    """List the arrays of this name. A path's beginning or its end stands for it too."""
    name = name.strip("/")
    return [name] if name in arrays else [key for key in arrays if f"/{name}/" in f"/{key}/"]


def _described(arrays: Mapping[str, LazyArray], names: list[str]) -> str:
    return listed([f"{name} {arrays[name].shape}" for name in names]) or "no array"


def choose_traces(path: Path, arrays: Mapping[str, LazyArray], layout: InputLayout) -> str:
    """Name the array that --dataset gives, or else `waveforms`, or the only one that could be."""
    names = list(arrays)
    if layout.dataset:
        if not (names := _called(arrays, layout.dataset)):
            held = _described(arrays, sorted(arrays, key=lambda name: -arrays[name].ndim))
            raise PsaError(
                f"there is no {layout.dataset!r}; name the traces with --dataset: {held}"
            )
    else:
        borrowed = _called(arrays, layout.fallback_dataset) if layout.fallback_dataset else []
        names = borrowed or _called(arrays, "waveforms") or names
    if len(names) == 1:
        return names[0]
    numeric = [name for name in names if arrays[name].ndim and arrays[name].dtype.kind in "iuf"]
    long = [name for name in numeric if arrays[name].shape[-1] >= _FEWEST_SAMPLES]
    candidates = [name for name in long if arrays[name].ndim in (2, 3)]
    if len(candidates) > 1:
        problem = f"{len(candidates)} of its arrays could be the traces"
        raise ChoiceError(
            path, f"{problem}; choose with --dataset: {_described(arrays, candidates)}"
        )
    if not candidates:
        raise PsaError(
            "it holds no traces, which are numbers of shape (rows, samples) or (rows, channels, "
            f"samples); choose with --dataset, or store them so. It has {_described(arrays, names)}"
        )
    return candidates[0]
