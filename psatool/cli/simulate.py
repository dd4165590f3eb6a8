import re
from collections.abc import Sequence
from pathlib import Path

import typer
from typer import Option

from psatool.cli import common
from psatool.cli.common import numbers, positive
from psatool.cli.display import progress_bars
from psatool.core.options import Electronics, Isotope


def _hit_range(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)(?:-(\d+))?", text)):
        raise typer.BadParameter("give N or N-M", param_hint="--hits")
    return int(match[1]), int(match[2] or match[1])


class SimulateCommand(common.EmitterOptions, common.Command):
    """Make events with a known truth in a simulated crystal."""

    crystal: str = Option(metavar="NAME|FILE.toml", help=common.CRYSTALS)
    events: int = Option(
        ..., "--events", "-n", min=1, max=10**9, metavar="N", help="How many events."
    )
    output: Path = common.OUTPUT
    seed: int = Option(0, min=0, metavar="N", help="Fixes every random choice.")
    source: Isotope | None = Option(
        None, help="Simulate this source's gamma rays, with Compton scattering."
    )
    line_kev: Sequence[float] | None = numbers(
        "As --source, for gamma rays of these energies.", "X[,X...]"
    )
    source_mm: Sequence[float] | None = numbers(
        "Where the gamma rays come from. Default: 0,0,-200."
    )
    energy_kev: list[str] | None = Option(
        None,
        metavar="X[,X...]",
        help="The energy of each event; several are taken in turn. Default: 300.",
    )
    hits: str = Option("1", metavar="N[-M]", help="Interactions per event.")
    at: Sequence[float] | None = numbers("Put each first hit here, in mm.")
    on_grid: bool = Option(False, "--on-grid", help="Put hits on grid points.")
    grid_mm: float = common.GRID_STEP
    shift_ns: float | None = Option(
        None, min=-1e6, max=1e6, metavar="X", help="The mean time shift."
    )
    jitter_ns: float | None = positive(
        None, "Sigma of a Gaussian shift. Default: 10, or 0 with --shift-ns.", or_zero=True
    )
    noise_kev: float = positive(3.0, "The rms noise of a sample.", or_zero=True)
    sample_period_ns: float = positive(10.0, "The time between samples.")
    samples: int | None = Option(
        None, min=1, max=10_000, metavar="N", help="The length of a trace. Default: about 600 ns."
    )
    kev_per_count: float | None = positive(None, "Digitise to 16-bit counts of this size.")
    faults: bool = Option(
        False, "--faults", help="Give the channels random gains, delays, rise times and crosstalk."
    )
    electronics: Electronics | None = Option(
        None,
        help="As --faults, with this preamplifier. The last two overshoot or ring, and have an "
        "anti-alias filter and noise that a board shares.",
    )
    dead: list[int] | None = Option(None, min=0, metavar="N", help="With --faults: a dead channel.")
    calibration: Path | None = Option(
        None, metavar="FILE", help="Give the channels the response in this file, from calibrate."
    )
    rate_khz: float | None = Option(
        None,
        metavar="X",
        help="The counting rate, which adds pile-up and the tails of earlier pulses.",
    )
    compress: bool = Option(False, "--compress", help="Store with gzip.")
    field_step_mm: float = common.FIELD_STEP

    def run(self) -> None:
        from psatool.pipeline.simulation import SimulationJob

        energies = common.parse_numbers(",".join(self.energy_kev)) if self.energy_kev else None
        job = self.make(SimulationJob, energy_kev=energies, hits=_hit_range(self.hits))
        with progress_bars(self.quiet) as progress:
            job.run(progress)
        self.say(f"Wrote {self.output}: {self.events:,} events")
