"""A random read-out with the faults that measured data have."""

import numpy as np

from psatool.core.arrays import Array, Table
from psatool.core.chain import Response
from psatool.electronics.response import NOISE_LAGS, autoregression, ideal_response
from psatool.simulation.description import Crystal
from psatool.simulation.geometry import shape_of

_FANO_KEV = 3.3e-4  # the variance of the charge, in keV², for each keV that is deposited
_FILTER_NOISE_KEV, _FILTER_GAINS = 0.43, 1e-3  # the σ of a digitiser's energies, and of their gains


def typical_faults(crystal: Crystal, noise: float, seed: int) -> Response:
    """Draw a response with `noise` counts rms, and faults as listed in docs/calibration.md."""
    channels, core = crystal.segments + 1, crystal.segments
    rng = np.random.default_rng([seed, 2**32])
    layout = shape_of(crystal).channels
    touching = np.zeros((channels, channels), bool)
    touching[layout[1:], layout[:-1]] = touching[layout, np.roll(layout, 1, axis=1)] = True
    among_segments = ~np.eye(channels, dtype=bool)
    among_segments[core] = among_segments[:, core] = False
    gain, delay = rng.normal(1, 0.03, channels), rng.normal(0, 4, channels)
    return ideal_response(channels)._replace(
        gain=gain / gain.mean(),
        delay_ns=delay - delay.mean(),
        rise_ns=rng.normal(45, 4, channels),
        basis_rise_ns=crystal.preamplifier.rise_ns,
        decay_per_us=1 / rng.normal(50, 3, channels),
        proportional=rng.normal(-1.5e-3, 5e-4, (channels, channels)) * among_segments,
        differential_ns=rng.normal(2, 0.6, (channels, channels))
        * ((touching | touching.T) & among_segments),
        noise=noise * rng.uniform(0.8, 1.2, channels),
        noise_correlation=0.5 ** np.arange(1, NOISE_LAGS + 1),
    )


def coloured_noise(response: Response, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Draw the response's correlated noise, in counts, of `shape` (events, channels, samples)."""
    noise = rng.standard_normal(shape, np.float32)
    if response.shared_noise.any():
        values, vectors = np.linalg.eigh(np.eye(shape[1]) + response.shared_noise)
        noise = (vectors * np.sqrt(values.clip(min=0))).astype(np.float32) @ noise
    if response.noise_correlation.any():
        a1, a2, innovation = autoregression(response.noise_correlation)
        first = a1 / (1 - a2)
        noise[:, :, 1:2] = first * noise[:, :, :1] + np.sqrt(1 - first**2) * noise[:, :, 1:2]
        # Not scipy.signal.lfilter, whose import takes longer than this loop, vectorised on events.
        for t in range(2, shape[2]):
            noise[:, :, t] = (
                a1 * noise[:, :, t - 1] + a2 * noise[:, :, t - 2] + innovation * noise[:, :, t]
            )
    return noise * response.noise[:, None].astype(np.float32)


def digitiser_energies(
    event: Array,
    charges: Array,
    count: int,
    response: Response | None,
    seed: int,
    rng: np.random.Generator,
) -> Table:
    """The columns `core_energy` and `segment_energy` of `count` events, from their hits' `charges`.

    Those are (hits, channels) in keV, and `event` numbers them. An imperfect `response` adds its
    crosstalk, and gains that were calibrated to 0.1%.
    """
    kev, deposits = np.zeros((count, charges.shape[1])), charges[:, -1:].clip(min=1e-3)
    np.add.at(kev, event, charges * rng.normal(1, np.sqrt(_FANO_KEV / deposits)))
    if response:
        gains = np.random.default_rng([seed, 2**32 + 3]).normal(1, _FILTER_GAINS, kev.shape[1])
        kev = (kev + kev @ response.proportional.T) * gains * ~response.dead
    kev = (kev + rng.normal(0, _FILTER_NOISE_KEV, kev.shape)).astype(np.float32)
    return {"core_energy": kev[:, -1], "segment_energy": kev[:, :-1]}
