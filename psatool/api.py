"""The public functions. What the commands print as warnings, these give to `warnings`."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from psatool.basis.library import Library
from psatool.basis.model import Basis
from psatool.core.arrays import Array, Table, concatenate_tables
from psatool.core.columns import UNWRITTEN, origin_column
from psatool.core.emitter import Point, emitter_of
from psatool.core.errors import PsaError
from psatool.core.findings import Finding, warn
from psatool.core.located import Located, merged
from psatool.core.options import (
    CorrectMethod,
    LocateMethod,
    Options,
    require_choice,
    require_positive,
)
from psatool.core.recording import Recording, with_channel_axis
from psatool.core.status import SHIFT_COLUMNS
from psatool.core.threads import Progress, no_progress
from psatool.detector.layout import ChannelOrder
from psatool.electronics.readout import Calibration
from psatool.evaluate.resolution import Broadening
from psatool.io.files.array_file import ArrayFile
from psatool.io.gretina.mode2 import read_mode2
from psatool.io.hdf5.reading import require_readable
from psatool.io.hdf5.source import TraceFile
from psatool.io.hdf5.tables import read_tables
from psatool.io.own_columns import OwnColumnsSource, with_own_columns
from psatool.io.source import InputLayout, TraceArray, TraceSource, channel_list
from psatool.pipeline.analysis import Analysis, References
from psatool.pipeline.check import Checked, check_run
from psatool.pipeline.chunks import Chunk, chunks_by_crystal
from psatool.pipeline.configuration import array_for, basis_at, known_gains, unused_options
from psatool.pipeline.learning import nominal_geometry, starting_point
from psatool.pipeline.learning_input import LearningInput
from psatool.pipeline.runs import open_crystal, open_events, rereadable
from psatool.pipeline.scheduler import Scheduler
from psatool.pipeline.simulation import SimulationJob
from psatool.timing.corrector import Corrected

FileName = str | os.PathLike[str]


def _as_source(
    waveforms: Array, basis: Basis | Library | None, period_ns: float, **recorded: Any
) -> TraceArray:
    """Check a user's array of traces. `recorded` are further fields of its `Recording`."""
    traces = with_channel_axis(waveforms)
    if isinstance(basis, Basis) and np.ndim(waveforms) == 2 and len(traces) == basis.channels > 1:
        raise PsaError(
            f"the waveforms have shape {np.shape(waveforms)}, which looks like a single event; "
            "give (events, channels, samples), which for one event is waveforms[None]"
        )
    if order := recorded.get("channel_order"):
        require_choice("channel_order", order, list(ChannelOrder))
    return TraceArray(traces, Recording(traces.shape[1], traces.shape[2], period_ns, **recorded))


def _require_basis(basis: object) -> None:
    if not isinstance(basis, Basis | Library):
        raise PsaError(f"the basis is a {type(basis).__name__}; open a file with load_basis")


def _analysed(
    source: TraceSource,
    array: ArrayFile,
    options: Options,
    threads: int | None,
    references: References | None = None,
    with_traces: bool = False,
    into: Array | None = None,
) -> tuple[Located, list[Finding]]:
    """Analyse a whole run as the commands do, and keep its results in memory."""
    with Scheduler(threads) as scheduler:
        analysis = Analysis(source, array, options, scheduler, references, with_traces, into=into)
        events, hits = merged([part for step in analysis.results() for part in step.parts])
    events = {k: v for k, v in events.items() if k not in (*UNWRITTEN, "raw_core_energies")}
    events |= origin_column(source.origin_ns, events)
    unused = options.unused(has_basis=not references).values()
    return Located(events, hits), [*unused, *analysis.findings]


