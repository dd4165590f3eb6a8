"""Progress, messages and tables. Whatever comes from a user is shown as text, never as markup."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from psatool.core import compiling
from psatool.core.findings import Finding
from psatool.core.threads import Progress, no_progress


def one_line(text: object) -> str:
    """Text that is safe on a terminal and in a log: control characters are spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def log(text: object) -> None:
    with suppress(OSError):  # a log that cannot be written must not stop the work
        print(one_line(text), file=sys.stderr)


def complain(text: object) -> None:
    log(f"psatool: {text}")


def show_findings(findings: Iterable[Finding], about: object = "psatool") -> None:
    """Print warnings on stderr, even under --quiet, since the result may be wrong."""
    for finding in findings:
        log(f"{about}: warning: {finding}")


def describe_counts(counts: dict[str, int]) -> str:
    """Describe events by their status, as in "2,000 events: 1,998 good, 2 saturated"."""
    parts = ", ".join(f"{count:,} {label}" for label, count in counts.items())
    return f"{sum(counts.values()):,} events" + (f": {parts}" if parts else "")


def _console(**settings: Any) -> Any:
    from rich.console import Console

    # Under NO_COLOR, Rich alone would still write bold.
    return Console(color_system=None if os.environ.get("NO_COLOR") else "auto", **settings)


def announce_compiling(quiet: bool) -> None:
    """Unless `quiet`, print one line if any kernel has to be compiled from now on."""
    message = "compiling kernels for this processor, which is done once and may take a minute"
    compiling.listeners[:] = [] if quiet else [cache(lambda: complain(message))]


@contextmanager
def progress_bars(quiet: bool, log_stages: bool = False) -> Iterator[Progress]:
    """A `Progress` that draws on a terminal. Elsewhere it may log a line as each stage begins."""
    if quiet or not sys.stderr.isatty():
        announce = cache(log)  # once for each stage
        yield (lambda stage, *_: announce(stage)) if log_stages and not quiet else no_progress
        return
    from rich import progress

    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=_console(stderr=True), transient=True) as bars:
        task = bars.add_task("Starting", total=None)
        yield lambda stage, done, total: bars.update(
            task, description=one_line(stage), completed=done, total=total
        )


def print_table(header: list[str], rows: Iterable[list[str]], words: Iterable[int] = (0,)) -> None:
    """Print a table on stdout. The columns in `words` align left, and the others right."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, title in enumerate(header):
        table.add_column(
            Text(title), justify="left" if column in words else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(one_line(cell)) for cell in row))
    _console(width=None if sys.stdout.isatty() else 200).print(table)
