"""A random read-out with the faults that measured data have."""

import numpy as np

from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.electronics.response import NOISE_LAGS, autoregression, ideal_response
from psatool.simulation.description import Crystal
from psatool.simulation.geometry import shape_of


def typical_faults(crystal: Crystal, noise: float, seed: int) -> Response:
    """`noise` is in counts. The sizes are listed in docs/calibration.md."""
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
    """In counts, for (events, channels, samples)."""
    noise = rng.standard_normal(shape, np.float32)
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