def locate(
    waveforms: Array,
    basis: Basis | Library,
    sample_period_ns: float,
    options: Options | None = None,
    *,
    baseline_subtracted: bool = False,
    kev_per_count: float | None = None,
    calibration: Calibration | None = None,
    threads: int | None = None,
    channel_order: str | None = None,
) -> Located:
    """Find the position, energy and time of each interaction.

    Parameters
    ----------
    waveforms
        One crystal's traces, (events, channels, samples), of any numeric type.
    basis
        From `load_basis`, `build_basis` or `learn`; or from `build_library`, which gives no hits.
    sample_period_ns
        The time between samples.
    options
        The method and its settings. The default is the continuous fit.
    baseline_subtracted
        Whether the baselines are exactly zero, so that they need not be measured.
    kev_per_count
        The scale of the samples. Without it, energies are in counts.
    calibration
        From `calibrate` or `load_calibration`.
    threads
        By default, one for each processor. The results do not depend on it.
    channel_order
        "by-layer" (GRETINA, GRETA) or "by-sector" (AGATA), if it may differ from the basis's.

    Returns
    -------
    events, hits
        Dicts of NumPy columns, with a row for each event and for each interaction.
    """
    options = options or Options()
    require_choice("method", options.method, list(LocateMethod))
    _require_basis(basis)
    recorded = {"baseline_subtracted": baseline_subtracted, "channel_order": channel_order}
    source = _as_source(waveforms, basis, sample_period_ns, kev_per_count=kev_per_count, **recorded)
    located, findings = _analysed(source, array_for(None, basis, calibration), options, threads)
    warn(findings)
    return located


def correct(
    waveforms: Array,
    reference: Array | Basis | Library | Literal["mean"],
    sample_period_ns: float,
    options: Options | None = None,
    *,
    baseline_subtracted: bool = False,
    calibration: Calibration | None = None,
    threads: int | None = None,
    channel_order: str | None = None,
) -> Corrected:
    """Measure each event's time shift, and remove it from the traces.

    Parameters
    ----------
    waveforms
        The traces, (events, channels, samples) or (events, samples), of any numeric type.
    reference
        A basis; one pulse for all events, or one for each; or "mean" for the events' mean pulse.
    sample_period_ns, options, baseline_subtracted, threads
        As for `locate`.
    calibration, channel_order
        As for `locate`, if the reference is a basis.

    Returns
    -------
    events, waveforms
        A dict of NumPy columns with a row for each event, and the moved traces as float32. The
        columns are `status`, `shift_ns`, `shift_sigma_ns`, `chi2` and `amplitude`.
    """
    options = options or Options()
    basis = reference if isinstance(reference, Basis | Library) else None
    require_choice("method", options.method, list(CorrectMethod))
    recorded = {"baseline_subtracted": baseline_subtracted, "channel_order": channel_order}
    source = _as_source(waveforms, basis, sample_period_ns, **recorded)
    references: References | None = None
    if calibration is not None and not basis:
        raise PsaError("a calibration needs a basis as the reference")
    if isinstance(reference, str):
        require_choice("reference", reference, ["mean"])
        references = reference
    elif not basis:
        pulses = np.asarray(reference)
        pulses = pulses.reshape((1,) * (np.ndim(waveforms) - pulses.ndim) + pulses.shape)
        references = _as_source(pulses, None, sample_period_ns, **recorded)
    array = array_for(None, basis, calibration)
    shape = source.rows, source.recording.channels, source.recording.samples
    into = np.empty(shape, np.float32) if references else None
    (events, _), findings = _analysed(source, array, options, threads, references, True, into)
    warn(findings)
    moved = (events["waveforms"] if into is None else into).reshape(np.shape(waveforms))
    return Corrected({name: events[name] for name in SHIFT_COLUMNS}, moved)


def calibrate(
    waveforms: Array,
    basis: Basis,
    sample_period_ns: float,
    *,
    baseline_subtracted: bool = False,
    threads: int | None = None,
    progress: Progress = no_progress,
    channel_order: str | None = None,
    source: str | None = None,
) -> Calibration:
    """Fit the electronics (gains, delays, rise times, crosstalk and noise) to ordinary events.

    Parameters
    ----------
    waveforms, basis, sample_period_ns, baseline_subtracted, threads, channel_order
        As for `locate`.
    progress
        Called with the name of a stage, the steps done, and the steps in all.
    source
        "co60", "cs137" or "eu152": also learn the energies, from that source's lines.

    Returns
    -------
    Calibration
        To pass to `locate` and `correct`, with the same basis.
    """
    _require_basis(basis)
    recorded = {"baseline_subtracted": baseline_subtracted, "channel_order": channel_order}
    traces = _as_source(waveforms, basis, sample_period_ns, **recorded)
    run = LearningInput(traces, None, source, threads, progress)
    calibration, _, findings = run.calibrate(basis_at(basis), None)
    warn(findings)
    return calibration


