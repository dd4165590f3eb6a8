"""What is known of one crystal at one point of a run, and the fit of a chunk that follows it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from psatool.basis.model import Basis, Prepared
from psatool.basis.pages import as_block
from psatool.core.arrays import Array
from psatool.core.chain import Readout
from psatool.core.findings import Finding
from psatool.core.located import Located, merged
from psatool.core.options import Align, CorrectionMode, LocateMethod, Options
from psatool.core.recording import Recording, has_signals
from psatool.decomposition.locator import widened
from psatool.decomposition.mismatch import Mismatch
from psatool.decomposition.pile_up import SecondFit, second_fit
from psatool.decomposition.shapes import shapes_of
from psatool.decomposition.usual import UsualEvent
from psatool.electronics.readout import readout_key
from psatool.electronics.response import all_alive, ideal_response
from psatool.postprocess.energy import DigitiserEnergies, EnergyConversion, in_kev, measure_energies
from psatool.quality.corrections import Correction, LeaveOut, leaves_many_out
from psatool.quality.decomposer import MEASURES, Decomposer, FirstFit
from psatool.quality.good import fits_poorly, has_wrong_level, statuses, with_other_causes


@dataclass(frozen=True, eq=False)
class CrystalState:
    """All that an event's result depends on, besides the event. It never changes, so any thread
    may use it. The monitor measures another when the run changes."""

    decomposer: Decomposer  # the read-out, the tails of earlier pulses, and the corrections
    energies: EnergyConversion
    calibrated: Readout | None = None  # as a calibration or a learnt basis has it
    known_dead: tuple[Correction, ...] = ()  # the channels that were dead in that read-out
    faults: tuple[Correction, ...] = ()  # all that were found, whether or not they are corrected
    core_gain: float | None = None  # the log of its usual gain over the segments', once measured
    usual: UsualEvent | None = None  # the trigger's time, the noise and the basis's error
    mismatch: Mismatch | None = None  # if the run differs from its basis
    findings: Mapping[str, Finding] = field(default_factory=dict)  # what has no correction

    @classmethod
    def given(
        cls,
        basis: Basis,
        recording: Recording,
        options: Options,
        calibrated: Readout | None = None,
        gains: Array | None = None,
        energies: EnergyConversion | None = None,
    ) -> "CrystalState":
        """Return the state before any event is seen. A calibration's read-out replaces a learnt
        basis's, and either replaces the laboratory's `gains`, of which 0 switches a channel off."""
        calibrated = calibrated or (basis.learnt.readout if basis.learnt else None)
        readout, dead = calibrated or Readout(ideal_response(basis.channels, gains)), []
        if calibrated:  # its dead channels may work again
            dead = np.flatnonzero(calibrated.response.dead).tolist()
            calibrated = readout = readout._replace(response=all_alive(readout.response))
        faults = tuple(LeaveOut("dead", (channel,)) for channel in dead)
        decomposer = Decomposer(basis, recording, options, readout, corrections=faults)
        energies = energies or EnergyConversion(basis.layout.core)
        if energies.nominal:
            core_gain = abs(readout.response.gain[energies.core])
            energies = energies._replace(nominal=energies.nominal * core_gain)
        return cls(decomposer, energies, calibrated, faults, faults)

    @property
    def trusts_fit(self) -> bool:
        """Whether the hits give a better energy than the core's net charge does."""
        is_fit = self.decomposer.options.method == LocateMethod.FIT
        is_partly_blind = leaves_many_out(self.faults)
        return is_fit and not (is_partly_blind or (self.mismatch and self.decomposer.conservative))

    def with_faults(self, faults: tuple[Correction, ...]) -> "CrystalState":
        """Put these faults in force. Unless corrections are "auto", only known ones are applied."""
        is_auto = self.decomposer.options.corrections == CorrectionMode.AUTO
        applied = [fault for fault in faults if is_auto or fault in self.known_dead]
        return replace(self, faults=faults, decomposer=self.decomposer.corrected_by(applied))

    def with_finding(self, kind: str, finding: Finding | None) -> "CrystalState":
        """Replace the finding of this kind, or with None end it."""
        others = {name: found for name, found in self.findings.items() if name != kind}
        return replace(self, findings=others | {kind: finding} if finding else others)


def prepare_for_fit(basis: Basis, recording: Recording) -> None:
    """Set `basis.prepared` of a learnt basis, for runs like this one."""
    decomposer = CrystalState.given(basis, recording, Options()).decomposer
    locator = decomposer.locator()
    records = {"packed": locator.basis.packed, "shapes": shapes_of(locator.basis)}
    key = readout_key(locator.resampled, locator.readout)
    basis.prepared = Prepared(key, lambda name: as_block(records[name]))


