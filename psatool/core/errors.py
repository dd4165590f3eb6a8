"""The exceptions that users are meant to see."""

from pathlib import Path

OTHER_DETECTORS = "if these are not a segmented crystal's pulses, give --labels"


class PsaError(ValueError):
    """Bad input or an unusable environment. The message names the cause and the remedy."""


class FaultError(PsaError):
    """A fault of a run that allows no result at all. `kind` is that of its finding."""

    def __init__(self, problem: str, kind: str = "") -> None:
        super().__init__(problem)
        self.kind = kind


class FileError(PsaError):
    """A `PsaError` that names the file at fault."""

    def __init__(
        self, path: Path, problem: str, source: str | None = None, run: str | None = None
    ) -> None:
        super().__init__(path, problem, source, run)
        self.path, self.problem, self.source, self.run = path, problem, source, run

    def __str__(self) -> str:
        return f"{self.path}: {self.problem}"


class BusyError(FileError):
    """Someone is writing the file; `source` is what from and `run` for whom, if known."""


class ChangedError(FileError):
    """An input was replaced, cut short or written to while it was in use."""

    def __init__(self, path: Path, *_: object) -> None:
        problem = "it was replaced or changed while it was in use; run again once it is complete"
        super().__init__(path, problem)


class NewerFormatError(FileError):
    """A later psatool wrote the file."""


class ClosedPipeError(Exception):
    """The program that read psatool's output has ended, as `head` does."""


def install_command(extra: str) -> str:
    return f'pip install "psatool[{extra}]" (in its source directory: pip install ".[{extra}]")'
