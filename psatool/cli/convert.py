from psatool.cli import common
from psatool.core.options import Options


def convert(
    events: common.ManyEvents,
    output: common.Output,
    array: common.ArrayOption = None,
    crystal_id: common.CrystalId = None,
    dataset: common.Dataset = None,
    sample_period_ns: common.SamplePeriod = None,
    max_events: common.MaxEvents = None,
    threads: common.Threads = None,
    quiet: common.Quiet = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Write a laboratory's raw file as HDF5, with its samples unchanged."""
    from psatool.cli.display import progress_bars, say, show_findings
    from psatool.io.source import InputLayout
    from psatool.pipeline.jobs import Job

    layout = InputLayout(dataset, sample_period_ns, max_events)
    job = Job("convert", Options(), layout, crystal_id=crystal_id, threads=threads, array=array)
    job.sink.check(output, [*events, *job.other_inputs], overwrite)
    with progress_bars(quiet) as progress:
        counts, notes, findings = job.run(events[0], output, progress, events[1:])
    for note in notes:
        say(f"{events[0]}: {note}", quiet)
    show_findings(findings, events[0])
    say(f"Wrote {output}: {sum(counts.values()):,} events", quiet)
