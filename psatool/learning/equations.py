"""The normal equations of the read-out, and of a crystal's parameters, from located events.

Changing every hit's position and energy, and every event's shift, can imitate most of a change in
either, so fitting the two by turns would converge slowly. The events' parameters are therefore
eliminated from the equations, event by event (a Schur complement).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis
from psatool.basis.synthesis import SIGNAL, synthesise
from psatool.core.arrays import Array
from psatool.core.chain import Readout
from psatool.core.filters import accurate_derivatives
from psatool.core.threads import ordered_map
from psatool.decomposition.fitted import Fitted
from psatool.electronics.response import shape_filters, shaping, whitening, with_crosstalk
from psatool.learning.shapes import CHANNEL_MODES, MODES, SHARED_MODES

STEPS = {"gain": 1e-3, "delay_ns": 0.2, "rise_ns": 0.2, "decay_per_us": 1e-3}
"""The parameters that each channel has, and their steps for finite differences."""

_PER_CHANNEL = len(STEPS) + CHANNEL_MODES
_DIFFERENTIAL_VICTIMS = 10  # channels: the source, the core, and the eight segments that touch it
_ADJACENT = 4  # of those, the segments with the largest image charges share a border with it
_EVENTS_AT_ONCE = 24  # bounds the memory of the derivatives
_POSITION_SIGMA_MM = 5.0  # prior on a hit's position, which its segment confines
_LONGEST_MOVE_MM = 3.0  # of a hit in one step, since the linearisation holds only nearby
_MISFIT_DIRECTIONS = 40  # dimensions over which an event's misfit is taken to be spread

Predictor = Callable[[Array, Array], tuple[Array, Array]]
"""Predicts the signals of hits from their segments and their positions (hits, 3), in mm.

Returns (hits, 4 + parameters, channels, samples): the derivatives along x, y and z, the signal, and
its derivatives by the crystal's parameters; NaN for an impossible hit. Also returns the positions,
moved into their segments if need be.
"""


class Unknowns:
    """Numbers the unknowns: the crystal's parameters, the shared modes, then (kinds, channels).

    The kinds are STEPS, the channels' own modes, and then proportional and differential crosstalk
    from each channel in turn.
    """

    def __init__(self, basis: Basis, parameters: int) -> None:
        channels, core = basis.channels, basis.layout.core
        self.crystal, self.core = np.arange(parameters), core
        fitted = np.ones((_PER_CHANNEL + 2 * channels, channels), bool)
        crosstalk = fitted[_PER_CHANNEL:].reshape(channels, 2, channels)
        crosstalk[:] = False
        self.adjacent = np.zeros((channels, channels), bool)  # (victims, sources) share a border
        for source in np.flatnonzero(basis.layout.points):
            near = basis.packed.axes.channels[source, :_DIFFERENTIAL_VICTIMS]
            crosstalk[source, 0], crosstalk[source, 1, near[near >= 0]] = True, True
            crosstalk[source, :, source] = False
            others = near[(near >= 0) & (near != source) & (near != core)]
            self.adjacent[others[:_ADJACENT], source] = True
        if core >= 0:
            # The core's signal is the sum of the segments', so their proportional terms hold its.
            # So do their differential terms, on a victim that has them from most segments.
            crosstalk[core, 1] = crosstalk[:, 1].sum(axis=0) < channels / 3
            crosstalk[core, 1, core] = False
        first = parameters + SHARED_MODES - CHANNEL_MODES
        self.size = first + int(fitted.sum())
        self.table = np.full(fitted.shape, -1)  # -1: not fitted
        self.table[fitted] = np.arange(first, self.size)
        by_victim = self.table[_PER_CHANNEL:].reshape(channels, 2, channels).T
        self.of_response = dict(zip(STEPS, self.table, strict=False)) | {
            "proportional": by_victim[:, 0],
            "differential_ns": by_victim[:, 1],
        }
        shared = np.tile(np.arange(parameters, first), (channels, 1))
        self.of_modes = np.hstack([self.table[len(STEPS) : _PER_CHANNEL].T, shared])


class Equations(NamedTuple):
    normal: Array
    gradients: Array  # (segments, unknowns) the contribution of each segment's events
    events: Fitted  # the events used; `windows` holds their residuals
    misfit: Array  # (events,) squared residual in excess of the noise, for a unit charge
    moves: list["Moves"]


class Moves(NamedTuple):
    """How some events' parameters (hits and shift) follow a change of the crystal's."""

    events: Fitted  # `windows` holds their residuals
    alone: Array  # (events, event parameters) the step if the crystal does not change
    follow: Array  # (events, event parameters, crystal parameters)


def moved(events: Fitted, equations: Equations, change: Array) -> Fitted:
    """The events with their hits and shifts updated for a `change` of the crystal's parameters."""
    positions, charges = events.positions.copy(), events.charges.copy()
    lateness = events.lateness.copy()
    for part, alone, follow in equations.moves:
        step, rows = alone - follow @ change, np.searchsorted(events.row, part.row)
        hits = step[:, :-1].reshape(len(rows), part.charges.shape[1], 4)
        longest = np.linalg.norm(hits[:, :, :3], axis=2).max(axis=1)
        share = _LONGEST_MOVE_MM / np.maximum(longest, _LONGEST_MOVE_MM)
        hits, slots = hits * share[:, None, None], (rows, slice(hits.shape[1]))
        positions[slots] = part.positions + hits[:, :, :3]
        charges[slots] = (part.charges + hits[:, :, 3]).clip(part.charges / 2, part.charges * 2)
        lateness[rows] -= share * step[:, -1]
    return events._replace(positions=positions, charges=charges, lateness=lateness)


