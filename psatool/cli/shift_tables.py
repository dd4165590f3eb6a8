"""The figures of `correct`'s output, as tables that fit in 80 columns."""

import textwrap
from collections import Counter
from typing import Any

from psatool.cli.display import describe_counts, print_table
from psatool.cli.scoreboard import print_scores
from psatool.core.findings import counted
from psatool.evaluate.coincidences import MOST_CHANNELS
from psatool.evaluate.shifts import format_measured, format_ns

_DISTRIBUTION = {
    "mean_ns": "mean",
    "median_ns": "median",
    "rms_ns": "rms",
    "fwhm_ns": "FWHM",
    "median_sigma_ns": "median sigma",
}
_ERRORS = {"bias_ns": "bias", "rms_ns": "rms", "p68_ns": "68% below"}


def _say(text: str) -> None:
    print(textwrap.fill(text, 80, subsequent_indent="  ", break_on_hyphens=False))


def _name(channel: dict[str, Any]) -> str:
    return "all" if channel["channel"] is None else str(channel["channel"])


def _print_shifts(channels: list[dict[str, Any]]) -> None:
    for channel in channels:
        prefix = "" if channel["channel"] is None else f"Channel {channel['channel']}: "
        _say(prefix + describe_counts(channel["by_status"]))
    print("\nShifts of the good events (ns)")
    rows = (
        [_name(row), *(format_ns(row[key], row["median_sigma_ns"]) for key in _DISTRIBUTION)]
        for row in channels
    )
    print_table(["channel", *_DISTRIBUTION.values()], rows)


def _print_coincidences(pairs: list[dict[str, Any]]) -> None:
    rows = (
        [
            "{1} - {0}".format(*pair["channels"]),
            f"{pair['events']:,}",
            "-" if pair["in_peak"] is None else f"{pair['in_peak'] / pair['events']:.0%}",
            format_measured(pair["centre_ns"], pair["centre_error_ns"]),
            format_measured(pair["fwhm_ns"], pair["fwhm_error_ns"]),
            format_ns(pair["predicted_fwhm_ns"], (pair["predicted_fwhm_ns"] or 0) / 10),
        ]
        for pair in pairs
    )
    print("\nTime differences (ns), and the FWHM that shift_sigma_ns predicts")
    print_table(["pair", "events", "in peak", "centre", "FWHM", "predicted"], rows)
    for reason, count in Counter(filter(None, (pair["undetermined"] for pair in pairs))).items():
        _say(f"No FWHM for {counted(count, 'pair')}: {reason}.")


def _print_errors(channels: list[dict[str, Any]]) -> None:
    rows = []
    for channel in channels:
        errors = channel["errors"] or {}
        times = [channel["offset_ns"], *map(errors.get, _ERRORS)]
        coverage = "-" if errors.get("coverage") is None else f"{errors['coverage']:.1%}"
        precision = errors.get("p68_ns", 0) / 10
        rows.append([_name(channel), *(format_ns(time, precision) for time in times), coverage])
    print("\nErrors against the truth (ns)")
    print_table(["channel", "offset", *_ERRORS.values(), "within 1 sigma"], rows)
    if any(channel["offset_ns"] is not None for channel in channels):
        _say("The offset is the median error, subtracted since a mean pulse has no true time.")


def print_timing(figures: dict[str, Any]) -> None:
    """Print the statuses, the shifts, the coincidence resolution, and any errors."""
    channels = figures["by_channel"]
    _print_shifts(channels)
    if figures["coincidences"]:
        _print_coincidences(figures["coincidences"])
        if len(channels) > MOST_CHANNELS:
            _say("Each channel is paired with the one that it is most often in coincidence with.")
    else:
        print()
        _say(f"No coincidence resolution: {figures['undetermined']['coincidences']}.")
    if "all" in figures:
        _print_errors(channels)
        if figures["by_energy"]:
            print()
            print_scores(figures)
