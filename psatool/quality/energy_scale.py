"""Measure the scale of the traces against the digitiser's energies, and report a disagreement."""

import numpy as np

from psatool.core.arrays import median_and_sigma
from psatool.core.findings import Finding
from psatool.core.located import Located
from psatool.postprocess.energy import (
    FEWEST_EVENTS,
    WORST_SCATTER,
    DigitiserEnergies,
    EnergyConversion,
    measure_energies,
)

# The least differences between the two scales that are reported: during a run, since the energies
# were learnt, and from `kev_per_count`, which the core's own gain may miss by a few percent.
_DRIFT, _OFF_LEARNT, _OFF_STATED = 0.007, 0.015, 0.07
_CUT_OFF = 0.01  # the share that equal largest values must lack, to show the end of the range
_DRIFT_SIGMAS = 8.0  # times the scatter over √events; two medians of a skewed ratio are compared


def measured_conversion(
    located: Located,
    given: DigitiserEnergies,
    known: EnergyConversion,
    trusts_fit: bool,
    core_gain: float,
) -> tuple[EnergyConversion, Finding | None] | None:
    """Measure the conversion on the `located` events, and list what is wrong with it. Returns None
    if they cannot tell. `core_gain` is the fault that has been taken out of the core's trace."""
    traces, kev, _ = measure_energies(located, given, known, trusts_fit)
    if kev is None or given.core is None:
        return None
    usable = (located.events["n_hits"] > 0) & (kev > 0) & (traces > 0) & np.isfinite(kev)
    usable &= np.isnan(located.events["pile_up_ns"])
    usable &= True if given.flagged is None else ~given.flagged
    if usable.sum() < (FEWEST_EVENTS if known.ratio else 1):
        return None
    traces, kev, values = traces[usable], kev[usable], given.core[usable]
    net = located.events["total_energy"][usable]

    # A digitiser gives its largest value for every pulse beyond its range.
    is_top, ratios = values == values.max(), kev / traces
    ceiling = known.ceiling if known.ceiling > values.max() else np.inf
    if 1 < is_top.sum() < len(values):
        below = np.quantile(ratios[is_top], 0.25) / np.median(ratios[~is_top])
        ceiling = float(values.max()) if below < 1 - _CUT_OFF else np.inf
    in_range = values < ceiling
    is_strong = in_range & (kev >= np.median(kev[in_range]))
    ratio, sigma = median_and_sigma(ratios[is_strong])
    to_net, net_sigma = median_and_sigma((kev / net)[is_strong])

    # A fault of the core's preamplifier changes the digitiser's energies as it does the trace.
    change = to_net / (known.first_ratio or known.stated or to_net)
    gain = change if abs(change - core_gain) < abs(1 - core_gain) / 3 and core_gain > 0 else 1.0
    is_measured = len(values) >= FEWEST_EVENTS
    scatter = sigma / ratio if is_measured else 0.0
    first = known.first_ratio or (
        to_net / gain if is_measured and scatter < WORST_SCATTER else None
    )
    new = known._replace(
        ratio=ratio / gain, scatter=scatter, first_ratio=first, gain=gain, ceiling=ceiling
    )
    chance = _DRIFT_SIGMAS * net_sigma / to_net / np.sqrt(is_strong.sum())
    return new, _finding(new, to_net / gain, chance) if is_measured else None


def _finding(new: EnergyConversion, to_net: float, chance: float) -> Finding | None:
    """`to_net` is the digitiser's ratio to the net charge, and may be off by the share `chance`."""
    assert new.ratio
    drift = to_net / (new.first_ratio or to_net) - 1
    off = new.ratio / new.stated - 1 if new.stated and (new.learnt or new.is_in_kev) else 0.0
    if new.scatter >= WORST_SCATTER:
        problem = "do not follow the pulses in the traces, so the traces' energies were used"
        advice = "check that core_energy belongs to these events"
    elif abs(drift) > _DRIFT + chance:
        problem = f"have changed by {drift:+.1%} against the traces during the run, and were used"
        advice = "check the digitiser's gain, and calibrate these rows by themselves"
    elif new.learnt and abs(off) > _OFF_LEARNT + chance:
        problem = (
            f"are {off:+.1%} off the traces', compared with the run that the energy scale was "
            "learnt from, so one of the two has changed"
        )
        advice = "run psatool calibrate --source again"
    elif abs(off) > _OFF_STATED + chance:
        problem = f"are {new.ratio:.3g} times those that kev_per_count gives, and were used"
        advice = "correct that attribute, or else give core_energy in keV"
    else:
        return None
    return Finding("energy-scale", f"the digitiser's energies {problem}", advice=advice)
