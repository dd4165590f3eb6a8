"""What psatool keeps for each crystal during a run, and what is wrong with the run as a whole."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.columns import IS_REPEAT
from psatool.core.emitter import Emitter
from psatool.core.errors import PsaError
from psatool.core.findings import Finding, counted, spans
from psatool.core.located import Located, joined
from psatool.core.options import Options, unused_option
from psatool.core.recording import Recording
from psatool.core.status import Status
from psatool.decomposition.locator import is_piled_up, no_results, resampling_bytes
from psatool.detector.layout import DETECTOR, ChannelOrder
from psatool.electronics.readout import with_measured_crosstalk
from psatool.io.files.array_file import ArrayFile
from psatool.io.sink import Run
from psatool.io.source import TraceSource
from psatool.pipeline.chunks import Chunk
from psatool.pipeline.configuration import (
    CrystalConfiguration,
    basis_at,
    check_array,
    configuration_of,
    family_of,
    shape_findings,
    unused_options,
)
from psatool.postprocess.energy import DigitiserEnergies, EnergyConversion
from psatool.postprocess.postprocessor import Postprocessor
from psatool.quality.lost import lost_run
from psatool.quality.monitor import Monitor
from psatool.quality.state import ChunkResult, CrystalEvents, CrystalState

MOST_CRYSTALS = 1024


class CrystalProcessor:
    """One crystal's monitor and postprocessing. Without a basis, `monitor` is None.

    `numbers` holds the run's number for each channel of the basis.
    """

    def __init__(
        self, given: CrystalConfiguration, recording: Recording, options: Options, emitter: Emitter
    ) -> None:
        order = given.basis.layout.channel_order if given.basis else None
        self.configuration = given
        self.statuses = Counter[int]()  # how many events have had each `Status`
        self.piled_up = 0  # events with a second pulse, whether or not it could be separated
        self.numbers = DETECTOR.renumbering(recording.channel_order, order, recording.channels)
        self._is_same_order = bool((np.diff(self.numbers) == 1).all())
        self._core = given.basis.layout.core if given.basis else recording.channels - 1
        self.monitor = (
            Monitor(self._state(given.basis, recording, options)) if given.basis else None
        )
        self.left_in_counts = False  # whether any hits were written without a scale in keV
        onset_ns = given.basis.layout.onset_ns if given.basis else 0.0
        self._postprocessor = Postprocessor(self.numbers, given.frame, emitter, onset_ns)

    def _state(self, basis: Basis, recording: Recording, options: Options) -> CrystalState:
        """Return the crystal's state as its files give it."""
        given = self.configuration
        gains = None if given.gains is None else given.gains[self.numbers]
        if given.crosstalk is not None and not (given.calibration or basis.learnt):
            segments = DETECTOR.renumbering(ChannelOrder.BY_SECTOR, basis.layout.channel_order)[:-1]
            crosstalk = given.crosstalk[np.ix_(segments, segments)]
            basis = with_measured_crosstalk(basis, crosstalk)
            gains = np.r_[np.diag(crosstalk) != 0, 1.0] * (1 if gains is None else gains)
        is_in_kev = bool(recording.kev_per_count)
        energies = EnergyConversion(self._core, given.energies, is_in_kev, given.kev_per_core_count)
        readout = given.calibration and given.calibration.readout
        return CrystalState.given(basis, recording, options, readout, gains, energies)

    @property
    def events(self) -> int:
        return self.statuses.total()

    def in_run_order(self, values: Array) -> Array:
        """Number the second axis of an array, the basis's channels, as the run does."""
        return values if self._is_same_order else values.take(np.argsort(self.numbers), axis=1)

    def events_of(self, chunk: Chunk) -> CrystalEvents:
        """Return a chunk's events with their channels numbered as the basis numbers them."""
        waveforms = chunk.waveforms
        waveforms = waveforms if self._is_same_order else waveforms.take(self.numbers, axis=1)
        digitiser = DigitiserEnergies.of(chunk.columns, self.numbers, self._core)
        return CrystalEvents(chunk.rows, waveforms, digitiser)

    def postprocess(self, results: list[ChunkResult], chunk: Chunk, origin_ns: int) -> Located:
        """Give a chunk's `results` the run's numbering and columns, and count its events. Without
        a basis there are no results. Times count from `origin_ns` on the input's clock."""
        if results:
            located = joined([result.located for result in results])
        else:
            located = no_results(len(chunk.rows), chunk.columns.get("core_energy"))
            if "segment_energy" in chunk.columns:
                located.events["segment_sum_energy"] = located.events["chi2"]  # all NaN
        if IS_REPEAT in chunk.columns:
            located = located.with_status(Status.DUPLICATE * chunk.columns[IS_REPEAT])
        self.statuses.update(dict(enumerate(np.bincount(located.events["status"]).tolist())))
        self.piled_up += int(is_piled_up(located.events).sum())
        for result in results:
            has_hits = bool(len(result.located.hits["event"]))
            self.left_in_counts |= has_hits and result.state.energies.kev_per_unit is None
        return self._postprocessor(located, chunk.columns, origin_ns)

    def findings(self, crystal_id: int | None, unread: int) -> list[Finding]:
        """The monitor's findings, with the run's channel numbers and labelled with `crystal_id`.
        `unread` of its events were lost in the reader."""
        if not self.monitor:
            return []
        found = self.monitor.log.findings(self.numbers)
        found += lost_run(self.statuses, unread, found)
        return [replace(finding, crystal=crystal_id) for finding in found]