def _path_or_object(value: Any) -> Any:
    return Path(value) if isinstance(value, str | os.PathLike) else value


@dataclass(frozen=True, repr=False)
class RunReader:
    """A run on disk, from `open_run`. Each loop over it reads it once, and yields its `Chunk`s.

    No file stays open between loops. `recording` has the traces' shape, period and scale, and
    `channel_numbers` the numbers of their channels, if the file gives any or some were chosen.
    """

    parts: tuple[Path, ...]
    format: str
    recording: Recording
    layout: InputLayout
    crystal_id: int | None
    array: Path | None
    basis: Path | Basis | None
    calibration: Path | Calibration | None
    channel_numbers: tuple[int, ...] | None = None

    def __repr__(self) -> str:
        traces = self.recording
        return (
            f"<RunReader of {', '.join(map(str, self.parts))}: {self.format}, {traces.channels} "
            f"channels x {traces.samples} samples of {traces.sample_period_ns:g} ns>"
        )

    def __iter__(self) -> Iterator[Chunk]:
        with open_events(self.parts, self.layout, self.read_array(), self.crystal_id) as source:
            source.allow_longer_traces()
            chunks = chunks_by_crystal(OwnColumnsSource(source) if source.carried else source)
            for chunk in (chunk for chunk in chunks if len(chunk.rows)):
                columns = {k: v for k, v in chunk.columns.items() if k not in UNWRITTEN}
                yield chunk._replace(columns=OwnColumnsSource.named(columns))
        warn(source.findings)

    def read_array(self) -> ArrayFile:
        """The array file, with `basis` and `calibration` as its defaults."""
        return array_for(self.array, self.basis, self.calibration)


def open_run(
    path_or_parts: FileName | Sequence[FileName],
    array: FileName | None = None,
    *,
    basis: FileName | Basis | None = None,
    calibration: FileName | Calibration | None = None,
    crystal_id: int | None = None,
    dataset: str | None = None,
    sample_period_ns: float | None = None,
    max_events: int | None = None,
    channels: str | Sequence[int] | None = None,
) -> RunReader:
    """Open a run in any format that psatool reads, to loop over it or to pass it on.

    Parameters
    ----------
    path_or_parts
        A file of traces, or the parts of one run. Numbered parts are put in order. WaveDump
        files of different channels are the channels of the same events.
    array
        An array file, which names each crystal's basis, wiring and frame.
    basis, calibration
        For every crystal that has none of its own in `array`.
    crystal_id
        Read only this crystal. For a file without crystal ids, the id to give it.
    dataset
        Where the traces are, if the file has several arrays: a path in HDF5, a key of a .npz, or
        "TREE/BRANCH" in ROOT.
    sample_period_ns
        Replaces the file's own. WaveDump, CoMPASS and .npy files have none.
    max_events
        Stop after so many events.
    channels
        Read only these channels, as the file numbers them: a list, or a text such as "0,3-5".

    Returns
    -------
    RunReader
    """
    names: Any = [path_or_parts] if isinstance(path_or_parts, str | os.PathLike) else path_or_parts
    if isinstance(names, np.ndarray) or not (names := list(names)):
        raise PsaError("give the path of a run, or a list of its parts; for an array, use locate")
    if max_events is not None:
        require_positive("max_events", max_events)
    # The reader must stay with this run, whatever becomes of the working directory.
    parts = rereadable([path.parent.resolve() / path.name for path in map(Path, names)])
    chosen = None if channels is None else channel_list(channels)
    layout = InputLayout(dataset, sample_period_ns, max_events, channels=chosen)
    given = [_path_or_object(value) for value in (array, basis, calibration)]
    given = [value.absolute() if isinstance(value, Path) else value for value in given]
    with open_events(parts, layout, array_for(*given), crystal_id) as source:
        known = tuple(parts.paths), source.title, source.recording, layout, crystal_id
        return replace(RunReader(*known, *given), channel_numbers=source.channel_numbers)


