"""Open a run's files, whole or for one of its crystals."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from psatool.core.errors import FileError
from psatool.core.findings import Finding, spans
from psatool.io.files.array_file import ArrayFile
from psatool.io.files.parts import RunParts
from psatool.io.formats import open_source
from psatool.io.hdf5.reading import require_readable
from psatool.io.selection import Selection
from psatool.io.source import InputLayout, TraceSource


def open_events(
    parts: Sequence[Path] | RunParts, layout: InputLayout, array: ArrayFile, crystal: int | None
) -> TraceSource:
    """Open the `parts` of a run. With `crystal`, only that crystal's events are read.

    If the run holds one crystal anyway, in no laboratory's numbering, `crystal` becomes its id.
    """
    with ExitStack() as on_failure:
        source = on_failure.enter_context(open_source(parts, layout, array.detmap))
        listed = source.listed_crystals() if source.has_crystals else []
        # A laboratory's ids are trusted, so among those `crystal` selects, and never relabels.
        selects = bool(listed and source.family and crystal is not None)
        if listed is not None and len(listed) <= 1 and not selects:
            stored = listed[0] if listed else None
            source.has_crystals, source.crystal_id = False, stored if crystal is None else crystal
            if stored not in (None, source.crystal_id):
                message = (
                    f"its events are all of crystal {stored}, but were taken for crystal {crystal}"
                )
                advice = "leave out --crystal-id unless the file's own id is wrong"
                source.findings.append(Finding("crystal-id", message, advice=advice))
            crystal = None  # there is nothing to select
        if crystal is not None or layout.max_events:
            source = Selection(source, crystal, layout.max_events)
        on_failure.pop_all()
    return source


def open_crystal(
    given: Sequence[Path] | RunParts, layout: InputLayout, array: ArrayFile, crystal: int | None
) -> TraceSource:
    """Open a run for work that needs one crystal. Without `crystal`, it must hold only one."""
    parts = rereadable(given)
    source = open_events(parts, layout, array, crystal)
    if not (source.has_crystals or source.drops_repeats):
        return source  # nothing must be read to know its crystal and its trace length
    with source:
        if source.has_crystals:
            if len(crystals := list(source.census().counts)) != 1:
                remedy = "choose one with --crystal-id, or take them all with --out-dir"
                raise FileError(
                    source.path, f"it holds crystals {spans(crystals) or 'none'}; {remedy}"
                )
            crystal = crystals[0]
        else:  # a stream shows a crystal's trace length with its first event
            source.allow_longer_traces()
            next(filter(lambda pending: len(pending().waveforms), source.blocks(1)), None)
        samples = source.samples_of(crystal)
    source = open_events(parts, layout, array, crystal)
    source.allow_longer_traces()
    source.recording = replace(source.recording, samples=samples)
    return source


def rereadable(given: Sequence[Path] | RunParts) -> RunParts:
    """Return the parts of a run for work that reads them more than once, as no pipe allows."""
    for path in (parts := RunParts.of(given)).paths:
        require_readable(path)
    return parts
