"""Every format that psatool reads traces from or writes hits to. List a new one here."""

import re
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from psatool.core.errors import FileError, PsaError
from psatool.io.agata.sink import AgataSink
from psatool.io.agata.source import AgataTree
from psatool.io.arrays.npy import NumpyFile
from psatool.io.arrays.root import RootFile
from psatool.io.binary_file import BinaryFile
from psatool.io.channels import with_channels
from psatool.io.digitisers.compass import CompassFile
from psatool.io.digitisers.drs4 import Drs4File
from psatool.io.digitisers.wavedump import WaveDumpChannels, WaveDumpFile, by_channel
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
from psatool.io.row_file import RowFile
from psatool.io.sink import ResultSink
from psatool.io.source import Detmaps, InputLayout, TraceSource

# Files that are read at will. They come first: their beginnings tell them, while their samples
# might hold a stream's pattern by chance.
_BINARY_FILES: list[type[BinaryFile]] = [NumpyFile, Drs4File, CompassFile, WaveDumpFile]
FILES: list[type[RowFile]] = [TraceFile, RootFile, *_BINARY_FILES]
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


def _how_to_convert(path: Path, head: bytes) -> str:
    """Give three statements of Python that convert a file of text or of bare samples."""
    if re.fullmatch(rb"[^\0-\x08]*", text := head[:4096]):
        parted = next((f", delimiter={mark!r}" for mark in ";," if mark.encode() in text), "")
        read, unknown = f"numpy.loadtxt({str(path)!r}{parted}, ndmin=2)", "your period"
    else:
        read = f"numpy.fromfile({str(path)!r}, '<u2', offset=0).reshape(-1, 1000)"
        unknown = "your type of sample, header size, trace length and period"
    return (
        f"convert it in Python, with a trace in each row and {unknown}: import numpy; "
        f"traces = {read}; numpy.savez('traces.npz', waveforms=traces, sample_period_ns=2.0)"
    )


def _open_stream(parts: RunParts, layout: InputLayout, detmaps: Detmaps) -> PacketStream:
    path = parts.files[0].path
    with ExitStack() as on_failure, reading(path):
        stream = ByteStream(parts, layout.follow_seconds)
        pieces = on_failure.enter_context(closing(ReadAhead(stream)))
        head = _read_head(pieces)
        if name := _SIGNATURES.get(head[:4]):
            raise PsaError(f"it is {name}, which needs a real file, uncompressed; give its path")
        for binary in _BINARY_FILES if parts.has_pipe else ():
            if binary.begins(lambda count: head[:count]):
                raise PsaError(f"it is {binary.title}, which needs a real file; give its path")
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
        others = ", ".join(kind.title for kind in (*FILES[1:], *STREAMS))
        raise PsaError(f"not an HDF5 file, nor any of: {others}; {_how_to_convert(path, head)}")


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
    else:
        source = _open_files(parts.files, kind, layout)
    if not source.files_are_channels:  # whose numbers may have gaps
        source.findings += parts.findings
    with ExitStack() as on_failure, about(first.path):
        on_failure.enter_context(source)
        selected = with_channels(source, layout.channels)
        if not source.recording.samples:
            raise PsaError("it holds no whole trace; check that it was written and copied whole")
        on_failure.pop_all()
    return selected


def _file_format(file: InputFile) -> type[RowFile] | None:
    with reading(file.path):
        return next((kind for kind in FILES if file.real_path and kind.recognises(file.path)), None)


def _open_files(files: list[InputFile], kind: type[RowFile], layout: InputLayout) -> TraceSource:
    """Open the files of a run, of which the first is of this `kind`."""
    for file in files[1:]:
        if _file_format(file) is not kind:
            problem = "it is empty, or not in the format of the run's first part"
            raise FileError(file.path, f"{problem}; give the parts of one run")
    groups = by_channel(files) if kind is WaveDumpFile else [(file,) for file in files]
    parts = {group[0]: group for group in groups}

    def open_part(file: InputFile) -> TraceSource:
        with about(file.path):
            if len(parts[file]) > 1:
                return WaveDumpChannels(parts[file], layout)
            if kind is RootFile:
                with file.checked():
                    is_agata = AgataTree.is_in(file.path, layout.dataset)
                if is_agata:
                    return AgataTree(file, layout)
            return kind(file, layout)

    return JoinedFiles(list(parts), open_part) if groups[1:] else open_part(groups[0][0])


def sink_for(name: str) -> ResultSink:
    """The writer of the format that `--format` calls `name`."""
    return next(kind() for kind in SINKS if kind.name == name)
