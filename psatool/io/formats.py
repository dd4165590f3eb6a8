"""Every format that psatool reads traces from or writes hits to. List a new one here."""

import re
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from psatool.core.errors import FileError, PsaError
from psatool.io.agata.sink import AgataSink
from psatool.io.agata.source import AgataTree
from psatool.io.files.compressed import ByteStream
from psatool.io.files.identity import InputFile
from psatool.io.files.parts import RunParts
from psatool.io.files.read_ahead import BUFFER_BYTES, Next, ReadAhead
from psatool.io.greta.sink import GretaSink
from psatool.io.greta.source import GretaStream
from psatool.io.gretina.mode2_sink import Mode2Sink
from psatool.io.gretina.mode3 import Mode3Stream
from psatool.io.hdf5.reading import about, reading
from psatool.io.hdf5.sink import Hdf5Sink
from psatool.io.hdf5.source import TraceFile
from psatool.io.joined import JoinedFiles
from psatool.io.packets import PacketStream
from psatool.io.sink import ResultSink
from psatool.io.source import Detmaps, InputLayout, TraceSource

# Files that are read at will. They come first: they have signatures, while their samples might hold
# a stream's pattern by chance.
FILES: list[type[TraceFile | AgataTree]] = [TraceFile, AgataTree]
STREAMS: list[type[PacketStream]] = [GretaStream, Mode3Stream]
SINKS: list[type[ResultSink]] = [Hdf5Sink, Mode2Sink, GretaSink, AgataSink]
_SIGNATURES = {b"\x89HDF": "HDF5", b"root": "ROOT"}
_MODE2_RECORD = re.compile(rb"\x01\0\0\0.{12}(\x78\x56|\x89\x67)\xcd\xab", re.DOTALL)
_MOST_HEAD_BYTES = 4 << 30  # of other detectors' records, before the first trace


class Mode2Error(FileError):
    """The file holds mode 2's hits, and no traces."""


def _stream_format(head: bytes) -> type[PacketStream] | None:
    return next((kind for kind in STREAMS if any(n for _, n in kind.trace_lengths(head))), None)


def _read_head(pieces: ReadAhead) -> bytes:
    """Look ahead for the first bytes that show a run's format. Returns the last that were read."""
    head, first, read = b"", b"", 0
    while True:
        piece = pieces.peek()
        head = head[-BUFFER_BYTES // 4 :] + piece.data.tobytes()
        first = head[:4] if len(first) < 4 else first
        read += len(piece.data)
        # Read beyond one buffer only if the run starts as GRETINA's or GRETA's do.
        begins_with_record = first[1:] == b"\0\0\0" or first[:2] == b"\x02\0"
        most = _MOST_HEAD_BYTES if begins_with_record else BUFFER_BYTES
        if piece.next == Next.END or read >= most or first in _SIGNATURES or _stream_format(head):
            return head
        if read >= BUFFER_BYTES and _MODE2_RECORD.search(head):
            return head


def _open_stream(parts: RunParts, layout: InputLayout, detmaps: Detmaps) -> PacketStream:
    path = parts.files[0].path
    with ExitStack() as on_failure, reading(path):
        stream = ByteStream(parts, layout.follow_seconds)
        pieces = on_failure.enter_context(closing(ReadAhead(stream)))
        head = _read_head(pieces)
        if name := _SIGNATURES.get(head[:4]):
            raise PsaError(f"it is {name}, which needs a real file, uncompressed; give its path")
        if kind := _stream_format(head):
            source = kind(pieces, head, layout, detmaps)
            on_failure.pop_all()
            return source
        if missing := [f.message for f in parts.findings if f.kind == "missing-part"]:
            raise PsaError(missing[0])
        if not head and (stream.damage or stream.cut):
            problem = f"corrupt ({stream.damage})" if stream.damage else "cut off"
            raise PsaError(f"its compression is {problem}; copy it again")
        if not head:
            raise PsaError(
                "no data came" if stream.is_live else "the file is empty; copy or make it again"
            )
        if _MODE2_RECORD.search(head):
            problem = "it is mode 2, which holds hits and no traces"
            raise Mode2Error(path, f"{problem}; give the raw file, GlobalRaw.dat")
        others = "".join(f", nor {kind.title}" for kind in (*FILES[1:], *STREAMS))
        raise PsaError(f"not an HDF5 file{others}; convert it to the layout in docs/formats.md")


def open_source(
    given: Path | Sequence[Path] | RunParts,
    layout: InputLayout | None = None,
    detmaps: Detmaps = lambda crystal: None,
) -> TraceSource:
    """Open a file of traces, or the parts of a run, in the format that the content shows."""
    parts, layout = RunParts.of(given), layout or InputLayout()
    first = parts.files[0]
    source: TraceSource
    if not (kind := _file_format(first)):  # a stream's later part may begin within a record
        source = _open_stream(parts, layout, detmaps)
    elif layout.follow_seconds is not None:
        problem = f"--follow needs a raw stream, and this is {kind.title}; leave it out"
        raise FileError(first.path, problem)
    elif len(parts.files) == 1:
        source = _open_file(first, layout)
    else:
        source = JoinedFiles(parts.files, partial(_open_file, layout=layout))
    source.findings += parts.findings
    return source


def _file_format(file: InputFile) -> type[TraceFile | AgataTree] | None:
    with reading(file.path):
        return next((kind for kind in FILES if file.real_path and kind.recognises(file.path)), None)


def _open_file(file: InputFile, layout: InputLayout) -> TraceSource:
    if not (kind := _file_format(file)):
        problem = "it is empty, or not in the format of the run's first part"
        raise FileError(file.path, f"{problem}; give the parts of one run")
    with about(file.path):
        return kind(file, layout)


def sink_for(name: str) -> ResultSink:
    """The writer of the format that `--format` calls `name`."""
    return next(kind() for kind in SINKS if kind.name == name)
