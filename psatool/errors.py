"""The exceptions that users are meant to see."""


class PsaError(ValueError):
    """Bad input or an unusable environment. The message names the cause and the remedy."""


class FileError(PsaError):
    """A `PsaError` that names the file at fault."""

    def __init__(self, path: object, problem: str) -> None:
        super().__init__(path, problem)

    def __str__(self) -> str:
        return f"{self.args[0]}: {self.args[1]}"


def install_command(extra: str) -> str:
    return f'pip install "psatool[{extra}]" (in its source directory: pip install ".[{extra}]")'