class CrystalEvents:
    """Consecutive events of one crystal, with their channels in the basis's order.

    `rows` are their numbers in the run, and `waveforms` is (events, channels, samples).
    """

    def __init__(
        self, rows: Array, waveforms: Array, digitiser: DigitiserEnergies | None = None
    ) -> None:
        self.rows, self.waveforms = rows, waveforms
        self.digitiser = digitiser or DigitiserEnergies()
        self._fitted: FirstFit | None = None
        self._refitted: tuple[FirstFit, UsualEvent | None, SecondFit] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice | Array) -> "CrystalEvents":
        if len(self.rows[part]) == len(self):
            return self
        return CrystalEvents(self.rows[part], self.waveforms[part], self.digitiser.select(part))

    def __add__(self, later: "CrystalEvents") -> "CrystalEvents":
        digitiser = DigitiserEnergies.joined([self.digitiser, later.digitiser])
        waveforms = np.concatenate([self.waveforms, later.waveforms])
        return CrystalEvents(np.concatenate([self.rows, later.rows]), waveforms, digitiser)

    def copy(self) -> "CrystalEvents":
        """Return the events without any hold on the larger array that they may be part of."""
        return CrystalEvents(self.rows, self.waveforms.copy(), self.digitiser)

    def from_row(self, row: int) -> "CrystalEvents":
        return self[int(self.rows.searchsorted(row)) :]

    def usable(self) -> "CrystalEvents":
        """Leave out the events that are flat or mostly NaN, and so tell nothing of the crystal."""
        return self[np.flatnonzero(has_signals(self.waveforms))]

    def first_fit(self, decomposer: Decomposer) -> FirstFit:
        """Fit one pulse to each event. The last fit is kept, as it takes most of a run's time."""
        if not (self._fitted and self._fitted.decomposer is decomposer):
            self._fitted = decomposer(self.waveforms)
        return self._fitted

    def second_fit(self, decomposer: Decomposer, usual: UsualEvent | None) -> SecondFit:
        """Look for second pulses after the `first_fit`. The last result is kept too."""
        first = self.first_fit(decomposer)
        if not (self._refitted and self._refitted[0] is first and self._refitted[1] is usual):
            self._refitted = first, usual, with_second_pulses(first, usual)
        return self._refitted[2]


class ChunkResult(NamedTuple):
    """The final hits of some events, and what they were made from."""

    events: CrystalEvents
    state: CrystalState
    first: FirstFit
    located: Located


def fit(events: CrystalEvents, state: CrystalState) -> ChunkResult:
    """Take events from their samples to their hits in keV, each with its status."""
    first = events.first_fit(state.decomposer)
    located = events.second_fit(state.decomposer, state.usual).located
    locator = first.groups[0].locator
    measured = measure_energies(located, events.digitiser, state.energies, state.trusts_fit)
    located, is_contradicted = in_kev(located, measured, events.digitiser, state.energies)
    miswiring = state.findings.get("channel-order")
    located = located.with_status(
        statuses(located, first.located.events, locator, state.usual, miswiring, is_contradicted)
    )
    located = with_other_causes(located, first.located.events, state.usual)
    del located.events["signal_chi2"], located.events["spline_chi2"]
    if state.mismatch:
        located = widened(located, state.mismatch.beyond(locator.unknown_mm))
    return ChunkResult(events, state, first, located)


def with_second_pulses(first: FirstFit, usual: UsualEvent | None) -> SecondFit:
    """Fit again the events that may be piled up or saturated. Returns every event's result."""
    (events, hits), decomposer = first.located, first.decomposer
    plain = Located({k: column for k, column in events.items() if k not in MEASURES}, hits)
    options = decomposer.options
    if not (usual and options.method == LocateMethod.FIT and options.align == Align.AUTO):
        return SecondFit(plain)
    is_odd, parts, ambiguous = fits_poorly(events, usual) | has_wrong_level(events, usual), [], 0
    for group in first.groups:
        single = plain.select(group.rows) if len(first.groups) > 1 else plain
        given = group.locator, group.searched, single, is_odd[group.rows], usual
        second = second_fit(*given, group.padding_ns, decomposer.conservative)
        parts.append((group.rows, second.located))
        ambiguous += second.ambiguous
    return SecondFit(merged(parts), ambiguous)
