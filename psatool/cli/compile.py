from psatool.cli.common import Command
from psatool.cli.display import announce_compiling, log, progress_bars


def compile_kernels(quiet: bool = Command.quiet) -> None:
    """Compile every kernel now, as for a shared or read-only installation."""
    from psatool.pipeline.warm_up import warm_up

    announce_compiling(quiet)
    with progress_bars(quiet) as progress:
        folder = warm_up(progress)
    if not quiet:
        log(f"The kernels for this processor are in {folder}")
