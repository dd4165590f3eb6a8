"""Signs that a run's events are not what the basis or their file say, though they can be fitted."""

import numpy as np

from psatool.basis.model import Layout
from psatool.core.arrays import Array
from psatool.core.findings import Finding
from psatool.core.status import Status
from psatool.kernels.preprocess.pulses import Pulses

_FEWEST_EVENTS = 20
_NEIGHBOURS = 8
_ADVICE = "the events must number their channels as the basis does"


def wiring_findings(
    waveforms: Array, layout: Layout, pulses: Pulses, baseline_subtracted: bool
) -> list[Finding]:
    """`waveforms` have the basis's sample period, and `pulses` is their preprocessing."""
    good = np.flatnonzero(pulses.status == Status.GOOD)
    crowded = np.count_nonzero(pulses.status == Status.TOO_MANY_SEGMENTS)
    if baseline_subtracted and crowded > max(len(good), _FEWEST_EVENTS):
        message = "most events have charge everywhere; is the attribute baseline_subtracted true?"
        return [Finding("baseline", message)]
    if len(good) < _FEWEST_EVENTS:
        return []
    halves = pulses.segments[good][np.abs(pulses.charges[good] - 0.5) < 0.1]
    counts = np.bincount(halves, minlength=1)
    if 0.9 * len(good) < counts.max() <= len(good) and np.count_nonzero(counts) > 2:
        core = int(counts.argmax())
        message = f"channel {core} looks like the core, and in the basis is not; {_ADVICE}"
        return [Finding("channel-order", message, (core,))]
    lone = good[pulses.n_segments[good] == 1]
    astray, seen = _transients_astray(waveforms, layout, pulses, lone)
    if astray >= max(0.03 * seen, 5):
        where = f"in {astray / seen:.0%} of events the largest transient is far from the hit"
        return [Finding("channel-order", f"{where}; {_ADVICE}", facts={"share": astray / seen})]
    return []


def _transients_astray(
    waveforms: Array, layout: Layout, pulses: Pulses, rows: Array
) -> tuple[int, int]:
    """How many events have their largest transient on no neighbour, and how many have one."""
    if len(rows) < _FEWEST_EVENTS:
        return 0, 0
    segment, each = pulses.segments[rows, 0], np.arange(len(rows))
    start = int(np.clip(np.median(pulses.t0[rows]) + layout.lead, 0, waveforms.shape[2] - 2))
    power = waveforms[rows, :, start : start + 2 * layout.rise : 2].var(axis=2, dtype=float)
    power[each, segment] = 0
    power[:, [layout.core] if layout.core >= 0 else []] = 0
    power[power < 5 * np.median(power, axis=0)] = 0  # each channel's own noise
    largest = power.argmax(axis=1)
    seen = power[each, largest] > 3e-4 * pulses.energy[rows].astype(float) ** 2
    usual = layout.transients[1, segment]
    rank = (usual > usual[each, largest, None]).sum(axis=1)
    return int((seen & (rank >= _NEIGHBOURS + 2)).sum()), int(seen.sum())
