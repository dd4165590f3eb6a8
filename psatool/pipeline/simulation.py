"""`simulate`: from its options to blocks of events, and to a file."""

import math
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from psatool.core.emitter import emitter_of
from psatool.core.errors import FileError, PsaError
from psatool.core.options import Electronics, Isotope, require_choice, require_positive
from psatool.core.recording import Recording
from psatool.core.threads import Progress
from psatool.electronics.response import ideal_response
from psatool.electronics.store import calibration_identity, read_calibration
from psatool.io.files.atomic import check_destination
from psatool.io.hdf5.reading import about
from psatool.io.hdf5.traces import write_simulated
from psatool.io.hdf5.writing import provenance
from psatool.simulation.circuits import with_circuits
from psatool.simulation.description import crystal_path, load_crystal
from psatool.simulation.events import SimulatedBlock, Source, sample_type, simulate_events
from psatool.simulation.faults import typical_faults
from psatool.simulation.photons import THRESHOLD_KEV
from psatool.simulation.simulator import TRACE_NS, Simulator

MOST_HITS, HIGHEST_LINE_KEV = 16, 20_000
_HIGHEST_RATE_KHZ, _DECAY_US = 1000, 50.0  # the decay is that of an otherwise ideal read-out
_POSITIVE = ("events", "samples", "grid_mm", "field_step_mm", "sample_period_ns", "kev_per_count")
_BEST_COMPRESSION = 4  # noise allows no more
_RAW_KEV_PER_COUNT = 0.5
_RAW_MARGIN_NS = 200.0  # more trace on each side, to show the baseline and the decay


