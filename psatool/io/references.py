"""Open a file of reference pulses, in any format."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from psatool.io.channels import with_channels
from psatool.io.damage import in_file
from psatool.io.files.parts import RunParts
from psatool.io.formats import open_source
from psatool.io.hdf5.reading import about
from psatool.io.row_file import RowFile
from psatool.io.signals import all_traces
from psatool.io.source import InputLayout, TraceArray, TraceSource


def _in_memory(file: TraceSource, events: TraceSource) -> TraceSource:
    """Read what cannot be read by rows. Also take an array (channels, samples) for one pulse."""
    channels = events.recording.channels
    is_one_pulse = not file.has_channel_axis and 1 < channels == file.rows != events.rows
    if isinstance(file, RowFile) and not is_one_pulse:
        return file
    pulses = all_traces(file, 1)
    pulses = pulses.swapaxes(0, 1) if is_one_pulse else pulses
    held = TraceArray(pulses, replace(file.recording, channels=pulses.shape[1]))
    held.path, held.channel_numbers = file.path, None if is_one_pulse else file.channel_numbers
    return held


def _matching(file: TraceSource, wanted: Sequence[int], stored: Sequence[int]) -> TraceSource:
    """Choose the channels that go with the events' `wanted` ones, out of their `stored` ones."""
    count = file.recording.channels
    numbers = file.channel_numbers or (stored if count == len(stored) else ())
    if count in (1, len(wanted)) and not set(wanted) <= set(numbers):
        return file  # it was made for this selection, or for any channel
    return with_channels(file, wanted, numbers)


def open_references(
    path: Path, dataset: str | None, events: TraceSource, like: InputLayout, opened: ExitStack
) -> tuple[Any, dict[str, Any]]:
    """Open the references for `events`, which were opened `like` that, until `opened` is closed.

    Returns a source with `rows`, `recording`, `path` and a thread-safe `read(slice)`, and its entry
    in the provenance. What is wrong with the file is added to the events' findings.
    """
    parts, period = RunParts.of(path), events.recording.sample_period_ns
    # A period that corrects the events' own holds for the reference too, as it was recorded alike.
    given = like.sample_period_ns if events.stores_period else None
    layout = InputLayout(dataset, given, fallback_dataset=like.dataset, fallback_period_ns=period)
    file = opened.enter_context(open_source(parts, layout))
    if like.channels and isinstance(file, RowFile):
        file.select_rows(like.channels, if_present=True)
    with about(path):
        references = _in_memory(file, events)
        if like.channels and file.row_channels is None:
            references = _matching(references, like.channels, events.stored_channels)
    if not (file.has_period or like.sample_period_ns):
        events.notes.append(f"{path} gives no sample period, so the events' {period:g} ns is used")
    events.findings += [in_file(finding, path) for finding in file.findings]
    return references, parts.files[0].record()
