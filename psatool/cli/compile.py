from psatool.cli import common


def compile_kernels(quiet: common.Quiet = False) -> None:
    """Compile every kernel now, as for a shared or read-only installation."""
    from psatool.cli.display import progress_bars, say
    from psatool.pipeline.warm_up import warm_up

    with progress_bars(quiet) as progress:
        folder = warm_up(progress)
    say(f"The kernels for this processor are in {folder}", quiet)
