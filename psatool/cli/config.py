"""`--config FILE.toml`: defaults for the options of `locate` and `correct`."""

import difflib
from pathlib import Path
from typing import Any

import typer

from psatool.core.errors import FileError

_COMMANDS = ("locate", "correct")
_PATHS = {"array", "basis", "calibration", "reference", "out-dir", "output"}


def _options_of(context: Any, command: str) -> dict[str, Any]:
    parameters = context.parent.command.commands[command].params
    named = {
        flag[2:]: option for option in parameters for flag in option.opts if flag.startswith("--")
    }
    return {name: option for name, option in named.items() if name != "config"}


def _check_key(path: Path, key: str, known: set[str]) -> str:
    name = key.replace("_", "-")
    if name not in known:
        close = difflib.get_close_matches(name.lower(), sorted(known | set(_COMMANDS)), 1)
        hint = f"did you mean {close[0]}?" if close else "use the names of the command's options"
        raise FileError(path, f"unknown key {key!r}; {hint}")
    return name


def load_config(context: typer.Context, path: Path | None) -> Path | None:
    """Make the file's values the command's defaults. Its own table beats the top level."""
    if path is None:
        return None
    from psatool.io.files.text import read_toml

    values, options = read_toml(path), {name: _options_of(context, name) for name in _COMMANDS}
    sections = {name: values.pop(name) for name in _COMMANDS if isinstance(values.get(name), dict)}
    anywhere = {name for named in options.values() for name in named}
    chosen = {_check_key(path, key, anywhere): value for key, value in values.items()}
    for command, section in sections.items():
        checked = {
            _check_key(path, key, set(options[command])): value for key, value in section.items()
        }
        chosen |= checked if command == context.info_name else {}

    context.default_map = {}
    for name, option in options[str(context.info_name)].items():
        if name in chosen:
            text = _as_typed(path, name, chosen[name])
            try:
                option.process_value(context, text)
            except typer.BadParameter as error:
                raise FileError(path, f"{name} is {chosen[name]!r}: {error.message}") from None
            context.default_map[option.name] = text
    return path


def _as_typed(path: Path, name: str, value: Any) -> str:
    """A value of the file as it would stand on the command line. Paths are relative to the file."""
    if name in ("source-mm", "beam-direction", "channels") and isinstance(value, list):
        value = ",".join(map(str, value))
    if not isinstance(value, str | int | float) or value == "":
        raise FileError(path, f"{name} is {value!r}; give one value")
    if name in _PATHS and (name, value) != ("reference", "mean"):
        return str(path.absolute().parent / Path(str(value)).expanduser())
    return str(value)
