"""One Gauss-Newton step of the response, from located single-hit events.

A change of the response is largely imitated by a change of every event's position, shift and
energy, so plain alternation between the two would creep. Each event's five parameters are
therefore eliminated from the equations (a Schur complement), and so are each segment's crosstalks.
"""

from typing import Any, NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.filters import accurate_derivatives, interpolation
from psatool.electronics.response import USUAL_RISE_NS, Response, Whitening, shaping, with_crosstalk
from psatool.kernels.fit.spline import signals_at

# What is believed beforehand: (standard deviation about the typical channel, a small step).
SHARED = {
    "gain": (0.3, 1e-3),
    "delay_ns": (20.0, 0.2),
    "rise_ns": (15.0, 0.2),
    "decay_per_us": (0.01, 1e-3),
}
_BASIS_RISE_SIGMA_NS, _PROPORTIONAL_SIGMA, _DIFFERENTIAL_SIGMA_NS = 8.0, 3e-3, 2.0
_SHORTEST_RISE_NS = 2.0
_EVENT_COLUMNS = 5  # x, y, z, charge and shift
_BASIS_RISE, _PROPORTIONAL, _DIFFERENTIAL = range(len(SHARED), len(SHARED) + 3)
_CHANNEL_COLUMNS = len(SHARED) + 3


class Hits(NamedTuple):
    """The events of one segment."""

    segment: int
    windows: Array  # (events, channels, samples) raw, less the baseline, over the energy
    positions: Array
    lateness: Array  # samples, relative to the window
    noise: Array  # (events,) counts over the energy, for a noise of one count


class Equations(NamedTuple):
    """Of one segment, over (_CHANNEL_COLUMNS, channels) parameters, flattened."""

    normal: Array
    gradient: Array
    residuals: Array  # like `Hits.windows`


class Linearised:
    """The response as matrices, and their derivatives by each shared parameter."""

    def __init__(self, basis: Basis, response: Response, white: Whitening) -> None:
        self.basis, self.response = basis, response
        window, period = basis.layout.window, basis.layout.sample_period_ns
        self.whiten = white.matrices(window) / response.gain[:, None, None].astype(np.float32)
        self.noise = white.noise

        def matrices(name: str, change: float) -> Array:
            changed = response._replace(**{name: getattr(response, name) + change})
            return shaping(changed, window, period) * changed.gain[:, None, None].astype(np.float32)

        self.shape = matrices("gain", 0)
        steps = {name: step for name, (_, step) in SHARED.items()} | {"basis_rise_ns": 0.2}
        self.slopes = [self.whiten @ (matrices(n, h) - self.shape) / h for n, h in steps.items()]

    def _ideal(self, hits: Hits) -> Array:
        """The signal's derivatives along x, y and z, and itself: (channels, samples, 4, events)."""
        space, lattice = self.basis.fit[:2]
        window, count = self.basis.layout.window, len(hits.positions)
        used = space.channels[hits.segment] >= 0
        coordinates = signals_at(lattice, np.full(count, hits.segment), hits.positions)
        axes = space.axes[hits.segment, used].transpose(1, 0, 2).reshape(-1, coordinates.shape[2])
        still = (axes @ coordinates.swapaxes(1, 2)).reshape(count, window, -1)
        times = (np.arange(window) - hits.lateness[:, None]).ravel()
        moved = interpolation(window, times).astype(np.float32).reshape(count, window, -1) @ still
        ideal = np.zeros((self.basis.channels, window, 4, count), np.float32)
        ideal[space.channels[hits.segment, used]] = moved.reshape(count, window, -1, 4).transpose(
            2, 1, 3, 0
        )
        return ideal

    def equations(self, hits: Hits) -> Equations:
        period, ideal = self.basis.layout.sample_period_ns, self._ideal(hits)
        channels, window, _, count = ideal.shape
        derivative = accurate_derivatives(window)[0].astype(np.float32)
        mixed = with_crosstalk(
            self.response, np.arange(channels), ideal.reshape(channels, window, -1), period
        )
        mixed = mixed.reshape(ideal.shape)
        signal, source, chain = mixed[:, :, 3], ideal[hits.segment, :, 3], self.whiten @ self.shape

        data, model = hits.windows.transpose(1, 2, 0), chain @ signal
        charge = (model * (self.whiten @ data)).sum(axis=(0, 1)) / (model**2).sum(axis=(0, 1))
        residuals = data - self.shape @ signal * charge
        columns = [
            *(chain @ mixed[:, :, axis] for axis in range(3)),
            model,
            chain @ (derivative @ signal),
            *(slope @ signal for slope in self.slopes),
            chain @ source,
            chain @ (derivative @ source) / period,
            self.whiten @ residuals / charge,
        ]
        stacked = np.ascontiguousarray(np.array(columns).transpose(3, 1, 0, 2), np.float64)
        dots = stacked @ stacked.swapaxes(2, 3)  # (events, channels, columns, columns)

        # An event counts by its own misfit, which interpolation or a second hit may dominate.
        own = slice(0, _EVENT_COLUMNS)
        curvature = dots[:, :, own, own].sum(axis=1) + 1e-6 * np.eye(_EVENT_COLUMNS)
        coupling: Array = dots[:, :, own, _EVENT_COLUMNS:].transpose(0, 2, 3, 1)
        coupling = np.linalg.solve(
            np.linalg.cholesky(curvature), coupling.reshape(count, _EVENT_COLUMNS, -1)
        )
        pull = coupling[:, :, -channels:].sum(axis=2)
        coupling = coupling[:, :, :-channels]
        variance = (hits.noise * (self.noise or 1)) ** 2
        left = dots[:, :, -1, -1].sum(axis=1) - (pull**2).sum(axis=1)
        excess = np.maximum(left - variance * window * (~self.response.dead).sum(), 0)
        weight = 1 / (variance + excess / 40)  # a misfit lies in some tens of directions

        direct = np.tensordot(weight, dots[:, :, _EVENT_COLUMNS:, _EVENT_COLUMNS:], 1)
        normal = np.einsum("cij,cd->icjd", direct[:, :-1, :-1], np.eye(channels))
        scaled = (coupling * np.sqrt(weight)[:, None, None]).reshape(count * _EVENT_COLUMNS, -1)
        normal = normal.reshape(scaled.shape[1], -1) - scaled.T @ scaled
        gradient = (
            direct[:, :-1, -1].T.ravel() - scaled.T @ (pull * np.sqrt(weight)[:, None]).ravel()
        )
        return Equations(normal, gradient, residuals.transpose(2, 0, 1))


