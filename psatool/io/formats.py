"""Every format that psatool reads traces from or writes hits to. List a new one here."""

import re
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from psatool.core.errors import FileError, PsaError
from psatool.io.agata.sink import AgataSink
from psatool.io.agata.source import AgataTree
from psatool.io.files.compressed import ByteStream
from psatool.io.files.pipes import is_pipe
from psatool.io.files.read_ahead import BUFFER_BYTES, Next, ReadAhead
from psatool.io.greta.sink import GretaSink
from psatool.io.greta.source import GretaStream
from psatool.io.gretina.mode2 import Mode2Sink
from psatool.io.gretina.mode3 import Mode3Stream
from psatool.io.hdf5.reading import about, reading, require_readable
from psatool.io.hdf5.sink import Hdf5Sink
from psatool.io.hdf5.source import TraceFile
from psatool.io.packets import PacketStream
from psatool.io.selection import JoinedFiles
from psatool.io.sink import ResultSink
from psatool.io.source import Detmaps, InputLayout, TraceSource

# Files that are read at will. They come first: they have signatures, while their samples might hold
# a stream's pattern by chance.
FILES: list[type[TraceFile | AgataTree]] = [TraceFile, AgataTree]
STREAMS: list[type[PacketStream]] = [GretaStream, Mode3Stream]
SINKS: list[type[ResultSink]] = [Hdf5Sink, Mode2Sink, GretaSink, AgataSink]
_SIGNATURES = {b"\x89HDF": "HDF5", b"root": "ROOT"}
_MODE2_RECORD = re.compile(rb"\x01\0\0\0.{12}\x78\x56\xcd\xab", re.DOTALL)
_MOST_HEAD_BYTES = 512 << 20  # of other detectors' records, before the first trace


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
        is_last = piece.next == Next.END or read >= most
        if is_last or first in _SIGNATURES or _stream_format(head) or _MODE2_RECORD.search(head):
            return head


def _open_stream(parts: Sequence[Path], layout: InputLayout, detmaps: Detmaps) -> PacketStream:
    with ExitStack() as on_failure, reading(parts[0]):
        stream = ByteStream(*parts, follow_seconds=layout.follow_seconds)
        pieces = on_failure.enter_context(closing(ReadAhead(stream)))
        head = _read_head(pieces)
        if name := _SIGNATURES.get(head[:4]):
            raise PsaError(f"it is {name}, which needs a real file, uncompressed; give its path")
        if kind := _stream_format(head):
            source = kind(pieces, head, layout, detmaps)
            on_failure.pop_all()
            return source
        if not head and (stream.damage or stream.cut):
            problem = f"corrupt ({stream.damage})" if stream.damage else "cut off"
            raise PsaError(f"its compression is {problem}; copy it again")
        if not head:
            raise PsaError(
                "no data came" if stream.is_live else "the file is empty; copy or make it again"
            )
        if _MODE2_RECORD.search(head):
            problem = "it is mode 2, which holds hits and no traces"
            raise Mode2Error(parts[0], f"{problem}; give the raw file, GlobalRaw.dat")
        others = "".join(f", nor {kind.title}" for kind in (*FILES[1:], *STREAMS))
        raise PsaError(f"not an HDF5 file{others}; convert it to the layout in docs/formats.md")


def open_source(
    parts: Path | Sequence[Path],
    layout: InputLayout | None = None,
    detmaps: Detmaps = lambda crystal: None,
) -> TraceSource:
    """Open a file of traces, or a run's consecutive files, in the format that the content shows."""
    parts, layout = [parts] if isinstance(parts, Path) else parts, layout or InputLayout()
    for path in (path for path in parts if not is_pipe(path)):
        require_readable(path)
    with reading(parts[0]):
        kind = next((k for k in FILES if not is_pipe(parts[0]) and k.recognises(parts[0])), None)
    if not kind:  # a stream's later part may begin in the middle of a record
        return _open_stream(parts, layout, detmaps)
    with about(parts[0]):
        if layout.follow_seconds is not None:
            raise PsaError(f"--follow needs a raw stream, and this is {kind.title}; leave it out")
        if len(parts) == 1:
            return kind(parts[0], layout)
    with ExitStack() as opened:
        sources = [opened.enter_context(open_source(path, layout)) for path in parts]
        return JoinedFiles(sources, opened)


def sink_for(name: str) -> ResultSink:
    """The writer of the format that `--format` calls `name`."""
    return next(kind() for kind in SINKS if kind.name == name)