class Processors:
    """The processors of a run's crystals. Each is made when its crystal's first chunk comes."""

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
        self.by_crystal: dict[int | None, CrystalProcessor] = {}
        if not source.has_crystals and not self.processor(source.crystal_id).monitor:
            name = "(no id)" if source.crystal_id is None else source.crystal_id
            raise PsaError(
                f"it is crystal {name}, which {array.path} lacks; add it, or a [default]"
            )
        recording = source.recording
        basis = basis_at(array.entry(source.crystal_id).basis or array.first_basis)
        self.chunk_rows = recording.chunk_rows(resampling_bytes(recording, basis))
        self._channel_order = recording.channel_order or basis.layout.channel_order  # of the hits
        has_detmap = any(entry.detmap for entry in array.entries)
        has_scale = recording.kev_per_count or source.has_energies or has_detmap or has_learnt_scale
        self._energy_unit = "keV" if has_scale else "counts"

    def processor(self, crystal: int | None) -> CrystalProcessor:
        """Return the processor of this crystal id. Only the main thread may call it."""
        if crystal not in self.by_crystal:
            if len(self.by_crystal) == MOST_CRYSTALS:
                raise PsaError(
                    f"crystal_id has over {MOST_CRYSTALS} values; is it the right column?"
                )
            given = configuration_of(self.source, self._array, crystal)
            recording = replace(self.source.recording, samples=self.source.samples_of(crystal))
            self.by_crystal[crystal] = CrystalProcessor(
                given, recording, self._options, self.emitter
            )
        return self.by_crystal[crystal]

    def describe_run(self, record: dict[str, Any], findings: list[Finding]) -> Run:
        """What a sink needs besides the results. `record` is the output's provenance."""
        source, unit, order = self.source, self._energy_unit, self._channel_order
        family = family_of(source, self._array)
        return Run(source, record, findings, source.crystal_id, unit, order, family)

    def findings(self) -> list[Finding]:
        """Everything that was found in the file and in its crystals, once the run has ended."""
        source, statuses = self.source, Counter[int]()
        only = source.crystal_id if source.is_selection else None
        unread = Counter({c: n for c, n in source.accounts.lost.items() if only in (None, c)})
        found = [f for f in source.findings if only is None or f.crystal in (None, only)]
        for crystal, processor in sorted(self.by_crystal.items(), key=lambda item: item[0] or 0):
            found += processor.findings(
                crystal if source.has_crystals else None, unread[crystal] * (crystal is not None)
            )
            statuses += processor.statuses
        for crystal in sorted(filter(None, unread.keys() - self.by_crystal.keys())):
            found += [replace(f, crystal=crystal) for f in lost_run({}, unread[crystal])]
        found += self._configuration_findings()
        kinds = {finding.kind for finding in found}
        of_run = lost_run(statuses, unread.total(), found)
        return found + [finding for finding in of_run if finding.kind not in kinds]

    def _configuration_findings(self) -> Iterator[Finding]:
        """Report what the array file lacked, or had wrong, for the crystals that were met."""
        array, users, lacking = self._array, dict[Any, list[int]](), dict[int, int]()
        in_counts, frameless = [], []
        for crystal, processor in self.by_crystal.items():
            number, frame = crystal or 0, processor.configuration.frame
            if not processor.events:  # an empty run's one chunk is of no real crystal
                continue
            if not processor.monitor:
                lacking[number] = processor.events
                continue
            users.setdefault(array.entry(crystal).basis, []).append(number)
            if self._energy_unit == "keV" and processor.left_in_counts:
                in_counts.append(number)
            if frame is not None and np.isnan(frame).any():
                frameless.append(number)
        yield from shape_findings(users, family_of(self.source, array))
        yield from unused_options(array, self.by_crystal)
        met = {crystal for crystal, processor in self.by_crystal.items() if processor.events}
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