def _victims(basis: Basis, segment: int) -> tuple[Array, Array]:
    """Of proportional crosstalk, every other segment; of differential, the neighbours."""
    skipped, near = [segment, basis.layout.core], basis.fit.space.channels[segment, :10]
    return np.setdiff1d(np.arange(basis.channels), skipped), np.setdiff1d(near, [-1, *skipped])


def improve(
    basis: Basis, response: Response, parts: dict[int, Equations]
) -> tuple[Response, Response]:
    """The response after one step, and its uncertainties."""
    channels, live = basis.channels, ~response.dead
    count = len(SHARED) * channels
    # All channels share the basis's own pole, so its columns are summed into one parameter.
    gather = np.zeros((_CHANNEL_COLUMNS * channels, count + 1))
    gather[:count, :count] = np.eye(count)
    gather[count : count + channels, count] = 1

    normal, gradient = np.zeros((count + 1, count + 1)), np.zeros(count + 1)
    about_mean = np.eye(channels) - live / live.sum()
    for k, (name, (width, _)) in enumerate(SHARED.items()):
        block = slice(k * channels, (k + 1) * channels)
        prior = about_mean.T @ about_mean / width**2
        gradient[block] = -prior @ getattr(response, name)
        # The mean gain and delay are arbitrary, and stay; the other means are all but free.
        hold = 1e6 if name in ("gain", "delay_ns") else 0.01
        normal[block, block] = prior + hold * np.outer(live, live) / (live.sum() * width) ** 2
    normal[-1, -1] = _BASIS_RISE_SIGMA_NS**-2
    gradient[-1] = (USUAL_RISE_NS - response.basis_rise_ns) * normal[-1, -1]

    eliminated = {}
    for segment, part in parts.items():
        far, near = _victims(basis, segment)
        own = np.r_[_PROPORTIONAL * channels + far, _DIFFERENTIAL * channels + near]
        prior = np.repeat(
            [_PROPORTIONAL_SIGMA**-2, _DIFFERENTIAL_SIGMA_NS**-2], [len(far), len(near)]
        )
        values = np.r_[response.proportional[far, segment], response.differential_ns[near, segment]]
        inverse = np.linalg.inv(part.normal[np.ix_(own, own)] + np.diag(prior))
        coupling, pull = part.normal[own] @ gather, part.gradient[own] - prior * values
        normal += gather.T @ part.normal @ gather - coupling.T @ inverse @ coupling
        gradient += gather.T @ part.gradient - coupling.T @ inverse @ pull
        eliminated[segment] = values + inverse @ pull, inverse @ coupling, np.diag(inverse)
    covariance = np.linalg.inv(normal)
    step, errors = covariance @ gradient, np.sqrt(np.abs(np.diag(covariance)))

    sigma: dict[str, Any]
    new, sigma = (
        response._asdict(),
        {name: np.full_like(v, np.nan, float) for name, v in response._asdict().items()},
    )
    for k, name in enumerate(SHARED):
        new[name] = new[name] + step[k * channels : (k + 1) * channels]
        sigma[name] = errors[k * channels : (k + 1) * channels]
    new["gain"] = new["gain"].clip(min=response.gain / 2)
    new["rise_ns"] = new["rise_ns"].clip(
        np.maximum(response.rise_ns / 2, _SHORTEST_RISE_NS), response.rise_ns * 2
    )
    new["basis_rise_ns"], sigma["basis_rise_ns"] = (
        max(response.basis_rise_ns + step[-1], 0.0),
        errors[-1],
    )
    new["proportional"], new["differential_ns"] = (
        response.proportional.copy(),
        response.differential_ns.copy(),
    )
    for segment, (alone, follows, variances) in eliminated.items():
        far, near = _victims(basis, segment)
        spread = np.sqrt(np.abs(variances + ((follows @ covariance) * follows).sum(axis=1)))
        for table, values in ((new, alone - follows @ step), (sigma, spread)):
            table["proportional"][far, segment] = values[: len(far)]
            table["differential_ns"][near, segment] = values[len(far) :]
    return Response(**new), Response(**sigma)
