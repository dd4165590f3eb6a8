"""What a file holds and what made it."""

from collections import Counter
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from psatool.core.arrays import value_counts
from psatool.core.errors import PsaError
from psatool.core.recording import blocks
from psatool.core.status import Status
from psatool.io.agata.root import open_root
from psatool.io.files.array_file import ArrayFile, Entry, read_array_file
from psatool.io.files.pipes import is_pipe
from psatool.io.files.sidecar import matching_sidecar
from psatool.io.formats import Mode2Error, open_source
from psatool.io.gretina.mode2 import mode2_blocks
from psatool.io.hdf5.reading import attribute, kind_of, numbers, open_hdf5, provenance_of, reading
from psatool.io.signals import dat_points, is_agata_basis
from psatool.io.source import ChoiceError, InputLayout, TraceSource

_MOST_DATASETS = 60
_ANY_PERIOD = InputLayout(fallback_period_ns=1.0)  # so that a file without one can be opened


def _describe_run(source: TraceSource) -> dict[str, Any]:
    counts, ticks = source.census()
    crystals = {str(crystal): count for crystal, count in counts.items()}
    run: dict[str, Any] = {"crystals": crystals} if source.has_crystals else {}
    if ticks:
        seconds = round((ticks[1] - ticks[0]) * 1e-8, 8)
        run |= {"first_timestamp": ticks[0], "last_timestamp": ticks[1], "time_span_s": seconds}
    return run


def _describe_columns(source: TraceSource) -> dict[str, Any]:
    """List the file's own columns, and the numbers that --channels can take."""
    found: dict[str, Any] = {"columns": list(source.carried)} if source.carried else {}
    if source.channel_numbers:
        found["channel_numbers"] = list(source.channel_numbers)
    elif source.has_channel_column:
        counts = Counter[int]()
        for channels in source.carried_values(("channel",)):
            counts.update(value_counts(channels))
        found["events_by_channel"] = {str(k): count for k, count in sorted(counts.items())}
    return found


def summarise_run(path: Path | list[Path], array: Path | None) -> dict[str, Any]:
    """Read the whole of a file of traces, or of a run's parts, to describe it."""
    array_file = read_array_file(array) if array else ArrayFile(Entry())
    try:
        source = open_source(path, _ANY_PERIOD, array_file.detmap)
    except ChoiceError as error:
        return {"kind": "several sets of traces", "choice": error.problem}
    with source:
        run = _describe_run(source)
        return {
            "kind": source.title,
            "events": source.rows or sum(run.get("crystals", {}).values()),
            **asdict(source.recording),
            **({} if source.has_period else {"sample_period_ns": None}),
            **_describe_columns(source),
            **run,
            "findings": [finding.as_json() for finding in source.findings],
            "other_records": {str(k): n for k, n in sorted(source.accounts.other_records.items())},
        }


def summarise(path: Path, array: Path | None = None) -> dict[str, Any]:
    if is_pipe(path):
        return summarise_run(path, array)
    if (points := dat_points(path)) is not None:
        return {"kind": "GRETINA basis", "points": points}
    if beside := matching_sidecar(path):
        return {
            "kind": beside.get("kind", "mode 2"),
            "events": beside.get("events"),
            "provenance": beside.get("provenance"),
        }
    if is_agata_basis(path):
        with reading(path), open_root(path) as root:
            return {"kind": "AGATA basis", "points": root["tree"].num_entries}
    if not h5py.is_hdf5(path):
        try:
            return summarise_run(path, array)
        except Mode2Error:
            return {"kind": "mode 2", "events": sum(block.size for block in mode2_blocks(path))}
    with open_hdf5(path) as file, reading(path):
        kind, record = kind_of(file), provenance_of(file)
        hidden = {"psatool_kind", "provenance"} if record else set()
        summary: dict[str, Any] = {
            "kind": kind,
            "attributes": {k: _plain(attribute(file, k)) for k in file.attrs if k not in hidden},
        }
        if kind == "basis":
            summary["basis"] = _describe_basis(file)
        elif kind == "calibration":
            dead = file["readout/response/dead"][()]
            summary["calibration"] = {
                "channels": len(dead),
                "dead": np.flatnonzero(dead).tolist(),
                "events": int(file["events"][()].sum()),
                **{
                    name: float(file[name][()])
                    for name in ("sample_period_ns", "chi2_before", "chi2_after")
                },
            }
        else:
            summary["datasets"] = _list_datasets(file)
        if kind == "events":
            with suppress(PsaError), open_source(path) as source:  # it may need --dataset
                summary |= _describe_run(source)
        if kind in ("located", "corrected"):
            status = numbers(file, "events/status")
            counts: Counter[str] = Counter()
            for rows in blocks(len(status), 1 << 22):
                counts.update(count_statuses(status[rows]))
            summary["events"] = dict(counts)
        if record:
            summary["provenance"] = record
        return summary


def count_statuses(status: np.ndarray) -> dict[str, int]:
    names = {known.value: known.label for known in Status}
    counts = np.bincount(status.astype(np.uint8, copy=False).ravel())
    return {names.get(code, f"status {code}"): int(n) for code, n in enumerate(counts) if n}


def _plain(value: Any) -> Any:
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def _describe_basis(file: h5py.File) -> dict[str, Any]:
    points, positions = file["layout/points"][()], file["grid/positions"][()]
    core = int(file["layout/core"][()])
    return {
        "points": int(points.sum()),
        "channels": len(points),
        "segments": int(np.count_nonzero(points)),
        "core": core if core >= 0 else None,
        "learnt": "learnt" in file,
        "samples": int(file["layout/window"][()]),
        **{
            f"{axis}_mm": [round(float(values.min()), 2), round(float(values.max()), 2)]
            for axis, values in zip("xyz", positions.T, strict=True)
        },
    }


def _list_datasets(file: h5py.File) -> dict[str, str]:
    found: dict[str, str] = {}

    def note(name: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Dataset):
            shape = " x ".join(map(str, node.shape or ())) or "scalar"
            units = attribute(node, "units")
            found[f"/{name}"] = f"{shape}, {node.dtype}" + (f", {units}" if units else "")

    file.visititems(note)
    listed = dict(list(found.items())[:_MOST_DATASETS])
    if len(found) > len(listed):
        listed["..."] = f"{len(found) - len(listed)} more"
    return listed
