"""Find a simulated crystal like a laboratory's basis, to supply derivatives by its physics."""

import numpy as np

from psatool.basis.model import Basis
from psatool.basis.synthesis import synthesise
from psatool.learning.predictors import ROUGH_STEP_NS, TimeWindow, simulator_of
from psatool.simulation.description import SHIPPED, Crystal, load_crystal
from psatool.simulation.simulator import START_NS

_PROBES, _COARSE_FIELD_MM = 1500, 3.0  # points compared, and field step: enough to tell segments
_LEAST_AGREEMENT = 0.8  # the share of the basis's points that must be in the same segment


def _shipped(name: str, numbering: str) -> Crystal:
    crystal = load_crystal(name)
    segmentation = crystal.segmentation.model_copy(update={"numbering": numbering})
    return crystal.model_copy(update={"segmentation": segmentation})


def resembling(basis: Basis, known: Crystal | None) -> tuple[Crystal, TimeWindow] | None:
    """The `known` or shipped crystal that best matches the basis's segments; None if none does.

    Also returns the window that aligns its pulses with the basis's.
    """
    layout, rows = basis.layout, slice(None, None, -(-basis.layout.points.sum() // _PROBES))
    positions = basis.grid.positions[rows].astype(float)
    segments = np.repeat(np.arange(basis.channels), layout.points)[rows]
    period = layout.sample_period_ns
    window = TimeWindow(period, layout.window, layout.lead * period - START_NS)
    best, found = _LEAST_AGREEMENT, None
    names = sorted(path.stem for path in SHIPPED.glob("*.toml"))
    shipped = (_shipped(name, order) for name in names for order in ("by-layer", "by-sector"))
    for crystal in [known] if known else shipped:
        if crystal.segments == layout.core == basis.channels - 1:
            simulator = simulator_of(crystal, _COARSE_FIELD_MM, 1)
            signals, simulated = window.simulate(simulator, positions, ROUGH_STEP_NS)
            if (agreement := np.mean(simulated == segments)) > best:
                # The area between two unit steps is the time between them.
                difference = signals - synthesise(basis, segments, positions)
                area = difference[:, layout.core].sum(axis=1)
                later = float(np.median(area[simulated == segments])) * period
                best = agreement
                found = crystal, window._replace(shift_ns=window.shift_ns + later)
    return found
