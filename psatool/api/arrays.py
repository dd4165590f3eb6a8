"""`locate`, `correct` and `calibrate` for traces in a NumPy array."""

from typing import Any, Literal

import numpy as np

from psatool.basis.library import Library
from psatool.basis.model import Basis
from psatool.core.arrays import Array
from psatool.core.columns import UNWRITTEN, origin_column
from psatool.core.errors import PsaError
from psatool.core.findings import Finding, warn
from psatool.core.located import Located, joined
from psatool.core.options import CorrectMethod, LocateMethod, Options, require_choice
from psatool.core.recording import Recording, with_channel_axis
from psatool.core.status import SHIFT_COLUMNS
from psatool.core.threads import Progress, Workers, no_progress
from psatool.detector.layout import ChannelOrder
from psatool.electronics.readout import Calibration
from psatool.io.files.array_file import ArrayFile
from psatool.io.memory import TraceArray
from psatool.io.source import TraceSource
from psatool.pipeline.analysis import Analysis, References
from psatool.pipeline.configuration import array_for, basis_at
from psatool.pipeline.learning_input import LearningInput
from psatool.timing.corrector import Corrected


def as_source(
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


def analysed(
    source: TraceSource,
    array: ArrayFile,
    options: Options,
    threads: int | None,
    references: References | None = None,
    with_traces: bool = False,
) -> tuple[Located, list[Finding]]:
    """Analyse a whole run as the commands do, and keep its results in memory."""
    with Workers(threads) as workers:
        analysis = Analysis(source, array, options, workers, references, with_traces)
        events, hits = joined(list(analysis))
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
    source = as_source(
        waveforms,
        basis,
        sample_period_ns,
        baseline_subtracted=baseline_subtracted,
        kev_per_count=kev_per_count,
        channel_order=channel_order,
    )
    located, findings = analysed(source, array_for(None, basis, calibration), options, threads)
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
        A dict of NumPy columns with a row for each event, and the moved traces as float32.
    """
    options, basis = (
        options or Options(),
        reference if isinstance(reference, Basis | Library) else None,
    )
    require_choice("method", options.method, list(CorrectMethod))
    recorded = {"baseline_subtracted": baseline_subtracted, "channel_order": channel_order}
    source = as_source(waveforms, basis, sample_period_ns, **recorded)
    references: References | None = None
    if calibration is not None and not basis:
        raise PsaError("a calibration needs a basis as the reference")
    if isinstance(reference, str):
        require_choice("reference", reference, ["mean"])
        references = reference
    elif not basis:
        pulses = np.asarray(reference)
        pulses = pulses[None] if pulses.ndim < np.ndim(waveforms) else pulses
        references = as_source(pulses, None, sample_period_ns, **recorded)
    array = array_for(None, basis, calibration)
    (events, _), findings = analysed(source, array, options, threads, references, with_traces=True)
    warn(findings)
    moved = events["waveforms"].reshape(np.shape(waveforms))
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
    traces = as_source(waveforms, basis, sample_period_ns, **recorded)
    run = LearningInput([traces], None, source, threads, progress)
    calibration, _, findings = run.calibrate(basis_at(basis), None)
    warn(findings)
    return calibration
