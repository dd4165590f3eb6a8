"""Check reference signals, and find their core, their segments and their time window."""

from dataclasses import dataclass

import numpy as np

from psatool.core.arrays import Array
from psatool.core.errors import OTHER_DETECTORS, PsaError
from psatool.core.recording import MAX_CHANNELS

MIN_WINDOW = 24
_END = 3  # samples averaged for the net charge
_ROWS_AT_ONCE = 4096
_BEGUN = 0.003  # of their height: the mean of the pulses has risen so far when they begin
_PROBE_ROWS = 4000


@dataclass(frozen=True)
class Signals:
    """Reference signals in their own type and scale, and how to normalise them."""

    waveforms: Array  # (points, channels, samples)
    baseline: Array  # (points, channels)
    charge: Array  # (points,) signed net charge of the hit segment
    segment: Array  # (points,)
    core: int  # -1 if there is none
    core_sign: float  # relative to the segments
    first_sample: int  # the window starts here; negative if zeros are put in front
    window: int  # this and the next two are as in `Layout`
    lead: int
    rise: int

    def unit(self, rows: Array, channels: Array) -> Array:
        """Return the windows (rows, channels, samples) in float32, scaled to unit charge."""
        times = np.arange(self.first_sample, self.first_sample + self.window)
        last = self.waveforms.shape[2] - 1
        values = self.waveforms[rows[:, None], channels].astype(np.float32)
        values = values[:, :, np.clip(times, 0, last)]
        values -= self.baseline[rows[:, None], channels, None]
        values[:, :, times < 0] = 0
        values /= self.charge[rows, None, None]
        values[:, channels == self.core] *= self.core_sign
        return np.ascontiguousarray(values)


def analyse_signals(
    waveforms: Array, positions: Array, segment: Array | None, baseline_subtracted: bool
) -> Signals:
    """Check the arguments of `build_basis`, and work out how to normalise the signals."""
    _check_shapes(waveforms, positions, segment)
    rows = np.arange(len(waveforms))
    probe = waveforms[:: max(1, len(rows) // _PROBE_ROWS)].astype(np.float64)
    lead, rise, settled = _timing(probe)
    baseline = np.zeros(waveforms.shape[:2], np.float32)
    if lead and not baseline_subtracted:
        baseline[:] = waveforms[:, :, : max(1, lead - 1)].mean(axis=2)
    net = waveforms[:, :, -_END:].mean(axis=2, dtype=np.float32) - baseline
    empty = np.flatnonzero(np.abs(net).max(axis=1) == 0)
    if empty.size:
        raise PsaError(f"row {empty[0]} has no net charge; remove such rows; {OTHER_DETECTORS}")

    core = _find_core(net, segment)
    segments_only = np.abs(net)
    if core >= 0:
        segments_only[:, core] = 0
    strongest = segments_only.argmax(axis=1)
    if segment is None:
        segment = strongest
    charge = net[rows, segment]
    weak = np.abs(charge) < 0.2 * np.abs(net).max(axis=1)
    if weak.mean() > 0.05 or not charge.all():
        row = np.flatnonzero(weak)[0]
        raise PsaError(
            f"row {row} has no net charge on its segment, channel {segment[row]}; "
            "give /segment as channel indices from 0, or leave it out"
        )
    core_sign = 1.0
    if core >= 0:
        core_sign = float(np.sign(np.median(net[:, core] / charge)))
        # Where collection is slow or shared, the larger of the two is nearer the whole charge.
        charge = np.sign(charge) * np.maximum(np.abs(charge), np.abs(net[:, core]))

    first = lead - 10 if lead > 12 else lead - 6 if lead < 4 else 0
    window = max(min(waveforms.shape[2], settled + rise) - first, MIN_WINDOW)
    return Signals(
        waveforms, baseline, charge, segment.astype(np.int32), core, core_sign,
        first, window + window % 2, lead - first, rise,
    )  # fmt: skip


def _check_shapes(waveforms: Array, positions: Array, segment: Array | None) -> None:
    if waveforms.ndim != 3 or not 2 <= waveforms.shape[1] <= MAX_CHANNELS or not len(waveforms):
        raise PsaError(
            f"the signals have shape {waveforms.shape}; a basis needs (points, channels, samples) "
            f"with at least one point and 2 to {MAX_CHANNELS} channels; {OTHER_DETECTORS}"
        )
    rows, channels, samples = waveforms.shape
    if samples < 8:
        raise PsaError(f"the signals have {samples} samples; a basis needs at least 8")
    if positions.shape != (rows, 3):
        raise PsaError(f"the positions have shape {positions.shape}; give ({rows}, 3), in mm")
    for name, values in (("position", positions), ("signal", waveforms)):
        for start in range(0, rows if values.dtype.kind == "f" else 0, _ROWS_AT_ONCE):
            part = values[start : start + _ROWS_AT_ONCE]
            bad = np.flatnonzero(~np.isfinite(part).reshape(len(part), -1).all(axis=1))
            if bad.size:
                raise PsaError(
                    f"the {name} in row {start + bad[0]} holds NaN or infinity; remove such rows"
                )
    if segment is not None and (
        segment.shape != (rows,) or segment.min() < 0 or segment.max() >= channels
    ):
        raise PsaError(
            f"/segment must hold one channel index from 0 to {channels - 1} for each of the "
            f"{rows} rows; correct it, or leave it out"
        )


def _timing(probe: Array) -> tuple[int, int, int]:
    """Return the samples before the pulses start, of a typical rise, and until all have settled."""
    steps = probe - probe[:, :, :1]
    net = steps[:, :, -_END:].mean(axis=2)
    # The sum of the channels with net charge leaves zero at once, wherever the hit is.
    weights = np.where(np.abs(net) > 0.5 * np.abs(net).max(axis=1, keepdims=True), net, 0)
    scale = (weights * net).sum(axis=1)
    if np.median(np.abs(net).max(axis=1)) <= 0.1 * np.median(np.abs(steps).max(axis=(1, 2))):
        raise PsaError(f"the signals have no net charge, as charge pulses do; {OTHER_DETECTORS}")
    progress = np.einsum("nc,nct->nt", weights[scale > 0], steps[scale > 0])
    progress /= scale[scale > 0, None]
    lead = int(np.argmax(progress.mean(axis=0) > _BEGUN))
    # Signals without a baseline have already begun in their first sample, by a little.
    first = np.mean((weights * probe[:, :, 0]).sum(axis=1)[scale > 0] / scale[scale > 0])
    lead -= bool(lead == 1 and _BEGUN < first < progress.mean(axis=0)[1])
    done = np.argmax(progress > 0.9, axis=1)
    settled = int(np.argmax(progress > 0.99, axis=1).max())
    return lead, max(int(np.median(done)) - lead, 2), settled


def _find_core(net: Array, segment: Array | None) -> int:
    """Return the channel that has net charge beside another in nearly every row, or -1."""
    charged = np.abs(net) > 0.3 * np.abs(net).max(axis=1, keepdims=True)
    if np.median(charged.sum(axis=1)) < 2:
        return -1
    if charged.mean(axis=0).max() <= 0.9:
        raise PsaError(
            f"most rows have net charge on several channels, but none is a core; {OTHER_DETECTORS}"
        )
    share = charged.mean(axis=0)
    if segment is not None:
        share[np.unique(segment)] = 0
    # In a basis of one segment two channels qualify; by convention the core comes last.
    candidates = np.flatnonzero(share > 0.9)
    return int(candidates[-1]) if candidates.size else -1
