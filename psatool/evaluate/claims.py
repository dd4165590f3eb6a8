"""Test each claim of Désesquelles et al. against the results of `run_studies`."""

import math
from typing import Any, NamedTuple

from psatool.evaluate.studies import NOISE, NOISES, curve

_NO_ERROR = 0.99  # the share of exact hits that stands for "no error" in a finite sample
_ALMOST_NO_ERROR_MM = 0.1  # the mean error that stands for the paper's "almost no error"


class Verdict(NamedTuple):
    claim: str
    measured: str
    holds: bool
    why_not: str
    cramer_rao_ns: float | None = None


def judge(results: dict[str, Any]) -> list[Verdict]:
    centre, whole = results["centre"], results["whole"]
    verdicts = [
        *_jitter_claims(centre, whole),
        *_centre_shift_claims(centre),
        *_whole_shift_claims(whole),
        *_location_claims(centre, whole),
    ]
    return [verdict._replace(why_not="") if verdict.holds else verdict for verdict in verdicts]


def _confusion(centre: dict[str, Any]) -> str:
    """A sentence on how often noise alone confuses the central point with another."""
    sigmas = centre["nearest_rival_sigma"]
    return (
        f"With the shift unknown, the nearest other point is {sigmas:.1f} noise sigmas away, so "
        f"noise alone confuses the two in {math.erfc(sigmas / 8**0.5) / 2:.1%} of events."
    )


def _jitter_claims(centre: dict[str, Any], whole: dict[str, Any]) -> list[Verdict]:
    exact = curve(centre["location_vs_jitter"], "chi2", "exact", high=5)
    verdicts = [
        Verdict(
            "Centre: chi2 makes no error up to a jitter of 5 ns",
            f"{min(exact.values()):.1%} exact at worst",
            min(exact.values()) >= _NO_ERROR,
            f"Without jitter {exact[0]:.1%} are exact. The rest of the loss comes from chi2's "
            f"weights, which discount the edges, where points differ most. {_confusion(centre)}",
        )
    ]
    for name, scope in (("Centre", centre), ("Whole basis", whole)):
        plain = curve(scope["location_vs_jitter"], "residue", "mean_mm", low=6)
        tolerant = curve(scope["location_vs_jitter"], "chi2", "mean_mm", low=6)
        ratios = {ns: plain[ns] / tolerant[ns] if tolerant[ns] else math.inf for ns in plain}
        weak = ", ".join(str(ns) for ns, ratio in ratios.items() if ratio <= 2)
        verdicts.append(
            Verdict(
                f"{name}: beyond 5 ns, residue errs over twice as much",
                f"{min(ratios.values()):.1f} to {max(ratios.values()):.1f} times",
                not weak,
                f"It fails at {weak} ns. At the least of these jitters, noise alone may set chi2's "
                f"error: it is {tolerant[6]:.2f} mm at 6 ns and {tolerant[20]:.2f} mm at 20 ns.",
            )
        )
    return verdicts


