"""`simulate` as a function."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from psatool.core.arrays import Array, Table, concatenate_tables
from psatool.core.threads import no_progress
from psatool.pipeline.simulation import SimulationJob


def simulate(
    crystal: str | os.PathLike[str],
    events: int,
    *,
    energy_kev: float | Sequence[float] | None = None,
    hits: int | tuple[int, int] = 1,
    at: Sequence[float] | None = None,
    line_kev: float | Sequence[float] | None = None,
    calibration: str | os.PathLike[str] | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    **options: Any,
) -> tuple[Array, Table]:
    """Make events with a known truth in a simulated crystal, as `psatool simulate` does.

    Parameters
    ----------
    crystal
        A name such as "greta-a" or "agata-b", or a TOML file that describes a crystal.
    events
        How many to make.
    energy_kev
        The energy of each event; several are taken in turn. The default is 300.
    hits
        The interactions in each event, or the fewest and the most.
    at
        The position of each event's first hit, (x, y, z) in mm. By default it is anywhere.
    line_kev
        Track photons of this line, or of several, in place of the three above.
    calibration
        A file from `calibrate`, whose electronics the pulses pass through.
    output
        Also write the events to this HDF5 file.
    overwrite
        Whether `output` may replace a file.
    threads
        By default, one for each processor. The events do not depend on it.
    **options
        The command's other options, with `_` for `-`: `seed`, `source` (such as "co60"),
        `on_grid`, `grid_mm`, `shift_ns`, `jitter_ns`, `noise_kev`, `sample_period_ns`, `samples`,
        `kev_per_count`, `faults`, `electronics`, `dead`, `field_step_mm`, `source_mm`, `beta`,
        `beam_direction` and `rate_khz`. See docs/simulator.md.

    Returns
    -------
    waveforms, truth
        The traces, (events, channels, samples), and a dict of NumPy columns with a row for each
        true hit. By default the samples are 10 ns apart, in keV, on a baseline of zero.
    """
    job = SimulationJob(
        os.fspath(crystal),
        events,
        energy_kev=None if energy_kev is None else np.ravel(energy_kev).astype(float).tolist(),
        hits=(int(np.min(hits)), int(np.max(hits))),
        at=None if at is None else np.ravel(at).astype(float).tolist(),
        line_kev=None if line_kev is None else np.ravel(line_kev).astype(float).tolist(),
        calibration=Path(calibration) if calibration else None,
        **options,
    )
    if output:
        job.check(Path(output), overwrite)
    run = job.start(threads, no_progress)
    blocks = list(run.blocks)
    if output:
        run._replace(blocks=blocks).write(Path(output), compress=False)
    waveforms, truths, *_ = zip(*blocks, strict=True)
    return np.concatenate(waveforms), concatenate_tables(list(truths))
