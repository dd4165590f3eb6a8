"""The options that `locate` and `correct` share."""

from pathlib import Path
from typing import Any

import typer
from typer import Option

from psatool.cli.common import BASIS, CALIBRATION, JSON, BatchCommand, ChannelOptions, positive
from psatool.cli.config import load_config
from psatool.core.options import (
    MAX_HITS_PER_SEGMENT,
    Align,
    CorrectionMode,
    Options,
    Search,
)


class AnalysisCommand(ChannelOptions, BatchCommand):
    basis: Path | None = BASIS
    calibration: Path | None = CALIBRATION
    max_hits_per_segment: int = Option(
        Options.max_hits_per_segment,
        min=1,
        max=MAX_HITS_PER_SEGMENT,
        metavar="N",
        help="The most interactions that --method fit may find in one segment.",
    )
    corrections: CorrectionMode = Option(
        CorrectionMode.AUTO,
        help="Faults of the electronics: correct and report them (auto), only report them, or do "
        "not look for them (off).",
    )
    align: Align = Option(
        Align.AUTO,
        help="Align each event to the nearest sample first (auto), or use the method alone, "
        "as Désesquelles et al. do (none).",
    )
    search: Search = Option(
        Search.FAST,
        help="With full, fit tries more starts, and the other methods try every point of the "
        "hit segment. It is slower.",
    )
    noise: float | None = positive(None, "The rms noise of a sample. Default: measured.", "COUNTS")
    max_shift_ns: float | None = positive(None, "The largest shift to try, after alignment.")
    shift_step_ns: float | None = positive(
        None, "The step of --method exhaustive. Default: 1, or a tenth of a sample if that is less."
    )
    config: Path | None = Option(
        None,
        callback=load_config,
        is_eager=True,
        metavar="FILE.toml",
        help="Read defaults for these options from a file.",
    )
    strict: bool = Option(
        False,
        "--strict",
        help="Exit with 1 if there is a warning of anything that was not corrected.",
    )
    dry_run: bool = Option(False, "--dry-run", help="Say what would be written, and write nothing.")
    as_json: bool = JSON

    def analyse(self, **others: Any) -> None:
        """Run the command's `Job`. `others` are those of its fields that no option gives as is."""
        if str(self.output) in ("-", "/dev/stdout") and self.as_json:
            raise typer.BadParameter("-o - and --json both need stdout; give --sidecar instead")
        from psatool.cli.running import run_job
        from psatool.io.files.array_file import read_array_file
        from psatool.pipeline.jobs import Job

        # The array file's defaults beat those of --config.
        for name in ("basis", "calibration"):
            if self.array and getattr(self, name) and not self.is_typed(name):
                default = getattr(read_array_file(self.array).default, name)
                others[name] = None if default else getattr(self, name)
        run_job(self, self.make(Job, **others))
