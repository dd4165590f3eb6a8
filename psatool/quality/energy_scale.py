"""Measure the scale of the traces against the digitiser's energies, and report a disagreement."""

import numpy as np

from psatool.core.arrays import Array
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
_OFFSET_KEV = 3.0  # added to the first of those: the least offset of the small energies
_PRECISE = 0.015  # a relative σ; smaller pulses give a ratio that may be off by half of theirs
_CUT_OFF = 0.01  # the share that equal largest values must lack, to show the end of the range
_DRIFT_SIGMAS = 8.0  # times the scatter over √events; two medians of a skewed ratio are compared


def peak_and_sigma(ratios: Array) -> tuple[float, float]:
    """Return the median and the σ of the densest half of the `ratios`. Unlike the quartiles, that
    half is not moved by the many events in which the digitiser has caught a later pulse."""
    ordered, half = np.sort(ratios), len(ratios) // 2
    widths = ordered[half:] - ordered[: len(ordered) - half]
    first = int(widths.argmin())
    near = np.abs(ordered - ordered[first + half // 2]) <= 3 * widths[first]
    return float(np.median(ordered[near])), float(widths[first]) / 1.35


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
    if not (usable.any() or known.ratio or known.first_ratio):  # so `stated` is the first scale
        has_hits = np.count_nonzero(located.events["n_hits"]) >= FEWEST_EVENTS
        return (known._replace(first_ratio=known.stated), None) if has_hits else None
    if usable.sum() < (FEWEST_EVENTS if known.ratio else 1):
        return None
    traces, kev, values = traces[usable], kev[usable], given.core[usable]
    net = located.events["total_energy"][usable]

    # A digitiser gives its largest value for every pulse beyond its range.
    is_top, ratios = values == values.max(), kev / traces
    ceiling = known.ceiling if known.ceiling > values.max() else np.inf
    expected = known.kev_per_unit if known.ratio or known.learnt or known.is_in_kev else None
    usual = expected if is_top.all() else np.median(ratios[~is_top])
    if usual and is_top.sum() > 1:
        is_cut_off = np.quantile(ratios[is_top], 0.25) < (1 - _CUT_OFF) * usual
        ceiling = float(values.max()) if is_cut_off else np.inf
    if ceiling <= values.min():
        problem = "the digitiser's energies are all at the end of its range, and were not used"
        advice = "check its gain, and kev_per_count"
        return known._replace(ceiling=ceiling), Finding("energy-scale", problem, advice=advice)
    in_range = values < ceiling
    is_strong = in_range & (kev >= np.median(kev[in_range]))
    ratio, sigma = peak_and_sigma(ratios[is_strong])
    to_net, net_sigma = peak_and_sigma((kev / net)[is_strong])

    # A fault of the core's preamplifier changes the digitiser's energies as it does the trace.
    change = to_net / (known.first_ratio or known.stated or to_net)
    gain = change if abs(change - core_gain) < abs(1 - core_gain) / 3 and core_gain > 0 else 1.0
    is_measured = len(values) >= FEWEST_EVENTS
    scatter = sigma / ratio if is_measured else 0.0
    is_precise = is_measured and net_sigma < _PRECISE * to_net
    first = known.first_ratio or (to_net / gain if is_precise else None)
    new = known._replace(
        ratio=ratio / gain, scatter=scatter, first_ratio=first, gain=gain, ceiling=ceiling
    )
    chance = net_sigma / to_net * (_DRIFT_SIGMAS / np.sqrt(is_strong.sum()) + (not is_precise) / 2)
    if not is_measured:
        return new, None
    is_weak = kev <= np.quantile(kev, 0.25)
    offset_kev, spread_kev = peak_and_sigma((kev - ratio * traces)[is_weak])
    least_kev = _OFFSET_KEV + _DRIFT * np.median(kev[is_weak])
    least_kev += _DRIFT_SIGMAS * spread_kev / np.sqrt(is_weak.sum())
    return new, _finding(new, to_net / gain, chance, offset_kev * (abs(offset_kev) > least_kev))


def _finding(
    new: EnergyConversion, to_net: float, chance: float, offset_kev: float
) -> Finding | None:
    """`to_net` is the digitiser's ratio to the net charge, and may be off by the share `chance`.
    `offset_kev` is by how much its small energies depart from that ratio, if they clearly do."""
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
    elif offset_kev:
        problem = (
            f"are not proportional to the traces': the small ones are {offset_kev:+.0f} keV off"
        )
        advice = "check the offset of their calibration, and that the traces are linear"
    else:
        return None
    return Finding("energy-scale", f"the digitiser's energies {problem}", advice=advice)