@dataclass(frozen=True)
class SimulationJob:
    """The options of `simulate`, which `psatool.simulate` describes."""

    crystal: str
    events: int
    seed: int = 0
    source: str | None = None
    energy_kev: Sequence[float] | None = None
    hits: tuple[int, int] = (1, 1)
    at: Sequence[float] | None = None
    on_grid: bool = False
    grid_mm: float = 2.0
    shift_ns: float | None = None
    jitter_ns: float | None = None
    noise_kev: float = 3.0
    sample_period_ns: float = 10.0
    samples: int | None = None
    kev_per_count: float | None = None
    faults: bool = False
    dead: Sequence[int] | None = None
    calibration: Path | None = None
    field_step_mm: float = 1.0
    electronics: str | None = None
    line_kev: Sequence[float] | None = None
    source_mm: Sequence[float] | None = None
    beta: float | None = None
    beam_direction: Sequence[float] | None = None
    rate_khz: float | None = None
    output: Path | None = None
    overwrite: bool = False
    compress: bool = False
    threads: int | None = None

    def __post_init__(self) -> None:
        for name in _POSITIVE:
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))
        for name in ("noise_kev", "jitter_ns", "seed"):
            if not 0 <= (value := getattr(self, name) or 0) < math.inf:
                raise PsaError(f"{name} must be zero or a positive number, not {value!r}")
        for energy in self.energy_kev or ():
            require_positive("--energy-kev", energy)
        if self.rate_khz is not None and not 0 < self.rate_khz <= _HIGHEST_RATE_KHZ:
            raise PsaError(f"--rate-khz must be above 0, and at most {_HIGHEST_RATE_KHZ:,}")
        if not 1 <= self.hits[0] <= self.hits[1] <= MOST_HITS:
            raise PsaError(f"--hits must be N or N-M, from 1 to {MOST_HITS}")
        if self.at and (len(self.at) != 3 or self.on_grid):
            raise PsaError("--at needs X,Y,Z, and no --on-grid")
        if not math.isfinite(self.shift_ns or 0):
            raise PsaError("--shift-ns must be a number")
        if self.electronics:
            require_choice("electronics", self.electronics, list(Electronics))
        if (self._is_random and self.calibration) or (self.dead and not self._is_random):
            raise PsaError("give --faults or --electronics, with any --dead N; or --calibration")
        if self.source:
            require_choice("source", self.source, list(Isotope))
        if not all(THRESHOLD_KEV < kev <= HIGHEST_LINE_KEV for kev in self.line_kev or ()):
            raise PsaError(
                f"--line-kev must be above {THRESHOLD_KEV:g}, and at most {HIGHEST_LINE_KEV:,}"
            )
        if self.source and self.line_kev:
            raise PsaError("give either --source or --line-kev")
        sets_hits = self.energy_kev or self.at or self.on_grid or self.hits != (1, 1)
        if (self.source or self.line_kev) and sets_hits:
            raise PsaError("with --source or --line-kev, the source decides the energies and hits")
        if emitter_of(vars(self)).given() and not (self.source or self.line_kev):
            raise PsaError("--source-mm, --beta and --beam-direction need --source or --line-kev")

    @property
    def _is_random(self) -> bool:
        """Whether the read-out is drawn at random."""
        return bool(self.faults or self.electronics)

    def _check_output(self, output: Path) -> None:
        inputs = [crystal_path(self.crystal), *filter(None, [self.calibration])]
        check_destination(output, inputs, self.overwrite)
        is_whole = self.kev_per_count or self._is_random or self.calibration or self.rate_khz
        samples = self.samples or TRACE_NS / self.sample_period_ns
        values = self.events * (load_crystal(self.crystal).segments + 1) * samples
        needed = values * (2 if is_whole else 4) / (_BEST_COMPRESSION if self.compress else 1)
        if needed > (free := shutil.disk_usage(output.resolve().parent).free):
            problem = (
                f"it would take at least {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free"
            )
            raise FileError(output, f"{problem}; lower -n, or choose another disk")

    def run(self, progress: Progress, keep: bool = False) -> list[SimulatedBlock]:
        """Make the events, and write them to any `output`. They are returned only with `keep`."""
        if self.output:
            self._check_output(self.output)
        crystal, response, scale = load_crystal(self.crystal), None, self.kev_per_count
        inputs: dict[str, Any] = {
            "crystal": {"name": self.crystal, "description": crystal.model_dump()}
        }
        if self._is_random or self.calibration or self.rate_khz:
            scale = scale or _RAW_KEV_PER_COUNT
        circuits = None
        if self._is_random:
            if not all(0 <= channel <= crystal.segments for channel in self.dead or ()):
                raise PsaError(f"--dead must be one of the channels 0 to {crystal.segments}")
            response = typical_faults(crystal, self.noise_kev / (scale or 1), self.seed)
            response.dead[list(self.dead or ())] = True
            if self.electronics and self.electronics != Electronics.ONE_POLE:
                response, circuits = with_circuits(
                    response, self.electronics, self.sample_period_ns, self.seed
                )
        elif self.calibration:
            inputs["calibration"] = calibration_identity(self.calibration)
            calibration = read_calibration(self.calibration, inputs["calibration"]["id"])
            response, period_ns = calibration.readout.response, calibration.sample_period_ns
            if response.step_shape.any() and not math.isclose(period_ns, self.sample_period_ns):
                problem = f"its response is for samples of {period_ns:g} ns"
                raise FileError(self.calibration, f"{problem}; give that --sample-period-ns")
        elif self.rate_khz:
            same, rise_ns = np.ones(crystal.segments + 1), crystal.preamplifier.rise_ns
            response = ideal_response(len(same))._replace(
                rise_ns=same * rise_ns,
                basis_rise_ns=rise_ns,
                decay_per_us=same / _DECAY_US,
                noise=same * self.noise_kev / (scale or 1),
            )
        with about(Path(self.crystal)):
            simulator = Simulator(crystal, self.field_step_mm, self.threads, progress)
        source = self._source(simulator, _RAW_MARGIN_NS if response else 0.0, scale)

        def blocks() -> Iterator[SimulatedBlock]:
            with about(Path(self.crystal)):
                for block in simulate_events(simulator, source, self.threads, response, circuits):
                    progress("Simulating", int(block.truth["event"][-1]) + 1, self.events)
                    yield block

        options = asdict(source) | {"field_step_mm": self.field_step_mm}
        options |= {"faults": True, "dead": self.dead} if self._is_random else {}
        options |= {"electronics": self.electronics} if self.electronics else {}
        shape = simulator.channels, source.samples
        recording = Recording(*shape, self.sample_period_ns, not response, scale or 1.0)
        record = provenance("simulate", options, inputs)
        kept = list(blocks()) if keep else []
        if self.output:
            storage = self.events, sample_type(source, response), self.compress
            write_simulated(self.output, record, recording, *storage, kept or blocks(), response)
        return kept

    def _source(self, simulator: Simulator, margin_ns: float, scale: float | None) -> Source:
        period, usual_jitter_ns = self.sample_period_ns, 10.0 if self.shift_ns is None else 0.0
        return Source(
            self.events,
            self.seed,
            tuple(self.energy_kev or [300.0]),
            self.hits,
            tuple(self.at) if self.at else None,
            self.grid_mm if self.on_grid else None,
            margin_ns if self.shift_ns is None else self.shift_ns,
            usual_jitter_ns if self.jitter_ns is None else self.jitter_ns,
            self.noise_kev,
            period,
            self.samples or simulator.samples(period) + round(2 * margin_ns / period),
            scale,
            self.source,
            tuple(self.line_kev or ()),
            *emitter_of(vars(self)),
            self.rate_khz,
        )
