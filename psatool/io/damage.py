"""The findings on damaged files of traces that several formats can have."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from psatool.core.arrays import Array
from psatool.core.findings import Finding, counted
from psatool.io.accounts import Accounts
from psatool.io.files.compressed import ByteStream
from psatool.io.files.pipes import stop_following
from psatool.kernels.streams import scan
from psatool.kernels.streams.scan import Lengths

_MOST_LISTED = 8


def by_crystal(counts: Array) -> str:
    """Describe counts that are indexed by crystal id, as in "2 in crystal 29, 1 in 31"."""
    crystals = np.flatnonzero(counts)
    parts = [f"{counts[c]:,} in {'crystal ' * (k == 0)}{c}" for k, c in enumerate(crystals)]
    return ", ".join(parts[:_MOST_LISTED]) + ", ..." * (len(parts) > _MOST_LISTED)


def count_facts(counts: Array, events: int) -> dict[str, Any]:
    """A finding's keys, from `counts` of lost events by crystal id, and the `events` that came."""
    nonzero = {str(crystal): int(counts[crystal]) for crystal in np.flatnonzero(counts)}
    share = round(float(counts.sum() / max(events + counts.sum(), 1)), 6)
    return {"count": int(counts.sum()), "by_crystal": nonzero, "share": share}


def note_lost(accounts: Accounts, reason: str, counts: Array) -> None:
    """Enter events that the reader could not use, from their `counts` by crystal id."""
    accounts.skipped[reason] += int(counts.sum())
    accounts.lost.update({int(crystal): int(counts[crystal]) for crystal in np.flatnonzero(counts)})


def in_file(finding: Finding, path: Path) -> Finding:
    """Name the file in a finding, where several files are read."""
    return replace(finding, problem=f"{path}: {finding.problem}")


def _offset(offset: int, stream: ByteStream | None) -> str:
    return f"offset {offset}" + " of the uncompressed data" * bool(stream and stream.compressed)


def corrupt_records(places: int, offset: int, skipped: int, stream: ByteStream | None) -> Finding:
    """Report `skipped` bytes in several `places`, of which the first is at `offset`."""
    message = (
        f"corrupt in {counted(places, 'place')}, the first at {_offset(offset, stream)}: "
        f"{counted(skipped, 'byte')} were skipped to reach the next good record, and any "
        "event in them is lost"
    )
    facts = {"offset": offset, "count": places}
    return Finding("corrupt", message, facts=facts, advice="copy the file again if you can")


def bad_ending(end: int, is_cut: bool, stream: ByteStream | None) -> Iterator[Finding]:
    """Report a file that `is_cut` off within the record at `end`, or whose compression fails."""
    if stream and stream.damage:
        message = (
            f"its compression is corrupt ({stream.damage}): the rest of the file after "
            f"{_offset(stream.damaged_at, stream)} could not be read, and events before it may "
            "be damaged"
        )
        facts = {"offset": stream.damaged_at, "count": 1}
        yield Finding("corrupt", message, facts=facts, advice="copy it again")
    elif (is_cut or (stream and stream.cut)) and not stop_following.is_set():
        message = (
            f"truncated: the file is cut off in mid-record, at {_offset(end, stream)}, and "
            "every whole event before that is kept"
        )
        advice = "check that it was written and copied whole"
        yield Finding("truncated", message, facts={"offset": end}, advice=advice)


def damage_findings(
    tally: Array, stream: ByteStream, has_ended: bool, accounts: Accounts, events: int
) -> Iterator[Finding]:
    """Report corrupt and missing bytes, and enter all the bytes in `accounts`."""
    kinds = {"traces": scan.TRACE_BYTES, "other_records": scan.OTHER_BYTES, "corrupt": scan.SKIPPED}
    read = stream.delivered if has_ended else int(tally[scan.PASSED])
    accounts.bytes = {"read": read} | {name: int(tally[k]) for name, k in kinds.items()}
    corrupt, offset, skipped = tally[[scan.CORRUPT, scan.FIRST_CORRUPT, scan.SKIPPED]].tolist()
    if corrupt:
        accounts.lost[None] += round(skipped * events / max(accounts.bytes["traces"], 1))
        yield corrupt_records(corrupt, offset, skipped, stream)
    if has_ended:
        end = int(tally[scan.CUT_AT] - 1 if tally[scan.CUT_AT] else tally[scan.PASSED])
        yield from bad_ending(end, bool(tally[scan.CUT_AT] or tally[scan.RECORD_LEFT] > 0), stream)


def length_findings(lengths: Lengths, accounts: Accounts, events: int) -> Iterator[Finding]:
    if lengths.skipped.any():
        note_lost(accounts, "of another trace length", lengths.skipped)
        message = (
            f"{counted(lengths.skipped.sum(), 'event')} left out, with traces of another length "
            f"than is usual for the crystal ({by_crystal(lengths.skipped)})"
        )
        advice = "check for leftovers of another run, or a change of the digitisers' settings"
        facts = count_facts(lengths.skipped, events)
        if kept := int(lengths.kept.sum()):
            message += f"; {kept:,} more were kept, and are fitted at the usual length"
            facts["kept"] = kept
        yield Finding("trace-length", message, facts=facts, advice=advice)
