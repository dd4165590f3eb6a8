"""Read the reference signals of a basis from a file of traces, or a laboratory's basis."""

import re
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import OTHER_DETECTORS, PsaError
from psatool.core.findings import warn
from psatool.core.recording import blocks, require_sane_basis
from psatool.core.threads import ordered_map
from psatool.detector.layout import DETECTOR
from psatool.io.agata.root import has_branch, is_root, open_tree, read_branch
from psatool.io.channels import places_of
from psatool.io.formats import open_source
from psatool.io.hdf5.reading import about, reading, require_readable, require_stored
from psatool.io.row_file import RowFile
from psatool.io.source import InputLayout, TraceSource
from psatool.kernels.preprocess.resample import Resampler

_DAT_MARK = b"GRETA basis signals"
_DAT_HEADER_BYTES, _DAT_CHANNELS, _DAT_SAMPLES, _DAT_PERIOD_NS = 256, 37, 50, 10.0
_DAT_RECORD = np.dtype(
    [
        ("segment", "i1"),
        ("grid_indices", "i1", 3),
        ("position", "<f4", 3),
        ("signals", "<f4", (_DAT_CHANNELS, _DAT_SAMPLES)),
        ("useful_samples", "<i4", (2, _DAT_CHANNELS)),
    ]
)
# The sample period of each form of AGATA basis, by the length of its branch `spulse`.
_ROOT_PERIODS_NS = {DETECTOR.channels * 56: 10.0, DETECTOR.channels * 121: 5.0}
_PREAMPLIFIER_NS = 30.0  # the time constant applied to the 5 ns signals, which have no response


class SignalSet(NamedTuple):
    """Reference signals and their positions, as `build_basis` takes them."""

    waveforms: Array
    position_mm: Array
    sample_period_ns: float
    segment: Array | None
    baseline_subtracted: bool


def dat_points(path: Path) -> int | None:
    """Count the points of a GRETINA basis. Returns None if the file is not one."""
    require_readable(path)
    with reading(path), open(path, "rb") as file:
        header = file.read(_DAT_HEADER_BYTES)
        if not header.startswith(_DAT_MARK):
            return None
        sizes = re.search(
            rb"(\d+)\W*basis points?\W*(\d+)\W*grid segments\W*(\d+)\W*time steps", header
        )
        if sizes is None:
            raise PsaError("the header of this GRETINA basis gives no sizes; see docs/formats.md")
        points, *shape = map(int, sizes.groups())
        if shape != [_DAT_CHANNELS, _DAT_SAMPLES]:
            raise PsaError(
                f"this GRETINA basis has {shape[0]} channels of {shape[1]} samples, not "
                f"{_DAT_CHANNELS} of {_DAT_SAMPLES}; convert it to HDF5"
            )
        require_sane_basis((points, *shape), 4)
        if path.stat().st_size < _DAT_HEADER_BYTES + points * _DAT_RECORD.itemsize:
            raise PsaError(
                f"the file is truncated: its header claims {points:,} points; copy it again"
            )
        return points


def _read_dat(path: Path, points: int, period_ns: float | None) -> SignalSet:
    waveforms = np.empty((points, _DAT_CHANNELS, _DAT_SAMPLES), np.float32)
    positions, segment = np.empty((points, 3), np.float32), np.empty(points, np.int16)
    with reading(path), open(path, "rb") as file:
        file.seek(_DAT_HEADER_BYTES)
        for rows in blocks(points, 2048):
            records = np.fromfile(file, _DAT_RECORD, rows.stop - rows.start)
            waveforms[rows], positions[rows] = records["signals"], records["position"]
            segment[rows] = records["segment"]
    waveforms[:, :, -1] = waveforms[:, :, -2]  # the laboratory's last sample is not to be trusted
    return SignalSet(waveforms, positions, period_ns or _DAT_PERIOD_NS, segment, True)


