"""The normal equations of the read-out, and of a crystal's parameters, from located events.

A change of either is largely imitated by a change of every hit's position and energy, and of every
event's shift, so plain alternation between the two would creep. Those are therefore eliminated from
the equations, event by event (a Schur complement).
"""

from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.basis.synthesis import SIGNAL
from psatool.core.arrays import Array
from psatool.core.chain import Readout
from psatool.core.filters import accurate_derivatives
from psatool.core.threads import ordered_map
from psatool.decomposition.fitted import Fitted
from psatool.electronics.response import shaping, whitening, with_crosstalk
from psatool.learning.predictors import Predictor

STEPS = {"gain": 1e-3, "delay_ns": 0.2, "rise_ns": 0.2, "decay_per_us": 1e-3}
"""Each channel's own parameters, and their steps for finite differences."""

_EVENTS_AT_ONCE = 24
_POSITION_SIGMA_MM = 5.0  # what being in a segment says about a hit
_LONGEST_MOVE_MM = 3.0
_MISFIT_DIRECTIONS = 40  # among which a misfit is spread, unlike noise


class Unknowns:
    """The numbering: the crystal's parameters, the basis's pole, then (kinds, channels).

    The kinds are STEPS, then proportional and differential crosstalk from each channel in turn.
    """

    def __init__(self, basis: Basis, parameters: int) -> None:
        channels, core = basis.channels, basis.layout.core
        self.crystal, self.basis_rise = np.arange(parameters), parameters
        fitted = np.ones((len(STEPS) + 2 * channels, channels), bool)
        crosstalk = fitted[len(STEPS) :].reshape(channels, 2, channels)
        crosstalk[:] = False
        for source in np.flatnonzero(basis.layout.points):
            near = basis.packed.axes.channels[source, :10]
            crosstalk[source, 0], crosstalk[source, 1, near[near >= 0]] = True, True
            crosstalk[source, :, source] = False
        if core >= 0:  # there it cannot be told from the segment's gain
            crosstalk[:, :, core] = False
        self.size = parameters + 1 + int(fitted.sum())
        self.table = np.full(fitted.shape, -1)  # -1: not fitted
        self.table[fitted] = np.arange(parameters + 1, self.size)
        by_victim = self.table[len(STEPS) :].reshape(channels, 2, channels).T
        self.of_response = dict(zip(STEPS, self.table, strict=False)) | {
            "proportional": by_victim[:, 0],
            "differential_ns": by_victim[:, 1],
        }


class Equations(NamedTuple):
    normal: Array
    gradients: Array  # (segments, unknowns) the shares of the events of each
    events: Fitted  # those used; `windows` holds their residuals
    misfit: Array  # of each: its squared residual beyond the noise, for a unit charge
    moves: list["Moves"]


class Moves(NamedTuple):
    """How some events' own parameters follow a change of the crystal's."""

    events: Fitted
    alone: Array  # (events, own) the step if the crystal stays
    follow: Array  # (events, own, parameters)


def moved(events: Fitted, equations: Equations, change: Array) -> Fitted:
    """The events' hits and shifts, once the crystal's parameters have changed."""
    positions, charges, lateness = (
        events.positions.copy(),
        events.charges.copy(),
        events.lateness.copy(),
    )
    for part, alone, follow in equations.moves:
        step, rows = alone - follow @ change, np.searchsorted(events.row, part.row)
        hits = step[:, :-1].reshape(len(rows), part.charges.shape[1], 4)
        longest = np.linalg.norm(hits[:, :, :3], axis=2).max(axis=1)
        share = _LONGEST_MOVE_MM / np.maximum(longest, _LONGEST_MOVE_MM)
        hits, own = hits * share[:, None, None], (rows, slice(hits.shape[1]))
        positions[own] = part.positions + hits[:, :, :3]
        charges[own] = (part.charges + hits[:, :, 3]).clip(part.charges / 2, part.charges * 2)
        lateness[rows] -= share * step[:, -1]
    return events._replace(positions=positions, charges=charges, lateness=lateness)


class _Part(NamedTuple):
    unknowns: Array
    equations: Equations


