"""What is known about a set of traces, apart from the samples."""

from dataclasses import dataclass

import numpy as np

from psatool.arrays import Array
from psatool.errors import PsaError
from psatool.options import require_positive

_BLOCK_BYTES = 16 << 20
_MOST_BLOCK_ROWS = 8192


@dataclass(frozen=True)
class Recording:
    channels: int
    samples: int
    sample_period_ns: float
    baseline_subtracted: bool = False
    kev_per_count: float | None = None

    def __post_init__(self) -> None:
        require_positive("sample_period_ns", self.sample_period_ns)
        if self.kev_per_count is not None:
            require_positive("kev_per_count", self.kev_per_count)

    def block_rows(self, itemsize: int) -> int:
        """Events to process at once: enough to reuse each segment's index, few enough for cache."""
        row_bytes = self.channels * self.samples * max(itemsize, 2)
        return int(np.clip(_BLOCK_BYTES // max(row_bytes, 1), 1, _MOST_BLOCK_ROWS))


def with_channel_axis(waveforms: Array) -> Array:
    """(rows, channels, samples), from that or from (rows, samples)."""
    waveforms = np.asarray(waveforms)
    if waveforms.ndim not in (2, 3) or waveforms.dtype.kind not in "iuf":
        raise PsaError(
            f"the waveforms are {waveforms.dtype} of shape {waveforms.shape}; "
            "give numbers of shape (rows, channels, samples) or (rows, samples)"
        )
    return waveforms[:, None, :] if waveforms.ndim == 2 else waveforms


def blocks(rows: int, size: int) -> list[slice]:
    """Consecutive ranges that cover `rows`; an empty one if there are no rows."""
    return [slice(start, min(start + size, rows)) for start in range(0, max(rows, 1), size)]
