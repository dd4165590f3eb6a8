"""Prepare a basis and the preprocessing for one read-out chain."""

import hashlib
import threading
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from psatool.basis.model import Basis, Layout
from psatool.basis.transform import Transform, apply_response
from psatool.core.arrays import Array
from psatool.core.chain import EnergyScale, Readout, Response
from psatool.core.errors import PsaError
from psatool.core.findings import counted, spans
from psatool.core.recording import Recording
from psatool.core.version import __version__
from psatool.electronics.response import shaping, whitening, with_crosstalk
from psatool.electronics.tails import Tails
from psatool.kernels.preprocess.pulses import Detector
from psatool.kernels.runtime.simd import LANES

# The share of the core's charge that the segments may lack without a dead one being hit.
_DEFICIT_UNCALIBRATED, _DEFICIT_CALIBRATED = 0.15, 0.03
_LAG_PER_RISE = 0.4  # how much later a pulse seems to start, for each ns of a slower preamplifier

_SHARING = threading.Lock()
_IN_USE: WeakValueDictionary[tuple[Basis, bytes | str], Basis] = WeakValueDictionary()
_LATEST: list[Basis] = []  # kept for the next file of a batch


class Calibration(NamedTuple):
    """The electronics of one crystal, as `calibrate` fits them.

    It holds for one basis and one sample period. Pass it to `locate` or `correct`.

    Attributes
    ----------
    readout
        The fitted values. `readout.response` has each channel's `gain`, `delay_ns`, `rise_ns`,
        `decay_per_us`, `noise` and `dead`, and the crosstalk, `proportional` and `differential_ns`.
    sigma
        The statistical uncertainties of `readout.response`, and NaN where none applies.
    sample_period_ns
        The sample period of the events that were fitted.
    transients
        The basis's typical image charges, (2, segments, channels), by which it is recognised.
    events
        How many events were used in each segment, (channels,).
    chi2_before, chi2_after
        The events' median χ² for each degree of freedom, without and with the calibration.
    energies
        The correction of the energies, if a source was named.
    """

    readout: Readout
    sigma: Response
    sample_period_ns: float
    transients: Array
    events: Array
    chi2_before: float
    chi2_after: float
    energies: EnergyScale | None = None

    def __repr__(self) -> str:
        dead = self.readout.response.dead
        return (
            f"<Calibration of {len(dead)} channels at {self.sample_period_ns:g} ns, "
            f"from {counted(int(self.events.sum()), 'event')}: χ² {self.chi2_before:.2f} before, "
            f"{self.chi2_after:.2f} after; dead: {spans(np.flatnonzero(dead)) or 'none'}>"
        )

    def check(self, layout: Layout, recording: Recording) -> None:
        """Raise `PsaError` unless it was made for this basis and this sample period."""
        theirs, ours = self.transients.shape[-1], len(layout.points)
        if theirs != ours:
            raise PsaError(
                f"the calibration is for another detector, with {theirs} channels and not {ours}; "
                "run calibrate on this detector's events"
            )
        if not np.allclose(self.transients, layout.transients, rtol=1e-3, atol=1e-6):
            raise PsaError(
                "the calibration was made for another detector or basis; "
                "run calibrate with this basis"
            )
        if not np.isclose(self.sample_period_ns, recording.sample_period_ns, rtol=1e-5):
            raise PsaError(
                f"the calibration is for a sample period of {self.sample_period_ns:g} ns, not "
                f"{recording.sample_period_ns:g} ns; run calibrate on events like these"
            )


def left_after_decay(response: Response, layout: Layout) -> float:
    """Return the share of the charge that decay leaves where it is measured, at a window's end."""
    elapsed_ns = (layout.window - layout.lead - layout.rise / 2 - 4) * layout.sample_period_ns
    return float(np.exp(-np.median(response.decay_per_us) * elapsed_ns / 1000))


def _baseline_samples(readout: Readout, recording: Recording) -> float:
    return np.inf if recording.baseline_subtracted else readout.baseline_samples


