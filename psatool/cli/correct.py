"""`psatool correct`."""

from pathlib import Path

import typer
from typer import Option

from psatool.cli.analysis import AnalysisCommand
from psatool.core.options import (
    CorrectMethod,
    unused_option,
)


class CorrectCommand(AnalysisCommand):
    """Measure each event's time shift, and write the traces without it."""

    basis: Path | None = Option(
        None,
        metavar="FILE",
        help="Measure each shift against the event's best match in this basis.",
    )
    reference: str | None = Option(
        None,
        metavar="FILE|mean",
        help="Measure it against a file with one pulse, or one for each event; or against the "
        "events' mean pulse.",
    )
    reference_dataset: str | None = Option(
        None, metavar="NAME", help="Where the reference is in its file, as for --dataset."
    )
    per_channel: bool = Option(
        False,
        "--per-channel",
        help="With --reference: time each channel by itself, as for detectors in coincidence.",
    )
    method: CorrectMethod = Option(
        CorrectMethod.FIT,
        help="fit iterates to the best shift. The others are Désesquelles et al.'s formulas.",
    )

    def run(self) -> None:
        if self.basis or self.reference or not self.array:
            self.choose_one("basis", "reference")
        if self.reference and self.calibration:
            if self.is_typed("calibration") or not self.is_typed("reference"):
                raise typer.BadParameter("a calibration needs --basis, and not a reference")
            self.calibration = None  # the file's, which the command line beats
        if self.per_channel and not self.reference:
            raise typer.BadParameter("--per-channel needs --reference, and not a basis")
        self.choose_destination()
        unused = self.options.unused(has_basis=self.reference is None)
        file = None if self.reference in (None, "mean") else Path(str(self.reference))
        if not file:
            reason = "without a reference file"
            unused["reference_dataset"] = unused_option("reference_dataset", reason)
        self.warn_unused(unused)
        self.analyse(reference=file or self.reference)
