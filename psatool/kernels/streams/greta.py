"""Parser of GRETA's messages. A message of traces, or of hits with traces, is a whole event."""

from typing import NamedTuple

import numpy as np

from psatool.core.arrays import Array
from psatool.kernels.runtime.jit import helper, inline, kernel
from psatool.kernels.streams.dptc import expand
from psatool.kernels.streams.scan import (
    CHANNELS,
    CUT_AT,
    DIGEST,
    DIGEST_AT,
    END,
    INPUTS,
    OVERSIZED,
    PACKET_BYTES,
    PASSED,
    SAMPLES,
    SEARCHING,
    SKIPPED,
    TRACE_BYTES,
    Index,
    Lengths,
    accepts_length,
    big,
    continue_level,
    cut_off,
    has_room,
    list_event,
    list_other,
    little,
    must_wait,
    note_corrupt,
    pass_over,
    swap_bytes,
)
from psatool.kernels.streams.sequence import SequenceNumbers, follow_number

HEADER, VERSION, HITS, PLAIN, COMPRESSED = 24, 2, 2, 3, 4
LAST_CRYSTAL, STORED_CHANNELS = 120, 40
LONGEST_PAYLOAD = 9000  # bytes; a longer payload is truncated in the file
ENERGIES, LENGTHS, TRACES = 48, 208, 288  # offsets in a payload of traces
FIRST_FIT, FIT_BYTES, HIT_BYTES, SAMPLES_WITH_HITS = 216, 24, 40, 192
HIT_ENERGIES, EV_PER_STEP = 56, 0.08 * 1000 / 128


class Sequences(NamedTuple):
    """The state of the parser: each crystal's sequence numbers, and its trace length."""

    numbers: SequenceNumbers
    lengths: Lengths


@helper
def _is_header(data: Array, at: int) -> bool:
    if at + HEADER > data.size or data[at] != VERSION or not 1 <= data[at + 3] <= LAST_CRYSTAL:
        return False
    known = HITS <= data[at + 2] <= COMPRESSED
    return not known or at + HEADER + 2 > data.size or data[at + HEADER + 1] == data[at + 3]


@helper
def _blocks_are_valid(data: Array, table: int, end: int, samples: int, no_samples: Array) -> bool:
    """Whether the compressed traces all decode. They follow their lengths, at offset `table`."""
    at = table + 2 * STORED_CHANNELS
    if at > end:
        return False
    for channel in range(STORED_CHANNELS):
        stop = at + 4 * big(data, table + 2 * channel, 2)
        if stop > end or (channel < CHANNELS and not expand(data, at, stop, samples, no_samples)):
            return False
        at = stop
    return end - at < 8


@inline
def _after_fits(data: Array, payload: int, end: int) -> int:
    at = payload + FIRST_FIT
    for _ in range(little(data, payload + 4, 2) if at <= end else 0):
        if at + FIT_BYTES > end:
            return end + 1
        at += FIT_BYTES + HIT_BYTES * little(data, at + 4, 2)
    return at


@helper
def _traces_of(data: Array, at: int, end: int, kind: int, no_samples: Array) -> tuple[int, int]:
    """The samples per trace of a message of this `kind` (0: none, -1: corrupt), and the offset of
    its table of lengths."""
    payload = at + HEADER
    if kind == HITS:
        table, samples = _after_fits(data, payload, end), SAMPLES_WITH_HITS
        if table == end:
            return 0, 0
    elif payload + TRACES > end:
        return -1, 0
    else:
        table, samples = payload + LENGTHS, big(data, payload + 2, 2)
    if kind == PLAIN:
        valid = 0 <= end - payload - TRACES - 2 * STORED_CHANNELS * samples < 8
    else:
        valid = samples <= 8 * LONGEST_PAYLOAD and _blocks_are_valid(
            data, table, end, samples, no_samples
        )
    return samples if valid else -1, table