def _read_root(path: Path, layout: InputLayout) -> SignalSet:
    tree = open_tree(path, layout.dataset or "tree", ["pos", "spulse"], "basis")
    with closing(tree.file), about(path):
        points = int(tree.num_entries)
        branches = ["spulse", "core"] if "core" in tree else ["spulse"]

        def signals(rows: slice) -> Array:
            parts = [read_branch(path, tree, name, rows) for name in branches]
            return parts[0] if parts[0].shape[1] in _ROOT_PERIODS_NS else np.hstack(parts)

        length = signals(slice(0, 1)).shape[1]
        if length not in _ROOT_PERIODS_NS:
            raise PsaError(
                f"spulse has {length} values, which fits no known AGATA basis; see docs/arrays.md"
            )
        period = _ROOT_PERIODS_NS[length]
        shape = (points, DETECTOR.channels, length // DETECTOR.channels)
        require_sane_basis(shape, 4)
        to_10_ns = Resampler(shape[2], period, 10.0)
        waveforms = np.empty((*shape[:2], to_10_ns.samples), np.float32)
        for rows in blocks(points, 2048):
            raw = signals(rows).reshape(-1, *shape[1:])
            waveforms[rows] = to_10_ns(raw if period == 10 else _through_preamplifier(raw, period))
        positions = read_branch(path, tree, "pos", slice(0, points))
    # The branch `seg` starts at 0 or at 1, so the segment is found from the net charge instead.
    return SignalSet(
        waveforms, positions, 10.0 * (layout.sample_period_ns or period) / period, None, True
    )


def _through_preamplifier(bare: Array, period_ns: float) -> Array:
    """Apply a one-pole low-pass filter, which is exact for signals linear between samples."""
    from scipy.signal import lfilter

    x = period_ns / _PREAMPLIFIER_NS
    kept, mean = np.exp(-x), (1 - np.exp(-x)) / x
    return lfilter([1 - mean, mean - kept], [1, -kept], bare)


def _require_sane(source: TraceSource, itemsize: int) -> None:
    shape = source.rows or 0, source.recording.channels, source.recording.samples
    require_sane_basis(shape, itemsize)


def all_traces(source: TraceSource, threads: int | None) -> Array:
    """Read the traces of any source into memory, (rows, channels, samples)."""
    _require_sane(source, 4)
    pending = source.blocks(source.block_rows())
    return np.concatenate(list(ordered_map(lambda block: block().waveforms, pending, threads)))


def read_labelled(
    path: Path, layout: InputLayout, names: list[str], threads: int | None
) -> dict[str, Any]:
    """Read pulses of any detector and their labels, as the arguments of `build_library`.
    What is wrong with the file is given to `warnings`."""
    with open_source(path, layout) as file, reading(path):
        _require_sane(file, 4)
        for name in names:
            if not getattr(column := file.carried.get(name), "shape", ()):
                others = ", ".join(file.carried) or "none"
                raise PsaError(
                    f"there is no dataset {name} with a value for each pulse; it has: {others}"
                )
            if isinstance(column, h5py.Dataset):
                require_stored(column)
        arguments = {
            "labels": {name: np.concatenate([*file.carried_values((name,))]) for name in names},
            "waveforms": all_traces(file, threads),
            "sample_period_ns": file.recording.sample_period_ns,
            "baseline_subtracted": file.recording.baseline_subtracted,
        }
    warn(file.findings)
    return arguments


def _read_positioned(
    path: Path, layout: InputLayout, threads: int | None
) -> tuple[SignalSet, Sequence[int] | None]:
    """Read traces that have the column `position_mm`. Also returns their channels' numbers."""
    with open_source(path, layout._replace(channels=None)) as file, reading(path):
        if not isinstance(file, RowFile) or (positions := file.read_column("position_mm")) is None:
            raise PsaError(
                f"there is no /position_mm; store each signal's x, y and z; {OTHER_DETECTORS}"
            )
        _require_sane(file, file.read(slice(0, 0)).itemsize)
        recording, segment = file.recording, file.read_column("segment")
        known = recording.sample_period_ns, segment, recording.baseline_subtracted
        warn(file.findings)
        return SignalSet(file.read_all(threads), positions, *known), file.channel_numbers


def _of_channels(signals: SignalSet, places: list[int]) -> SignalSet:
    """Keep the channels at these `places`, and the signals whose net charge is in one of them."""
    signals = signals._replace(waveforms=signals.waveforms.take(places, axis=1))
    if signals.segment is None:
        return signals
    rows, segment = np.nonzero(signals.segment.reshape(-1, 1) == places)
    kept = {name: getattr(signals, name)[rows] for name in ("waveforms", "position_mm")}
    return signals._replace(segment=segment, **kept)


def is_agata_basis(path: Path, dataset: str | None = None) -> bool:
    return is_root(path) and has_branch(path, dataset or "tree", "spulse")


def read_signals(path: Path, layout: InputLayout, threads: int | None) -> SignalSet:
    """Read reference signals in whichever format the file's content shows."""
    numbers = None
    if (points := dat_points(path)) is not None:
        signals = _read_dat(path, points, layout.sample_period_ns)
    elif is_agata_basis(path, layout.dataset):
        signals = _read_root(path, layout)
    else:
        signals, numbers = _read_positioned(path, layout, threads)
    if not layout.channels:
        return signals
    stored = numbers or range(signals.waveforms.shape[1])
    return _of_channels(signals, places_of(layout.channels, stored))