def _opened(
    run: RunReader | FileName | Array,
    basis: FileName | Basis | None,
    calibration: FileName | Calibration | None,
    period_ns: float | None = None,
    baseline_subtracted: bool = False,
    opener: Callable[..., TraceSource] = open_events,
) -> tuple[TraceSource, ArrayFile]:
    """Open a `RunReader`, a path or an array of traces. What is given replaces a reader's own."""
    given = {"basis": _path_or_object(basis), "calibration": _path_or_object(calibration)}
    if isinstance(run, np.ndarray):
        require_positive("for an array of traces, sample_period_ns", period_ns)
        source = _as_source(run, None, period_ns or 0, baseline_subtracted=baseline_subtracted)
        return source, array_for(None, **given)
    run = run if isinstance(run, RunReader) else open_run(run, sample_period_ns=period_ns)
    if baseline_subtracted and not run.recording.baseline_subtracted:
        problem = "baseline_subtracted has no effect on a file"
        warn([Finding("unused-option", problem, advice="store it there as an attribute")])
    run = replace(run, **{name: value for name, value in given.items() if value})
    layout = run.layout._replace(sample_period_ns=period_ns or run.layout.sample_period_ns)
    return opener(run.parts, layout, array := run.read_array(), run.crystal_id), array


def locate_run(
    run: RunReader | FileName,
    basis: FileName | Basis | None = None,
    options: Options | None = None,
    *,
    calibration: FileName | Calibration | None = None,
    threads: int | None = None,
) -> Located:
    """Find the interactions of every crystal of a run, as `psatool locate` does.

    Parameters
    ----------
    run
        From `open_run`, or the path of a run.
    basis, calibration
        For every crystal that has none of its own in the run's array file.
    options, threads
        As for `locate`.

    Returns
    -------
    events, hits
        Dicts of NumPy columns. `events` has the run's `crystal_id` and `timestamp` too.
    """
    options = options or Options()
    require_choice("method", options.method, list(LocateMethod))
    run = run if isinstance(run, RunReader) else open_run(run)  # which refuses an array
    source, array = _opened(run, basis, calibration)
    with source:
        located, findings = _analysed(source, array, options, threads)
        located = located._replace(events=with_own_columns(located.events, source))
    warn(findings)
    return located


def check(
    run: RunReader | FileName | Array,
    basis: FileName | Basis | None = None,
    sample_period_ns: float | None = None,
    *,
    calibration: FileName | Calibration | None = None,
    baseline_subtracted: bool = False,
    threads: int | None = None,
) -> Checked:
    """Say what is wrong with a run, from samples across it, as `psatool check` does.

    Parameters
    ----------
    run
        From `open_run`; or the path of a run; or one crystal's traces, (events, channels, samples).
    basis, calibration, threads
        As for `locate_run`.
    sample_period_ns, baseline_subtracted
        As for `locate`. The first also replaces a file's period; the second is only for an array.

    Returns
    -------
    findings, crystals
        A list of `Finding`, which is empty for a healthy run, and a dict for each crystal.
    """
    source, array = _opened(run, basis, calibration, sample_period_ns, baseline_subtracted)
    with source:
        return check_run(source, array, threads, no_progress)


def learn(
    run: RunReader | FileName | Array,
    basis: FileName | Basis | None = None,
    sample_period_ns: float | None = None,
    *,
    crystal: FileName | None = None,
    grid_mm: float = 2.0,
    baseline_subtracted: bool = False,
    threads: int | None = None,
    progress: Progress = no_progress,
    source: str | None = None,
) -> Basis:
    """Fit a real crystal and its electronics to an ordinary run, as `psatool learn` does.

    Parameters
    ----------
    run, sample_period_ns, baseline_subtracted, threads
        As for `check`. A run of many crystals needs the `crystal_id` of `open_run`.
    basis
        The basis to start from. If it is a file that psatool simulated, the crystal's physics is
        fitted too.
    crystal
        Instead of `basis`, the nominal geometry to start from: a name such as "greta-a", or a
        TOML file.
    grid_mm
        The step of the simulated grid.
    progress
        Called with the name of a stage, the steps done, and the steps in all.
    source
        "co60", "cs137" or "eu152": also learn the energies, from that source's lines.

    Returns
    -------
    Basis
        It holds the crystal and its electronics, so `locate` needs no calibration with it.
    """
    require_positive("grid_mm", grid_mm)
    opened, array = _opened(run, basis, None, sample_period_ns, baseline_subtracted, open_crystal)
    with opened:
        geometry = nominal_geometry(os.fspath(crystal) if crystal else None, opened)
        given = array.entry(opened.crystal_id).basis
        if (crystal and basis) or not (crystal or given):
            raise PsaError("give either a crystal or a basis to start from")
        gains = known_gains(array, opened.crystal_id)
        events = LearningInput(opened, gains, source, threads, progress)
        result, _ = events.learn(starting_point(geometry, given, array), grid_mm)
    warn([*unused_options(array, [opened.crystal_id]), *result.findings])
    return result.basis