@kernel
def scan_messages(
    data: Array,
    at: int,
    follows: int,
    sequences: Sequences,
    no_samples: Array,
    tally: Array,
    out: Index,
) -> int:
    """Index the events from byte `at` on, until `out` is full or the next message needs more bytes.

    Returns where it stopped. `follows` says whether more will come. `no_samples` is an empty int16
    array, for checking compressed traces without decoding them.
    """
    while at < data.size and has_room(tally, out):
        if data.size - at < HEADER + 2 and follows != END:
            break
        if data.size - at < HEADER and not tally[SEARCHING]:
            return cut_off(data, at, tally)
        if not _is_header(data, at):
            at = pass_over(tally, at)
            continue
        kind, length = int(data[at + 2]), big(data, at + 4, 2)
        end, known = at + HEADER + min(length, LONGEST_PAYLOAD), HITS <= kind <= COMPRESSED
        if must_wait(data, end, HEADER + 2, follows):
            break
        followed = _is_header(data, end) or 0 <= data.size - end < HEADER
        if end > data.size and not tally[SEARCHING]:
            tally[CUT_AT] = tally[PASSED] + at + 1  # unless a whole message is found after it
            tally[SEARCHING], tally[SKIPPED], at = 1, tally[SKIPPED] + 1, at + 1
            continue
        whole = length <= LONGEST_PAYLOAD and end <= data.size
        samples, table = _traces_of(data, at, end, kind, no_samples) if whole and known else (0, 0)
        if samples <= 0 and not (followed and (known or not tally[SEARCHING])):
            at = pass_over(tally, at)
            continue
        if kind == PLAIN and not followed and _holds_a_message(data, at + HEADER, end):
            at = pass_over(tally, at)
            continue
        if tally[CUT_AT]:
            note_corrupt(tally, tally[CUT_AT] - 1 - tally[PASSED])
            tally[CUT_AT] = 0
        tally[SEARCHING] = 0
        if whole and not known and _holds_traces(data, at, end, sequences.lengths, no_samples):
            samples = -1  # its type is damaged
        if known or samples:
            series = 2 * data[at + 3] + (kind == HITS)  # traces and hits are numbered separately
            follow_number(sequences.numbers, series, big(data, at + 6, 2), big(data, at + 8, 8))
        if samples < 0:
            note_corrupt(tally, at)
            tally[SKIPPED] += end - at
        elif samples or length > LONGEST_PAYLOAD:
            tally[TRACE_BYTES] += end - at
            tally[OVERSIZED] += not samples
            if samples and accepts_length(sequences.lengths, data[at + 3], samples):
                _add_event(data, at, end, table, samples, tally, out)
        else:
            list_other(tally, kind, big(data, at + 8, 8), at, end, out)
        at = end
    return at


@helper
def _holds_traces(data: Array, at: int, end: int, lengths: Lengths, no_samples: Array) -> bool:
    """Whether a message's payload is one of traces, whatever its type says."""
    payload, crystal = at + HEADER, data[at + 3]
    is_long_enough = payload + TRACES <= end
    if is_long_enough and big(data, payload, 4) == 1 << 24 | crystal << 16 | lengths.usual[crystal]:
        return True  # it begins as that crystal's payloads do
    for kind in range(HITS, COMPRESSED + 1):
        if _traces_of(data, at, end, kind, no_samples)[0] > 0:
            return True
    return False


@helper
def _holds_a_message(data: Array, first: int, end: int) -> bool:
    """Whether a header lies within a payload, which shows that bytes are missing before it."""
    for at in range(first, min(end, data.size - HEADER - 1)):
        kind = data[at + 2]
        if HITS <= kind <= COMPRESSED and not data[at + 1] and _is_header(data, at):
            return True
    return False


@inline
def _add_event(
    data: Array, at: int, end: int, table: int, samples: int, tally: Array, out: Index
) -> None:
    row = list_event(tally, data[at + 3], big(data, at + 8, 8), end - at, samples, out)
    address = out.addresses[row]
    for packet in range(INPUTS):
        address[packet] = -1 if packet else tally[PASSED] + at
    middle = min((table + end) // 2, end - 8)
    address[DIGEST], address[DIGEST_AT] = little(data, middle, 8), tally[PASSED] + middle


@kernel
def unpack_messages(
    data: Array,
    first: int,
    addresses: Array,
    out: Array,
    out_bytes: Array,
    kev: Array,
    words: Array,
) -> None:
    """Decode the traces at `addresses` into `out` (events, channels, samples); `out_bytes` views
    it. `data` begins at the offset `first`.

    `kev` (events, INPUTS) gets the digitiser's energies, at its nominal gain. `words` (events, 2)
    gets the timestamp of the first sample, and the pile-up flags.
    """
    for event in range(out.shape[0]):
        address = addresses[event]
        start, samples = address[0] - first, min(address[SAMPLES], out.shape[2])
        kind, payload, end = data[start + 2], start + HEADER, start + address[PACKET_BYTES]
        is_hits = kind == HITS
        table = _after_fits(data, payload, end) if is_hits else payload + LENGTHS
        at = table + 2 * STORED_CHANNELS
        for k in range(2):
            word = payload + 8 * k
            words[event, k] = little(data, word + 16, 8) if is_hits else big(data, word + 8, 8)
        for channel in range(INPUTS):
            if is_hits:
                ev = float(np.int32(little(data, payload + 4 * channel + HIT_ENERGIES, 4)))
            else:
                ev = np.int32(big(data, payload + 4 * channel + ENERGIES, 4)) * EV_PER_STEP
            kev[event, channel] = abs(ev) / 1000
        for channel in range(CHANNELS):
            if kind == PLAIN:
                stop = at + 2 * address[SAMPLES]
                swap_bytes(data, at, out_bytes[event, channel, : 2 * samples], 2)
            else:
                stop = min(at + 4 * big(data, table + 2 * channel, 2), end)
                expand(data, at, stop, samples, out[event, channel])
            continue_level(out[event, channel], samples)
            at = stop
