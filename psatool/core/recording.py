"""What is known about a set of traces, apart from the samples."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import PsaError
from psatool.core.options import require_positive

MAX_ROWS, MAX_TRACE_CHANNELS, MAX_ROW_SAMPLES, MAX_SAMPLES = 10**9, 10**4, 10**7, 10**12
MAX_BASIS_POINTS, MAX_BASIS_BYTES, MAX_CHANNELS = 5_000_000, 16 << 30, 256
_BLOCK_BYTES = 16 << 20
_MOST_BLOCK_ROWS = 8192
_MOST_RESAMPLING = 32
_LEARNING_SAMPLES = 40_000_000
_LONGEST_SEARCH = 100  # rows looked at for each one wanted
SURVEY_ROWS, MEAN_ROWS, CALIBRATION_ROWS = 1000, 2000, 20_000


@dataclass(frozen=True)
class Recording:
    """The shape, sampling, scale and channel order of a run's traces."""

    channels: int
    samples: int
    sample_period_ns: float
    baseline_subtracted: bool = False
    kev_per_count: float | None = None
    channel_order: str | None = None  # a `ChannelOrder`; None is the basis's own

    def __post_init__(self) -> None:
        require_positive("sample_period_ns", self.sample_period_ns)
        if self.kev_per_count is not None:
            require_positive("kev_per_count", self.kev_per_count)

    def require_channels(self, channels: int, whose: str, advice: str) -> None:
        """Refuse a basis, a library or a reference that has another number of `channels`."""
        if self.channels != channels:
            raise PsaError(
                f"the events have {self.channels} channels but the {whose} has {channels}; {advice}"
            )

    def require_near(self, period_ns: float, whose: str) -> None:
        """Refuse a period so unlike ours that it is a mistake, and not a case for resampling."""
        if not 1 / _MOST_RESAMPLING <= period_ns / self.sample_period_ns <= _MOST_RESAMPLING:
            raise PsaError(
                f"the sample period is {self.sample_period_ns:g} ns but the {whose}'s is "
                f"{period_ns:g} ns, too unlike; check its unit, or give --sample-period-ns"
            )

    def first_usable(self, parts: Iterable[Array], most: int) -> Array:
        """The first `most` events that are mostly finite and not flat, or as many as memory allows.

        `parts` are the run's traces from its start, each (rows, channels, samples).
        """
        most = int(np.clip(_LEARNING_SAMPLES // max(self.channels * self.samples, 1), 1, most))
        kept, count, unseen = [], 0, _LONGEST_SEARCH * most
        for values in (part[rows] for part in parts for rows in blocks(len(part), most)):
            usable = has_signals(values)
            kept.append(values[np.flatnonzero(usable[:unseen])[: most - count]])
            count, unseen = count + len(kept[-1]), unseen - len(values)
            if count == most or unseen <= 0:
                break
        return kept[0] if len(kept) == 1 else np.concatenate(kept)

    def chunk_rows(self, itemsize: int = 0) -> int:
        """The events that are fitted and examined together, however their samples are stored."""
        rows = self.block_rows(itemsize)
        return rows // 64 * 64 or rows

    def block_rows(self, itemsize: int) -> int:
        """Events to process at once: enough to reuse each segment's index, few enough for cache."""
        return int(np.clip(_BLOCK_BYTES // max(self.row_bytes(itemsize), 1), 1, _MOST_BLOCK_ROWS))

    def row_bytes(self, itemsize: int = 0) -> int:
        """The size of one event's samples, with at least 16 bits for each."""
        return self.channels * self.samples * max(itemsize, 2)


def has_signals(waveforms: Array) -> Array:
    """Tell which of (events, channels, samples) are mostly finite and not flat."""
    samples = waveforms[:, :, :: waveforms.shape[2] // 4 + 1]
    usable = (samples != waveforms[:, :, -1:]).any(axis=(1, 2))
    return usable & (np.isfinite(samples).mean(axis=(1, 2)) > 0.5)


def with_channel_axis(waveforms: Array) -> Array:
    """Check a user's array of traces, and give (rows, samples) the axis of its one channel."""
    if isinstance(waveforms, str | os.PathLike):
        raise PsaError(
            f"the waveforms are the path {os.fspath(waveforms)!r}, and not an array; to work on a "
            "file, use psatool.locate_run(psatool.open_run(path, basis=basis))"
        )
    waveforms = np.asarray(waveforms)
    if waveforms.ndim not in (2, 3) or waveforms.dtype.kind not in "iuf":
        raise PsaError(
            f"the waveforms are {waveforms.dtype} of shape {waveforms.shape}; "
            "give numbers of shape (rows, channels, samples) or (rows, samples)"
            + ", which for a single trace is waveforms[None]"
            * (waveforms.ndim == 1)
        )
    return waveforms[:, None, :] if waveforms.ndim == 2 else waveforms


def blocks(rows: int, size: int) -> list[slice]:
    """Consecutive ranges that cover `rows`; an empty one if there are no rows."""
    return [slice(start, min(start + size, rows)) for start in range(0, max(rows, 1), size)]


def equal_blocks(rows: int, count: int) -> list[slice]:
    """`count` consecutive ranges that cover `rows`, and differ in length by one at most."""
    return [slice(rows * k // count, rows * (k + 1) // count) for k in range(count)]


def require_sane_size(shape: tuple[int, ...]) -> None:
    """Refuse a header that no real file has, before anything is allocated for it."""
    row = math.prod(shape[1:])
    if (
        shape[0] > MAX_ROWS
        or row > MAX_ROW_SAMPLES
        or shape[0] * row > MAX_SAMPLES
        or (len(shape) == 3 and shape[1] > MAX_TRACE_CHANNELS)
    ):
        raise PsaError(
            f"its header claims shape {shape}, beyond the limits of {MAX_ROWS:,} rows, "
            f"{MAX_TRACE_CHANNELS:,} channels, {MAX_ROW_SAMPLES:,} samples an event and "
            f"{MAX_SAMPLES:.0e} in all; the file is damaged, has its axes in another order "
            "than (rows, channels, samples), or must be split"
        )


def require_sane_basis(shape: tuple[int, ...], itemsize: int) -> None:
    if math.prod(shape) * itemsize > MAX_BASIS_BYTES or shape[0] > MAX_BASIS_POINTS:
        raise PsaError(
            f"signals of shape {shape} are beyond the limits of {MAX_BASIS_POINTS:,} points and "
            f"{MAX_BASIS_BYTES >> 30} GiB for a basis; use fewer points or samples"
        )