def _centre_shift_claims(centre: dict[str, Any]) -> list[Verdict]:
    rows, limit = centre["shift_vs_shift"], centre["cramer_rao_ns"]

    def worst(method: str, noise: str, high: int, relative: bool) -> float:
        means = curve(rows, method, noise, "mean_ns", high=high)
        return max(abs(error) / (ns if relative else 1) for ns, error in means.items())

    quiet, *noisy = (curve(rows, "taylor2", n, "mean_ns", high=25) for n in ("1%", "3%", "10%"))
    drift = max(abs(means[ns] - quiet[ns]) for means in noisy for ns in quiet)
    noisiest = limit * NOISES["10%"] / NOISE
    second = curve(rows, "taylor2", "1%", "mean_ns", low=20, high=40)
    third = curve(rows, "taylor3", "1%", "mean_ns", low=20, high=40)
    scalar = curve(rows, "scalar", "1%", "p68_ns", high=15)
    analytic = curve(rows, "taylor2", "1%", "p68_ns", high=15)
    return [
        Verdict(
            "Centre, order 2: mean error under 1 ns up to 15 ns",
            f"{worst('taylor2', '1%', 15, False):.2f} ns at worst",
            worst("taylor2", "1%", 15, False) < 1,
            f"Without noise it is {worst('taylor2', '0%', 15, False):.2f} ns, and with order 3 "
            f"{worst('taylor3', '0%', 15, False):.2f} ns: the series is too short here.",
            limit,
        ),
        Verdict(
            "Centre, order 2: mean error under 10% up to 25 ns",
            f"{worst('taylor2', '1%', 25, True):.1%} at worst",
            worst("taylor2", "1%", 25, True) < 0.1,
            f"Without noise it is {worst('taylor2', '0%', 25, True):.1%}, and with order 3 "
            f"{worst('taylor3', '0%', 25, True):.1%}: the series is too short here.",
            limit,
        ),
        Verdict(
            "Centre, order 2: the mean does not depend on noise",
            f"it moves by {drift:.2f} ns at most",
            drift < noisiest / 4,
            "The shift is a ratio, and noise in its denominator B biases it.",
            noisiest,
        ),
        Verdict(
            "Centre: order 3 is better for large shifts",
            f"{abs(third[30]):.2f} against {abs(second[30]):.2f} ns at 30 ns",
            all(abs(third[ns]) < abs(second[ns]) for ns in second),
            "From 20 to 40 ns, order 3 is not everywhere the nearer.",
            limit,
        ),
        Verdict(
            "Centre: the scalar product is clearly worse",
            f"{scalar[5]:.1f} against {analytic[5]:.2f} ns at 5 ns",
            all(scalar[ns] > 2 * analytic[ns] for ns in scalar),
            "Up to 15 ns, its error is not everywhere twice that of order 2.",
            limit,
        ),
    ]


def _whole_shift_claims(whole: dict[str, Any]) -> list[Verdict]:
    rows, limit = whole["shift_vs_shift"], whole["cramer_rao_ns"]
    small = max(curve(rows, "taylor2", "1%", "p68_ns", high=9).values())
    third = max(curve(rows, "taylor3", "1%", "p68_ns", high=9).values())
    at_20, clean = (curve(rows, "taylor2", noise, "p68_ns")[20] for noise in ("1%", "0%"))
    cause = (
        "No unbiased method can: these pulses are too shallow, as the Cramér-Rao limit shows."
        if limit > 0.25
        else "The noise would allow it, but the series is cut too soon."
    )
    return [
        Verdict(
            "Whole basis: under 10 ns, 68% of errors are below 0.25 ns",
            f"{small:.2f} ns (order 3: {third:.2f})",
            min(small, third) < 0.25,
            cause,
            limit,
        ),
        Verdict(
            "Whole basis: at 20 ns, better than 10%",
            f"68% below {at_20 / 20:.1%}",
            at_20 < 2,
            f"Without noise it is {clean / 20:.1%}: the series is too short here.",
            limit,
        ),
    ]


def _location_claims(centre: dict[str, Any], whole: dict[str, Any]) -> list[Verdict]:
    rows = whole["location_vs_shift"]
    far = curve(rows, "residue", "beyond_2_mm")
    mean = curve(rows, "taylor2", "mean_mm", high=9)
    exact = curve(centre["location_vs_shift"], "taylor2", "exact", high=15)
    return [
        Verdict(
            "Whole basis, uncorrected: 4 ns can cost 2 mm",
            f"{far[4]:.0%} of events ({far[0]:.0%} unshifted)",
            far[4] > far[0] + 0.05,
            "On this grid, 4 ns seldom makes another point match better.",
        ),
        Verdict(
            "Centre, order 2: exact up to 15 ns",
            f"{min(exact.values()):.1%} exact at worst",
            min(exact.values()) >= _NO_ERROR,
            f"Without any shift {exact[0]:.1%} are exact. {_confusion(centre)}",
        ),
        Verdict(
            "Whole basis, order 2: almost no error under 10 ns",
            f"mean {max(mean.values()):.3f} mm at worst",
            max(mean.values()) < _ALMOST_NO_ERROR_MM,
            f"Without any shift the mean is {mean[0]:.3f} mm; noise alone causes that much.",
        ),
    ]
