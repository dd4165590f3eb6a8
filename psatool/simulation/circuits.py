"""Preamplifiers and filters like real ones, given by their poles and zeros.

They are applied at a fine time step, before the pulses are sampled. So they owe nothing to the form
in which `calibrate` and `learn` fit a response.
"""

from typing import NamedTuple

import numpy as np
import scipy  # scipy.signal is slow to import, and loads on first use

from psatool.core.arrays import Array
from psatool.core.chain import Response
from psatool.core.options import Electronics
from psatool.detector.layout import DETECTOR
from psatool.electronics.response import SHAPE_LAGS

FINE_STEP_NS = 2.0
_ANTI_ALIAS_MHZ = 25.0  # a third-order Bessel filter, as for a 100 MHz digitiser
_BOARD_NOISE = 0.08  # the share of a channel's noise variance that its whole board has
_NOMINAL_POLE_NS = 20.0  # the `rise_ns` from which the stored `step_shape` is reckoned
_LATE_CORE_NS = 40.0


class Circuit(NamedTuple):
    """One channel's transfer function, with unit gain. Zeros and poles are per ns."""

    zeros: Array
    poles: Array

    @property
    def gain(self) -> float:
        return float((np.prod(-self.poles) / np.prod(-self.zeros)).real)

    def filter(self, pulses: Array, step_ns: float) -> Array:
        """Pass `pulses`, whose last axis is time in steps of `step_ns`, through the circuit."""
        digital = scipy.signal.bilinear_zpk(self.zeros, self.poles, self.gain, 1 / step_ns)
        return scipy.signal.sosfilt(scipy.signal.zpk2sos(*digital), pulses)

    def step_shape(self, period_ns: float) -> Array:
        """The `Response.step_shape` that makes this circuit of a pole of _NOMINAL_POLE_NS."""
        zeros = np.r_[self.zeros, -1 / _NOMINAL_POLE_NS]
        times = np.arange(2 * SHAPE_LAGS[-1] + 2) * period_ns / 2
        _, step = scipy.signal.step((zeros, self.poles, self.gain * _NOMINAL_POLE_NS), T=times)
        return np.r_[np.zeros(-SHAPE_LAGS[0]), step[1::2] - 1]


def _resonance(per_ns: float, damping: float) -> Array:
    return np.roots([1, 2 * damping * per_ns, per_ns**2])


def _circuit(kind: str, is_core: bool, rng: np.random.Generator) -> Circuit:
    anti_alias = scipy.signal.besselap(3)[1] * (2e-3 * np.pi * _ANTI_ALIAS_MHZ)
    slower = rng.normal(1.2 if is_core else 1, 0.06)
    if kind == Electronics.SECOND_ORDER:  # a rise of about 65 ns, and 2% to 5% of overshoot
        poles = _resonance(0.034 / slower, rng.uniform(0.69, 0.78))
        return Circuit(np.zeros(0), np.r_[poles, anti_alias])
    # A pole of about 25 ns, ringing at about 13 MHz, and 2% of the step in a tail of 150 ns.
    ringing = _resonance(rng.normal(0.08, 0.004), rng.uniform(0.25, 0.35))
    tail = -1 / 150.0
    poles = np.r_[-1 / (25 * slower), ringing, tail, anti_alias]
    return Circuit(np.array([tail / (1 - rng.normal(0.02, 0.003))]), poles)


def with_circuits(
    response: Response, kind: str, period_ns: float, seed: int
) -> tuple[Response, list[Circuit]]:
    """Draw a circuit of this `kind` for each channel, in place of the one pole of `response`.

    The response that is returned describes them. It also has crosstalk to and from the core, and
    noise that each digitiser board shares.
    """
    rng, core = np.random.default_rng([seed, 2**32 + 2]), len(response.gain) - 1
    circuits = [_circuit(kind, channel == core, rng) for channel in range(core + 1)]
    differential, delay = response.differential_ns.copy(), response.delay_ns.copy()
    differential[core, :core], differential[:core, core] = rng.normal(0, 0.3, (2, core))
    delay[core] += _LATE_CORE_NS * (kind == Electronics.RINGING)
    boards = np.r_[np.arange(core) // DETECTOR.segments_per_board, 0]
    changed = response._replace(
        delay_ns=delay,
        rise_ns=np.full(core + 1, _NOMINAL_POLE_NS),
        differential_ns=differential,
        step_shape=np.array([circuit.step_shape(period_ns) for circuit in circuits]),
        shared_noise=_BOARD_NOISE * ((boards == boards[:, None]) - np.eye(core + 1)),
    )
    return changed, circuits
