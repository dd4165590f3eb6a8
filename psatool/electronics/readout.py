"""Prepare a basis and the preprocessing for one read-out chain."""

import hashlib
import threading
from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from psatool.basis.model import Basis, Layout
from psatool.basis.transform import Transform, apply_response
from psatool.core.arrays import Array
from psatool.core.chain import Readout, Response
from psatool.core.errors import PsaError
from psatool.core.recording import Recording
from psatool.electronics.response import shaping, whitening, with_crosstalk
from psatool.kernels.preprocess.pulses import Detector

# The share of the core's charge that the segments may lack without a dead one being hit.
_DEFICIT_UNCALIBRATED, _DEFICIT_CALIBRATED = 0.15, 0.03

_SHARING = threading.Lock()
_IN_USE: WeakValueDictionary[tuple[Basis, bytes], Basis] = WeakValueDictionary()
_LATEST: list[Basis] = []  # kept for the next file of a batch


class Calibration(NamedTuple):
    """What `calibrate` learns. It holds for one basis and one sample period."""

    readout: Readout
    sigma: Response  # the uncertainties, where they apply
    sample_period_ns: float
    transients: Array  # of the basis's layout, by which that is recognised
    events: Array  # (channels,) used in each segment
    chi2_before: float
    chi2_after: float

    def check(self, layout: Layout, recording: Recording) -> None:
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
    """The share of the charge that decay leaves where it is measured, at the window's end."""
    elapsed_ns = (layout.window - layout.lead - layout.rise / 2 - 4) * layout.sample_period_ns
    return float(np.exp(-np.median(response.decay_per_us) * elapsed_ns / 1000))


def _baseline_samples(readout: Readout, recording: Recording) -> float:
    return np.inf if recording.baseline_subtracted else readout.baseline_samples


def detector_for(
    layout: Layout, recording: Recording, readout: Readout, noise: float | None = None
) -> Detector:
    response = readout.response
    white = whitening(response, layout.window, _baseline_samples(readout, recording))
    lag_ns = np.median(response.delay_ns) + 0.4 * (
        np.median(response.rise_ns) - response.basis_rise_ns
    )
    if noise and white.noise:
        noise *= white.noise / np.median(response.noise[~response.dead])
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
    )


def _chain(layout: Layout, recording: Recording, readout: Readout) -> tuple[Array, float]:
    """Each channel's matrix, but for crosstalk; and the share of its mean that it takes off."""
    response, window = readout.response, layout.window
    white = whitening(response, window, _baseline_samples(readout, recording))
    matrices = white.matrices(window) @ shaping(response, window, layout.sample_period_ns)
    return matrices / left_after_decay(response, layout), white.offset_share


def _through(matrices: Array, response: Response, period_ns: float) -> Transform:
    return lambda channels, signals: (
        matrices[channels] @ with_crosstalk(response, channels, signals, period_ns)
    )


def transform_for(layout: Layout, recording: Recording, readout: Readout) -> Transform:
    """What `basis_for` does to signals."""
    matrices, _ = _chain(layout, recording, readout)
    return _through(matrices, readout.response, layout.sample_period_ns)


def basis_for(basis: Basis, recording: Recording, readout: Readout) -> Basis:
    """The basis as this read-out shows it, after gains are divided out and noise is whitened."""
    layout, response = basis.layout, readout.response
    matrices, offset_share = _chain(layout, recording, readout)
    mixing = np.stack([response.proportional, response.differential_ns])
    if not mixing.any() and (matrices == np.eye(layout.window)).all():
        return basis
    transform = _through(matrices, response, layout.sample_period_ns)
    digest = hashlib.sha256(matrices.tobytes() + mixing.tobytes()).digest()
    return _shared(basis, digest, lambda: apply_response(basis, transform, offset_share))


def with_measured_crosstalk(basis: Basis, matrix: Array) -> Basis:
    """As AGATA applies an xdir, (seen, hit): the hit segment is scaled by the diagonal, and each
    other gains its value times the mean of the hit segment's signal and the core's."""

    def transform(channels: Array, signals: Array) -> Array:
        hit, shares = channels[0], np.r_[matrix[:, channels[0]], 0][channels]
        shares[0], source = 0, signals[:2].mean(axis=0)
        changed = signals + shares[:, None, None].astype(np.float32) * source
        changed[0] *= matrix[hit, hit] or 1
        return changed

    return _shared(basis, matrix.tobytes(), lambda: apply_response(basis, transform))


def _shared(basis: Basis, change: bytes, make: Callable[[], Basis]) -> Basis:
    """Crystals and files with the same basis and read-out use one copy."""
    with _SHARING:
        changed = _IN_USE.get((basis, change)) or _IN_USE.setdefault((basis, change), make())
        _LATEST[:] = [changed]
        return changed
