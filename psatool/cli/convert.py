from psatool.cli import common
from psatool.core.options import Options


def convert(
    events: common.Events,
    output: common.Output,
    array: common.ArrayOption = None,
    crystal_id: common.CrystalId = None,
    dataset: common.Dataset = None,
    sample_period_ns: common.SamplePeriod = None,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Write a laboratory's raw file as HDF5, with its samples unchanged."""
    from psatool.cli.display import progress_bars, say, show_findings
    from psatool.io.sources import InputLayout
    from psatool.pipeline.jobs import Job

    layout = InputLayout(dataset, sample_period_ns)
    job = Job("convert", Options(), layout, crystal_id=crystal_id, threads=threads, array=array)
    job.sink.check(output, [events, *job.other_inputs], overwrite)
    with progress_bars(quiet) as progress:
        counts, notes, findings = job.run(events, output, progress)
    for note in notes:
        say(f"{events}: {note}", quiet)
    show_findings(findings, events)
    say(f"Wrote {output}: {sum(counts.values()):,} events", quiet)