class Linearised:
    """The response as matrices, and their derivatives by each of its parameters."""

    def __init__(self, basis: Basis, readout: Readout, predictor: Predictor) -> None:
        response, layout = readout.response, basis.layout
        self.response, self.predictor, self.period = response, predictor, layout.sample_period_ns
        self.unknowns = Unknowns(basis, predictor.parameters)
        white = whitening(response, layout.window, readout.baseline_samples)
        self.whiten = white.matrices(layout.window) / response.gain[:, None, None].astype("f4")
        self.noise = white.noise

        def matrices(name: str, change: float) -> Array:
            other = response._replace(**{name: getattr(response, name) + change})
            return shaping(other, layout.window, self.period) * other.gain[:, None, None].astype(
                "f4"
            )

        self.shape = matrices("gain", 0)
        self.chain = self.whiten @ self.shape
        steps = STEPS | {"basis_rise_ns": 0.2}
        # One-sided differences would seem to tell the channels' poles from the basis's.
        self.slopes = [
            self.whiten @ (matrices(name, h) - matrices(name, -h)) / (2 * h)
            for name, h in steps.items()
        ]
        self.derivative = accurate_derivatives(layout.window)[0].astype(np.float32)

    def _ideal_columns(self, events: Fitted) -> tuple[Fitted, Array]:
        """The events that can be predicted; and (channels, samples, events, columns) of theirs.

        The columns: x, y, z and charge of each hit, the shift, the parameters, the signal.
        """
        used = events.charges > 0
        positions = events.positions.copy()
        predicted, positions[used] = self.predictor(events.segments[used], positions[used])
        events = events._replace(positions=positions)
        each = np.zeros((*used.shape, *predicted.shape[1:]), np.float32)
        each[used] = predicted
        known = np.isfinite(each[:, :, SIGNAL]).all(axis=(1, 2, 3))
        each, events = each[known], Fitted(*(column[known] for column in events))
        charges = events.charges.astype(np.float32)
        total = np.einsum("nh,nhkct->nkct", charges, each[:, :, SIGNAL:])
        each[:, :, :SIGNAL] *= charges[:, :, None, None, None]
        own = each[:, :, :4].reshape(len(each), 4 * used.shape[1], *each.shape[3:])
        signal = total[:, :1]
        columns = np.concatenate([own, signal @ self.derivative.T, total[:, 1:], signal], axis=1)
        flat = columns.reshape(len(each), columns.shape[1] * columns.shape[2], columns.shape[3])
        moved = (flat @ events.delays().swapaxes(1, 2)).reshape(columns.shape)
        return events, np.ascontiguousarray(moved.transpose(2, 3, 0, 1))

    def _columns(self, events: Fitted) -> tuple[Fitted, Array, Array, Array]:
        """Whitened derivatives of two sorts, both (events, channels, columns, samples): those that
        span all channels, with the residual last; and those of each channel's own unknowns,
        whose kinds are returned too. The events come back holding their residuals."""
        events, ideal = self._ideal_columns(events)
        channels, window, count, _ = ideal.shape
        flat = ideal.reshape(channels, window, -1)
        mixed = with_crosstalk(self.response, np.arange(channels), flat, self.period)
        signal = np.ascontiguousarray(mixed.reshape(ideal.shape)[..., -1])
        residuals = events.windows.transpose(1, 2, 0) - self.shape @ signal
        *by_channel, by_basis_rise = (slope @ signal for slope in self.slopes)
        last = np.stack([by_basis_rise, self.whiten @ residuals], axis=3)
        wide = np.concatenate([(self.chain @ mixed).reshape(ideal.shape)[..., :-1], last], axis=3)

        sources = np.unique(events.segments[events.charges > 0])
        leaking = ideal[sources, :, :, -1]
        leaks = np.stack([leaking, self.derivative @ leaking / self.period], axis=1)
        leaks = leaks.transpose(2, 3, 0, 1).reshape(window, -1)
        crosstalk = (self.chain @ leaks).reshape(channels, window, count, 2 * len(sources))
        narrow = np.concatenate([np.stack(by_channel, axis=3), crosstalk], axis=3)
        kinds = np.r_[: len(STEPS), (len(STEPS) + 2 * sources[:, None] + [0, 1]).ravel()]
        wide, narrow = (
            np.ascontiguousarray(a.transpose(2, 0, 3, 1), float) for a in (wide, narrow)
        )
        return events._replace(windows=residuals.transpose(2, 0, 1)), wide, narrow, kinds

    def _part(self, events: Fitted) -> _Part:
        events, wide, narrow, kinds = self._columns(events)
        count, channels, _, window = wide.shape
        own = 4 * events.charges.shape[1] + 1
        variance = (self.noise / events.energy) ** 2 if self.noise else events.noise**2.0
        dots = (wide @ wide.swapaxes(2, 3)).sum(axis=1)
        across = (wide @ narrow.swapaxes(2, 3)).transpose(0, 2, 3, 1)
        across = across.reshape(count, wide.shape[2], len(kinds) * channels)

        # With A the event's own block and B its coupling to the rest, BᵀA⁻¹B = UᵀU comes off.
        priors = np.where(np.arange(own) % 4 < 3, _POSITION_SIGMA_MM**-2, 0.0)
        priors[-1] = 0
        curvature = dots[:, :own, :own] + (variance[:, None, None] * priors + 1e-9) * np.eye(own)
        coupling = np.concatenate([dots[:, :own, own:], across[:, :own]], axis=2)
        absorbed = np.linalg.solve(np.linalg.cholesky(curvature), coupling)
        shared = dots.shape[1] - own  # the last of these columns is the residual
        own_steps = np.linalg.solve(curvature, dots[:, :own, own:])
        moves = Moves(
            events._replace(windows=events.windows[:, :0]),
            own_steps[:, :, -1],
            own_steps[:, :, :-2],
        )
        left = dots[:, -1, -1] - (absorbed[:, :, shared - 1] ** 2).sum(axis=1)
        misfit = left - variance * (window * np.count_nonzero(~self.response.dead) - own)

        # An event counts by its own misfit, which an unseen hit may dominate.
        weight = 1 / (variance + misfit.clip(min=0) / _MISFIT_DIRECTIONS)
        within = np.tensordot(weight, narrow @ narrow.swapaxes(2, 3), 1)
        within = np.einsum("cij,cd->icjd", within, np.eye(channels)).reshape(across.shape[2], -1)
        dots, across = (np.tensordot(weight, a, 1) for a in (dots[:, own:, own:], across[:, own:]))
        absorbed = (absorbed * np.sqrt(weight)[:, None, None]).reshape(-1, absorbed.shape[2])
        full = np.block([[dots, across], [across.T, within]]) - absorbed.T @ absorbed
        numbers = np.r_[: shared - 1, -1, self.unknowns.table[kinds].ravel()]
        kept = np.flatnonzero(numbers >= 0)
        equations = Equations(
            full[np.ix_(kept, kept)], full[[shared - 1]][:, kept], events, misfit, [moves]
        )
        return _Part(numbers[kept], equations)

    def equations(self, events: Fitted, threads: int | None) -> Equations:
        """Events of one segment go together, since they share their sources of crosstalk."""
        order = np.lexsort((events.n_hits, events.segments[:, 0]))
        groups = np.split(order, np.flatnonzero(np.diff(events.segments[order, 0])) + 1)
        pieces = (p for g in groups for p in np.array_split(g, -(-len(g) // _EVENTS_AT_ONCE)))
        size, used, misfits, moves = self.unknowns.size, [], [], []
        normal, gradients = np.zeros((size, size)), np.zeros((len(self.chain), size))
        for numbers, part in ordered_map(lambda p: self._part(events.take(p)), pieces, threads):
            normal[np.ix_(numbers, numbers)] += part.normal
            gradients[part.events.segments[:1, :1], numbers] += part.gradients
            used.append((part.events.row, part.events.windows))
            misfits.append(part.misfit)
            moves += part.moves
        rows, residuals = map(np.concatenate, zip(*used, strict=True))
        kept = events.take(np.searchsorted(events.row, rows))._replace(windows=residuals)
        return Equations(normal, gradients, kept, np.concatenate(misfits), moves)