class Linearised:
    """The read-out's response as matrices, with their derivatives by each of its parameters."""

    def __init__(
        self, basis: Basis, readout: Readout, predict: Predictor | None = None, parameters: int = 0
    ) -> None:
        """Signals come from the basis, or from `predict` if a crystal has `parameters` to fit."""
        response, layout = readout.response, basis.layout
        self.response, self.period = response, layout.sample_period_ns
        self.predict = predict or (lambda hit, at: (synthesise(basis, hit, at, slopes=True), at))
        self.unknowns = Unknowns(basis, parameters)
        white = whitening(response, layout.window, readout.baseline_samples)
        self.whiten = white.matrices(layout.window) / response.gain[:, None, None].astype("f4")
        self.noise = white.noise

        def matrices(name: str, change: float | Array) -> Array:
            other = response._replace(**{name: getattr(response, name) + change})
            gain = other.gain[:, None, None].astype("f4")
            return shaping(other, layout.window, self.period) * gain

        self.shape = matrices("gain", 0)
        self.chain = self.whiten @ self.shape
        self.slopes = [
            self.whiten @ (matrices(name, h) - matrices(name, -h)) / (2 * h)
            for name, h in STEPS.items()
        ]
        # The response is linear in the modes' weights.
        self.one_pole = self.whiten @ matrices("step_shape", -response.step_shape)
        self.modes = shape_filters(MODES, layout.window)
        self.derivative = accurate_derivatives(layout.window)[0].astype(np.float32)

    def _ideal_columns(self, events: Fitted) -> tuple[Fitted, Array]:
        """The predictable events, and their ideal columns (channels, samples, events, columns).

        The columns are the derivatives by each hit's x, y, z and charge, by the shift and by the
        crystal's parameters; and last the signal itself.
        """
        used = events.charges > 0
        positions = events.positions.copy()
        predicted, positions[used] = self.predict(events.segments[used], positions[used])
        events = events._replace(positions=positions)
        per_hit = np.zeros((*used.shape, *predicted.shape[1:]), np.float32)
        per_hit[used] = predicted
        known = np.isfinite(per_hit[:, :, SIGNAL]).all(axis=(1, 2, 3))
        per_hit, events = per_hit[known], Fitted(*(column[known] for column in events))
        charges = events.charges.astype(np.float32)
        total = np.einsum("nh,nhkct->nkct", charges, per_hit[:, :, SIGNAL:])
        per_hit[:, :, :SIGNAL] *= charges[:, :, None, None, None]
        by_hit = per_hit[:, :, :4].reshape(len(per_hit), 4 * used.shape[1], *per_hit.shape[3:])
        signal = total[:, :1]
        columns = np.concatenate([by_hit, signal @ self.derivative.T, total[:, 1:], signal], axis=1)
        flat = columns.reshape(len(per_hit), columns.shape[1] * columns.shape[2], columns.shape[3])
        moved = (flat @ events.delays().swapaxes(1, 2)).reshape(columns.shape)
        return events, np.ascontiguousarray(moved.transpose(2, 3, 0, 1))

    def _columns(self, events: Fitted) -> tuple[Fitted, Array, Array, Array]:
        """Whitened derivatives. Returns (events holding their residuals, wide, narrow, kinds).

        `wide` and `narrow` are (events, channels, columns, samples). `wide` is for the unknowns
        that affect all channels, with the residual last; `narrow` is for the unknowns of single
        channels, whose rows in `Unknowns.table` are `kinds`.
        """
        events, ideal = self._ideal_columns(events)
        channels, window, count, _ = ideal.shape
        flat = ideal.reshape(channels, window, -1)
        mixed = with_crosstalk(self.response, np.arange(channels), flat, self.period)
        signal = np.ascontiguousarray(mixed.reshape(ideal.shape)[..., -1])
        residuals = events.windows.transpose(1, 2, 0) - self.shape @ signal
        by_mode = self.one_pole @ (self.modes[:, None] @ signal)
        by_channel = [*(slope @ signal for slope in self.slopes), *by_mode[:CHANNEL_MODES]]
        last = np.stack([*by_mode[CHANNEL_MODES:], self.whiten @ residuals], axis=3)
        wide = np.concatenate([(self.chain @ mixed).reshape(ideal.shape)[..., :-1], last], axis=3)

        sources = np.unique(events.segments[events.charges > 0])
        sources = np.r_[sources, [self.unknowns.core] * (self.unknowns.core >= 0)].astype(int)
        leaking = ideal[sources, :, :, -1]
        leaks = np.stack([leaking, self.derivative @ leaking / self.period], axis=1)
        leaks = leaks.transpose(2, 3, 0, 1).reshape(window, -1)
        crosstalk = (self.chain @ leaks).reshape(channels, window, count, 2 * len(sources))
        if self.unknowns.core >= 0:
            # A basis leaves out distant image charges, which would pass for the core's crosstalk.
            crosstalk[..., -1] *= ideal[..., -1].any(axis=1, keepdims=True)
        narrow = np.concatenate([np.stack(by_channel, axis=3), crosstalk], axis=3)
        kinds = np.r_[:_PER_CHANNEL, (_PER_CHANNEL + 2 * sources[:, None] + [0, 1]).ravel()]
        wide = np.ascontiguousarray(wide.transpose(2, 0, 3, 1), float)
        narrow = np.ascontiguousarray(narrow.transpose(2, 0, 3, 1), float)
        return events._replace(windows=residuals.transpose(2, 0, 1)), wide, narrow, kinds

    def _part(self, events: Fitted) -> tuple[Array, Equations]:
        """Returns the numbers of the unknowns that these events bear on, and their equations."""
        events, wide, narrow, kinds = self._columns(events)
        count, channels, _, window = wide.shape
        free = 4 * events.charges.shape[1] + 1
        variance = (self.noise / events.energy) ** 2 if self.noise else events.noise**2.0
        dots = (wide @ wide.swapaxes(2, 3)).sum(axis=1)
        across = (wide @ narrow.swapaxes(2, 3)).transpose(0, 2, 3, 1)
        across = across.reshape(count, wide.shape[2], len(kinds) * channels)

        # Subtract BᵀA⁻¹B = UᵀU. A is the block of the event's `free` parameters, B its coupling.
        priors = np.where(np.arange(free) % 4 < 3, _POSITION_SIGMA_MM**-2, 0.0)
        priors[-1] = 0
        curvature = dots[:, :free, :free] + (variance[:, None, None] * priors + 1e-9) * np.eye(free)
        coupling = np.concatenate([dots[:, :free, free:], across[:, :free]], axis=2)
        absorbed = np.linalg.solve(np.linalg.cholesky(curvature), coupling)
        shared = dots.shape[1] - free  # the last of these columns is the residual
        event_steps = np.linalg.solve(curvature, dots[:, :free, free:])
        moves = Moves(events, event_steps[:, :, -1], event_steps[:, :, self.unknowns.crystal])
        left = dots[:, -1, -1] - (absorbed[:, :, shared - 1] ** 2).sum(axis=1)
        misfit = left - variance * (window * np.count_nonzero(~self.response.dead) - free)

        # Weight down events that fit badly, perhaps because of a hit that was not found.
        weight = 1 / (variance + misfit.clip(min=0) / _MISFIT_DIRECTIONS)
        numbers = np.r_[: shared - 1, -1, self.unknowns.table[kinds].ravel()]
        kept = np.flatnonzero(numbers >= 0)
        within = np.tensordot(weight, narrow @ narrow.swapaxes(2, 3), 1)
        kind, channel = np.divmod(kept[shared - 1 :] - shared, channels)
        within = within[channel[:, None], kind[:, None], kind] * (channel[:, None] == channel)
        products = np.concatenate([dots[:, free:, free:], across[:, free:]], axis=2)
        direct = np.tensordot(weight, products, 1)
        absorbed = (absorbed * np.sqrt(weight)[:, None, None]).reshape(-1, absorbed.shape[2])
        of_residual, absorbed = absorbed[:, shared - 1], absorbed[:, kept]
        rows = direct[:-1, kept]
        normal = np.block([[rows], [rows[:, shared - 1 :].T, within]]) - absorbed.T @ absorbed
        gradient = direct[-1, kept] - of_residual @ absorbed
        return numbers[kept], Equations(normal, gradient[None], events, misfit, [moves])

    def equations(self, events: Fitted, threads: int | None) -> Equations:
        """Sum the equations of `events`, in chunks of one segment, which share their crosstalk."""
        order = np.lexsort((events.n_hits, events.segments[:, 0]))
        groups = np.split(order, np.flatnonzero(np.diff(events.segments[order, 0])) + 1)
        chunks = (p for g in groups for p in np.array_split(g, -(-len(g) // _EVENTS_AT_ONCE)))
        size, misfits, moves = self.unknowns.size, [], []
        normal, gradients = np.zeros((size, size)), np.zeros((len(self.chain), size))
        for numbers, part in ordered_map(lambda p: self._part(events.take(p)), chunks, threads):
            normal[np.ix_(numbers, numbers)] += part.normal
            gradients[part.events.segments[:1, :1], numbers] += part.gradients
            misfits.append(part.misfit)
            moves += part.moves
        rows = np.concatenate([move.events.row for move in moves])
        residuals = np.concatenate([move.events.windows for move in moves])
        kept = events.take(np.searchsorted(events.row, rows))._replace(windows=residuals)
        return Equations(normal, gradients, kept, np.concatenate(misfits), moves)