def detector_for(
    layout: Layout,
    recording: Recording,
    readout: Readout,
    noise: float | None = None,
    tails: Tails | None = None,
) -> Detector:
    """Collect what preprocessing needs. `noise` is the user's rms in counts, if given."""
    response = readout.response
    white = whitening(response, layout.window, _baseline_samples(readout, recording))
    slower_ns = np.median(response.rise_ns) - response.basis_rise_ns
    lag_ns = np.median(response.delay_ns) + _LAG_PER_RISE * slower_ns
    if noise and white.noise:
        noise *= white.noise / np.median(response.noise[~response.dead])
    rest, tail_decay = np.pad(tails or np.zeros((2, len(response.gain))), ((0, 0), (0, LANES)))
    tail_decay[np.flatnonzero(response.dead)] = 0  # or its level would tilt the common slope
    decay = tails.decay if tails else response.decay_per_us * layout.sample_period_ns / 1000
    return Detector(
        core=-1 if layout.core < 0 or response.dead[layout.core] else layout.core,
        window=layout.window,
        lead=layout.lead,
        rise=layout.rise,
        covered=layout.points > 0,
        onset=layout.onset - [0, 0, lag_ns / layout.sample_period_ns],
        transients=np.ascontiguousarray(layout.transients[1], np.float32),
        gain=np.where(response.dead, 0, 1 / response.gain).astype(np.float32),
        weight=white.weight.astype(np.float32),
        whitening=np.array([*white.taps, white.offset_share], np.float32),
        polarity=float(readout.polarity),
        deficit=_DEFICIT_CALIBRATED if white.noise else _DEFICIT_UNCALIBRATED,
        zero_baseline=bool(recording.baseline_subtracted),
        noise=float(noise or white.noise),
        decay=decay.astype(np.float32),
        tail_decay=tail_decay.astype(np.float32),
        rest=rest.astype(np.float32),
    )


def transform_for(layout: Layout, recording: Recording, readout: Readout) -> Transform:
    """Return the function that `basis_for` applies to a basis's signals."""
    response, period_ns = readout.response, layout.sample_period_ns
    white = whitening(response, layout.window, _baseline_samples(readout, recording))
    matrices = white.matrices(layout.window) @ shaping(response, layout.window, period_ns)
    matrices /= left_after_decay(response, layout)
    return lambda channels, signals: (
        matrices[channels] @ with_crosstalk(response, channels, signals, period_ns)
    )


def basis_for(basis: Basis, recording: Recording, readout: Readout) -> Basis:
    """Return the basis as this read-out shows it, with gains divided out and noise whitened."""
    layout, response = basis.layout, readout.response
    baseline_samples = _baseline_samples(readout, recording)

    def transformed() -> Basis:
        made = cache(partial(transform_for, layout, recording, readout))  # only if it is needed

        def transform(channels: Array, signals: Array) -> Array:
            return made()(channels, signals)

        if not (response.proportional.any() or response.differential_ns.any()):  # no crosstalk
            impulses = np.tile(np.eye(layout.window, dtype=np.float32), (basis.channels, 1, 1))
            if (transform(np.arange(basis.channels), impulses) == impulses).all():
                return basis
        offset_share = whitening(response, layout.window, baseline_samples).offset_share
        changed = apply_response(basis, transform, offset_share)
        if basis.prepared and basis.prepared.key == key:
            changed.read_prepared = basis.prepared.read
        return changed

    return _shared(basis, key := readout_key(recording, readout), transformed)


def readout_key(recording: Recording, readout: Readout) -> str:
    """A digest of all that `basis_for` does to a basis."""
    response = readout.response
    # The gains change the basis only through the weights of the channels' noise.
    relative = response._replace(gain=np.zeros(0), noise=response.noise / np.abs(response.gain))
    values = np.concatenate(
        [np.ravel(v) for v in (*relative, _baseline_samples(readout, recording))]
    )
    return hashlib.sha256(values.tobytes() + __version__.encode()).hexdigest()


def with_measured_crosstalk(basis: Basis, matrix: Array) -> Basis:
    """Apply AGATA's crosstalk matrix (an xdir file), (victim, hit segment), to a basis.

    The hit segment is scaled by the diagonal. Each other segment gains its entry times the mean of
    the hit segment's signal and the core's.
    """

    def transform(channels: Array, signals: Array) -> Array:
        hit, shares = channels[0], np.r_[matrix[:, channels[0]], 0][channels]
        shares[0], source = 0, signals[:2].mean(axis=0)
        changed = signals + shares[:, None, None].astype(np.float32) * source
        changed[0] *= matrix[hit, hit] or 1
        return changed

    return _shared(basis, matrix.tobytes(), lambda: apply_response(basis, transform))


def _shared(basis: Basis, change: bytes | str, make: Callable[[], Basis]) -> Basis:
    """Return `make()`, or the copy that another crystal or file with this `change` is using."""
    with _SHARING:
        if (changed := _IN_USE.get((basis, change)) or make()) is not basis:
            _IN_USE[basis, change] = changed
            _LATEST[:] = [changed]
        return changed
