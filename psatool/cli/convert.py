from pathlib import Path

from psatool.cli.common import MANY_EVENTS, OUTPUT, ChannelOptions, TracesCommand
from psatool.cli.display import progress_bars, show_findings


class ConvertCommand(ChannelOptions, TracesCommand):
    """Write any file of traces as HDF5. The samples are unchanged, but DRS4's are resampled."""

    events: list[Path] = MANY_EVENTS
    output: Path = OUTPUT

    def run(self) -> None:
        from psatool.pipeline.jobs import Job

        job = self.make(Job)
        first, *later = self.events
        job.sink.check(self.output, [*self.events, *job.other_inputs], self.overwrite)
        with progress_bars(self.quiet) as progress:
            outcome = job.run(first, self.output, progress, later)
        for note in outcome.notes:
            self.say(f"{outcome.input}: {note}")
        show_findings(outcome.findings, outcome.input)
        self.say(f"Wrote {self.output}: {sum((outcome.events or {}).values()):,} events")
