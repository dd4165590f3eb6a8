"""A small job for every kernel, which leaves them all in the cache."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from psatool.basis.build import build_basis
from psatool.core.errors import PsaError
from psatool.core.options import Options
from psatool.core.recording import Recording
from psatool.core.threads import Progress, no_progress
from psatool.decomposition.fitted import fit_events
from psatool.decomposition.locator import Locator
from psatool.decomposition.pile_up import second_fit
from psatool.decomposition.residuals import residuals_of
from psatool.decomposition.usual import UNMEASURED
from psatool.detector.layout import DETECTOR
from psatool.kernels.events.energies import cubic_terms
from psatool.kernels.preprocess.extremes import extremes_of
from psatool.kernels.runtime.cache import FOLDERS
from psatool.kernels.streams import greta, mode3, scan, timeline
from psatool.kernels.streams.builder import carry_packets, new_builder
from psatool.kernels.streams.gather import gather_packets
from psatool.kernels.streams.notes import notes_on
from psatool.kernels.streams.sequence import new_sequence_numbers
from psatool.postprocess.doppler import first_probability
from psatool.postprocess.energy import DigitiserEnergies, ideal_scale, measure_energies
from psatool.quality.state import CrystalState
from psatool.simulation.description import load_crystal
from psatool.simulation.poisson import solve_fields
from psatool.simulation.simulator import Simulator
from psatool.timing.corrector import Corrector
from psatool.timing.library.matching import Matcher
from psatool.timing.library.measured_rows import build_library

_FIELD_STEP_MM, _GRID_MM, _PERIOD_NS = 4.0, 7.0, 10.0


def _parse_nothing() -> None:
    data, index = np.zeros(0, np.uint8), scan.new_index(0)
    tally, out = np.zeros(scan.TALLY_SIZE, np.int64), np.zeros((0, DETECTOR.channels, 2), np.int16)
    lengths = scan.Lengths(*np.zeros((4, scan.MOST_CRYSTALS), np.int64))
    builder = new_builder(np.zeros((scan.MOST_CRYSTALS, scan.INPUTS)), lengths)
    none, kev, words = tally[:0], np.zeros((0, 0), np.float32), np.zeros((0, 2), np.int64)
    mode3.scan_packets(data, notes_on(data), 0, 0, builder, tally, index)
    carry_packets(data, 0, builder, data, 0)
    gather_packets(words, index.addresses, data)
    mode3.unpack_packets(data, 0, index.addresses, out, out.view(np.uint8), kev, none)
    sequences = greta.Sequences(new_sequence_numbers(1), lengths)
    greta.scan_messages(data, 0, 0, sequences, out.ravel(), tally, index)
    greta.unpack_messages(data, 0, index.addresses, out, out.view(np.uint8), kev, words)
    timeline.mark_late(none, none, none, none > 0)
    timeline.number_epochs(timeline.new_clocks(1), none, none, none)


def warm_up(progress: Progress = no_progress) -> Path:
    """Compile every kernel. Returns the folder that holds their caches."""
    if not FOLDERS:
        raise PsaError("there is no writable place for the kernels; set NUMBA_CACHE_DIR")
    progress("Compiling the simulator", 0, 5)
    crystal = load_crystal("greta-a")
    simulator = Simulator(crystal, fields=solve_fields(crystal, _FIELD_STEP_MM, None, no_progress))
    signals = simulator.reference_signals(_GRID_MM, _PERIOD_NS, None, no_progress)
    basis, events = build_basis(**signals._asdict()), signals.waveforms[::50].copy()
    recording = Recording(DETECTOR.channels, events.shape[2], _PERIOD_NS, baseline_subtracted=True)

    progress("Compiling the fit", 1, 5)
    locator = Locator(basis, recording, Options())
    residuals_of(locator.basis, fit_events(locator, events))
    locator.statistics(events)
    state = CrystalState.given(basis, recording, Options())
    first = state.decomposer(events)
    located = first.located
    energies = state.energies._replace(learnt=ideal_scale(basis.channels))
    measure_energies(located, DigitiserEnergies(), energies, trusts_fit=True)
    first_probability(located.events["n_hits"], located.hits, np.zeros(3))
    cubic_terms(np.zeros((1, 3)))
    is_odd, usual = np.ones(len(events), bool), UNMEASURED._replace(noise=1.0)
    second_fit(locator, first.groups[0].searched, locator(events), is_odd, usual)
    progress("Compiling the grid methods", 2, 5)
    faster = replace(recording, sample_period_ns=_PERIOD_NS / 2)
    Locator(basis, faster, Options("taylor2"))(events)
    Locator(basis, recording, Options("chi2"))(events)
    progress("Compiling correct", 3, 5)
    Corrector(recording, recording, Options(), events, None).measure(events)
    library = build_library(events, {"row": np.arange(len(events))}, _PERIOD_NS)
    Matcher(library, recording, Options(), events)(events)
    progress("Compiling the parsers", 4, 5)
    extremes_of(events)
    _parse_nothing()
    return Path(os.path.commonpath(FOLDERS))
