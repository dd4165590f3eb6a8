"""What the main process knows of a run's crystals: their set-up, and what was found in them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from psatool.core.emitter import Emitter
from psatool.core.errors import PsaError
from psatool.core.findings import Finding, counted, spans
from psatool.core.options import Options, unused_option
from psatool.core.recording import Recording
from psatool.core.status import Status
from psatool.decomposition.locator import resampling_bytes
from psatool.io.files.array_file import ArrayFile
from psatool.io.files.parts import RunParts
from psatool.io.sink import Run
from psatool.io.source import TraceSource
from psatool.pipeline.configuration import (
    basis_at,
    check_array,
    family_of,
    frame_of,
    shape_findings,
    unused_options,
)
from psatool.pipeline.processor import CrystalReport, Settings
from psatool.quality.lost import lost_run


class RunSetup:
    """The crystals of the run `source`, checked against the `array` file. `reports` holds the
    latest of each crystal that has had a chunk."""

    def __init__(
        self, source: TraceSource, array: ArrayFile, options: Options, with_emitter: bool = True
    ) -> None:
        """Without `with_emitter`, first interactions and Doppler shifts are not worked out."""
        has_learnt_scale = check_array(source, array)
        emitter = array.emitter.replaced(options.emitter)
        if emitter.beam_direction and emitter.beta is None and options.beam_direction:
            source.findings.append(unused_option("beam_direction", "without --beta"))
        self.emitter = emitter.completed(array.frames is not None) if with_emitter else Emitter()
        self.source, self._array, self._options = source, array, options
        self.reports: dict[int | None, CrystalReport] = {}
        if not source.has_crystals and not array.entry(source.crystal_id).basis:
            name = "(no id)" if source.crystal_id is None else source.crystal_id
            raise PsaError(
                f"it is crystal {name}, which {array.path} lacks; add it, or a [default]"
            )
        recording = source.recording
        self._first_basis = basis = basis_at(
            array.entry(source.crystal_id).basis or array.first_basis, array
        )
        self.chunk_rows(recording)  # which refuses traces that are too short
        self._channel_order = recording.channel_order or basis.layout.channel_order  # of the hits
        has_detmap = any(entry.detmap for entry in array.entries)
        has_scale = recording.kev_per_count or source.has_energies or has_detmap or has_learnt_scale
        self._energy_unit = "keV" if has_scale else "counts"

    def chunk_rows(self, recording: Recording) -> int:
        """The events in a chunk of a crystal with these traces."""
        return recording.chunk_rows(resampling_bytes(recording, self._first_basis))

    def settings(self) -> Settings:
        """What every worker needs. The source must have given its first timestamps."""
        source = self.source
        given = self._array, self._options, self.emitter
        return Settings(*given, source.recording, source.family, source.origin_ns or 0)

    def describe_run(self, record: dict[str, Any], parts: RunParts, findings: list[Finding]) -> Run:
        """What a sink needs besides the results. `record` is the output's provenance."""
        source, unit, order = self.source, self._energy_unit, self._channel_order
        family = family_of(source, self._array)
        return Run(source, record, parts, findings, source.crystal_id, unit, order, family)

    def findings(self) -> list[Finding]:
        """Everything that was found in the file and in its crystals, once the run has ended."""
        source, statuses = self.source, Counter[int]()
        only = source.crystal_id if source.is_selection else None
        unread = Counter({c: n for c, n in source.accounts.lost.items() if only in (None, c)})
        found = [f for f in source.findings if only is None or f.crystal in (None, only)]
        for crystal, report in sorted(self.reports.items(), key=lambda item: item[0] or 0):
            if report.has_basis:
                lost = unread[crystal] * (crystal is not None)
                of_crystal = report.findings + lost_run(report.statuses, lost, report.findings)
                label = crystal if source.has_crystals else None
                found += [replace(finding, crystal=label) for finding in of_crystal]
            statuses += report.statuses
        for crystal in sorted(filter(None, unread.keys() - self.reports.keys())):
            found += [replace(f, crystal=crystal) for f in lost_run({}, unread[crystal])]
        found += self._configuration_findings()
        kinds = {finding.kind for finding in found}
        of_run = lost_run(statuses, unread.total(), found)
        return found + [finding for finding in of_run if finding.kind not in kinds]

    def _configuration_findings(self) -> Iterator[Finding]:
        """Report what the array file lacked, or had wrong, for the crystals that were met."""
        array, users, lacking = self._array, dict[Any, list[int]](), dict[int, int]()
        in_counts, frameless = [], []
        for crystal, report in self.reports.items():
            number, frame = crystal or 0, frame_of(array, crystal, self.source.family)
            if not report.events:  # an empty run's one chunk is of no real crystal
                continue
            if not report.has_basis:
                lacking[number] = report.events
                continue
            users.setdefault(array.entry(crystal).basis, []).append(number)
            if self._energy_unit == "keV" and report.left_in_counts:
                in_counts.append(number)
            if frame is not None and np.isnan(frame).any():
                frameless.append(number)
        yield from shape_findings(users, family_of(self.source, array))
        yield from unused_options(array, self.reports)
        met = {crystal for crystal, report in self.reports.items() if report.events}
        absent, unlisted = array.crystals.keys() - met, met - array.crystals.keys()
        if absent and unlisted and self.source.has_crystals and not self.source.is_selection:
            message = (
                f"{array.path} has a table for crystal {spans(absent)}, but no event is that "
                f"crystal's, while crystal {spans(filter(None, unlisted))} has no table"
            )
            yield Finding("crystal-id", message, advice="check the ids in the array file")
        if (frames := array.content("frames", array.frames)) and frames.has_wrong_unit:
            message = (
                f"{array.frames} puts the crystals {frames.distance_mm:.0f} mm from the target, so "
                "the laboratory positions may be wrong"
            )
            yield Finding(
                "frame-unit", message, advice="a text file must be in mm, a binary one in cm"
            )
        if lacking:
            total = sum(lacking.values())
            message = (
                f"no basis for crystal {spans(lacking)}: {counted(total, 'event')} "
                f"got status {Status.NO_BASIS:d} and no hits"
            )
            facts = {"count": total, "by_crystal": {str(c): lacking[c] for c in sorted(lacking)}}
            yield Finding("no-basis", message, facts=facts, advice=f"add them to {array.path}")
        if in_counts:
            message = (
                f"the energies of crystal {spans(in_counts)} are in counts, not keV, as nothing "
                "gives their scale"
            )
            advice = "give a detmap, or check the digitiser's energies"
            yield Finding("energy-unit", message, advice=advice)
        if self._energy_unit != "keV" and self.emitter.source_mm and users:
            message = "the energies are in counts, so first_probability is not to be trusted"
            yield Finding("energy-unit", message, advice="run learn or calibrate with --source")
        if frameless:
            message = (
                f"{array.frames} has no frame for crystal {spans(frameless)}, so those laboratory "
                "positions are NaN"
            )
            advice = "check the ids, or give this experiment's file"
            yield Finding("no-frame", message, advice=advice)