def measure_resolution(
    path: FileName,
    line_kev: float | None = None,
    *,
    source_mm: Point | None = None,
    beta: float | None = None,
    beam_direction: Point | None = None,
    own_fwhm_kev: float | None = None,
    spot_mm: float = 0.0,
    beta_spread: float = 0.0,
    array: FileName | None = None,
    crystal_id: int | None = None,
) -> dict[str, Any]:
    """Measure the resolution of a run that has no truth, as `psatool evaluate` does.

    Parameters
    ----------
    path
        What `locate` or `correct` wrote, or any laboratory's mode 2 file. The other parameters
        have no effect on the output of `correct`.
    line_kev
        The line to measure, in the emitter's frame. By default, the highest of the strong lines.
    source_mm, beta, beam_direction
        The emitter's place, speed and direction, if `locate` was not told them.
    own_fwhm_kev, spot_mm, beta_spread
        The FWHM of a line at rest, of the beam spot and of `beta`. They are taken off the line's
        width before the rest is put down to the position.
    array
        An array file, for the frames that mode 2 lacks.
    crystal_id
        Measure only this crystal.

    Returns
    -------
    dict
        `line_fwhm_kev`, `position_fwhm_mm`, `angular_fwhm_deg` and `inhomogeneity`, for the whole
        run and in `by_crystal`. One that the run cannot give is None, and `undetermined` says why.
        `losses` has the share of the events that have no result, by energy and cause.

        For the output of `correct`, `by_channel` lists each channel's `events`, `good` and
        `by_status`, and its shifts' `mean_ns`, `median_ns`, `rms_ns` (about the mean), `fwhm_ns`
        and `median_sigma_ns`. `coincidences` lists pairs of `channels`, with the `events` that are
        good in both and those `in_peak`, the `centre_ns` and `fwhm_ns` of the second's time less
        the first's, `centre_error_ns`, `fwhm_error_ns`, and the `predicted_fwhm_ns` that
        `shift_sigma_ns` implies.
    """
    from psatool.pipeline.evaluation import Question, evaluate_file  # which loads Matplotlib

    given = {"source_mm": source_mm, "beta": beta, "beam_direction": beam_direction}
    broadening = Broadening(own_fwhm_kev, spot_mm, beta_spread)
    for name, value in {"line_kev": line_kev, **broadening._asdict()}.items():
        if value:
            require_positive(name, value)
    question = Question(emitter_of(given), line_kev, broadening, _path_or_object(array), crystal_id)
    return evaluate_file(Path(path), None, question, None)


def read_results(path: FileName) -> tuple[Table, Table]:
    """Read what `locate` or `correct` wrote, or any laboratory's mode 2 file.

    Parameters
    ----------
    path
        An HDF5 file of results, or a mode 2 file, which may be compressed.

    Returns
    -------
    events, hits
        Dicts of NumPy columns. The output of `correct` has no hits, so that dict is empty.
    """
    require_readable(path := Path(path))
    events, hits = read_tables(path) if TraceFile.recognises(path) else read_mode2(path)
    return Located(events, hits or {})


def simulate(
    crystal: FileName,
    events: int,
    *,
    energy_kev: float | Sequence[float] | None = None,
    hits: int | tuple[int, int] = 1,
    at: Sequence[float] | None = None,
    line_kev: float | Sequence[float] | None = None,
    calibration: FileName | None = None,
    output: FileName | None = None,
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
        output=Path(output) if output else None,
        overwrite=overwrite,
        threads=threads,
        **options,
    )
    waveforms, truths, *_ = zip(*job.run(no_progress, keep=True), strict=True)
    return np.concatenate(waveforms), concatenate_tables(list(truths))
