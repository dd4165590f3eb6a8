from pathlib import Path
from typing import Annotated

import typer

from psatool.cli import common


def build_basis(
    signals: Annotated[
        Path, typer.Argument(metavar="SIGNALS", help="Reference signals at known positions.")
    ],
    output: common.Output,
    dataset: common.Dataset = None,
    sample_period_ns: common.SamplePeriod = None,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Prepare reference signals for searching."""
    from psatool.basis import build
    from psatool.cli.display import progress_bars, say
    from psatool.io.atomic import check_destination
    from psatool.io.basis import save_basis
    from psatool.io.events import InputLayout, read_signals
    from psatool.io.hdf5 import about, identity
    from psatool.io.output import provenance

    check_destination(output, [signals], overwrite)
    layout = InputLayout(dataset, sample_period_ns)
    record = provenance("build-basis", layout._asdict(), {"signals": identity(signals)})
    with progress_bars(quiet) as progress, about(signals):
        source = read_signals(signals, layout, threads)
        basis = build.build_basis(**source._asdict(), threads=threads, progress=progress)
        save_basis(basis, output, record)
    points = basis.layout.points
    say(f"Wrote {output}: {points.sum():,} points in {(points > 0).sum()} segments", quiet)
