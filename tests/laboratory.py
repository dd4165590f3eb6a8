"""Writers of the laboratories' files, from their published layouts. They share nothing with
psatool's readers."""

import struct
from itertools import pairwise

import numpy as np

WIRING = [(3 + k // 9, k % 9) for k in range(36)] + [(3, 9)]  # each channel's board and input


def mode3_records(waveforms, crystals, ticks, energies=0, wiring=WIRING):
    """One record of 40 packets for each event: (events, bytes). `energies` are one for each event,
    or (events, boards, inputs)."""
    events, _, samples = waveforms.shape
    words = np.zeros((events, 4, 10, 16 + samples), ">u2")
    ticks = np.broadcast_to(ticks, events)[:, None, None]
    if np.ndim(energies) < 3:
        energies = np.broadcast_to(energies, events)[:, None, None]
    board, socket = np.arange(4)[:, None], np.arange(10)
    words[..., :2] = 0xAAAA
    words[..., 2] = (board + 3) << 11 | (samples + 14) // 2
    words[..., 3] = np.broadcast_to(crystals, events)[:, None, None] << 6 | board << 4 | socket
    words[..., 4], words[..., 5], words[..., 7] = (ticks >> k & 0xFFFF for k in (16, 0, 32))
    words[..., 6], words[..., 9] = energies & 0xFFFF, energies >> 16 & 0x1FF
    for channel, (address, number) in enumerate(wiring):
        own = words[:, address - 3, number, 16:]
        own[:, 0::2], own[:, 1::2] = waveforms[:, channel, 1::2], waveforms[:, channel, 0::2]
    heads = np.zeros(events, "<i4,<i4,<i8")
    heads["f0"], heads["f1"], heads["f2"] = 2, 40 * 2 * (16 + samples), ticks.ravel()
    return np.hstack([each.view("u1").reshape(events, -1) for each in (heads, words)])


def record(kind, payload):
    return struct.pack("<iiq", kind, len(payload), 0) + bytes(payload)


def detmap(wiring=WIRING, gain=0.2):
    return "".join(f"{a:#x}\t{n}\t0\t{k}\t0.0\t{gain}\n" for k, (a, n) in enumerate(wiring))


def dptc(trace):
    """As a string of bits, lowest first."""

    def field(value, width):
        return format(value, f"0{width}b")[::-1]

    values = [int(each) % 65536 for each in trace]
    bits, flip, width, steps = field(values[0] ^ 0x8000, 16), values[0] >> 15, 16, []
    for before, after in pairwise(values):
        step = (after - before) % 65536
        steps.append(((-step if flip else step) + 32768) % 65536 - 32768)
        flip = step >> 15 if step else flip
    for group in (steps[k : k + 4] for k in range(0, len(steps), 4)):
        needed = 1 + max((each if each >= 0 else ~each).bit_length() for each in group)
        change, width = (needed - width + 1) % 16 - 1, needed
        bits += field(change + 2, 2) if change < 2 else "00" + field(change - 2, 4)
        bits += "".join(field(each + 2 ** (width - 1), width) for each in group)
    bits += "0" * (-len(bits) % 32)
    return b"".join(int(bits[k : k + 32][::-1], 2).to_bytes(4) for k in range(0, len(bits), 32))


def greta_message(event, crystal, tick, sequence, kev=0.0, compressed=False):
    traces = np.concatenate([event, event[[36] * 3]]).astype(">i2")
    blocks = [dptc(each) if compressed else each.tobytes() for each in traces]
    payload = struct.pack(">BBH4xq32x", 1, crystal, event.shape[1], tick)
    payload += struct.pack(">40i", *[0] * 36, round(kev * 128 / 0.08), 0, 0, 0)
    payload += struct.pack(">40H", *(len(each) // 4 * compressed for each in blocks))
    payload += b"".join(blocks)
    head = struct.pack(">4B2H2q", 2, 0, 3 + compressed, crystal, len(payload), sequence, tick, 0)
    return head + payload[:9000]


def read_greta_hits(data):
    """For each message: its crystal, sequence number, time and (segment, eight values) hits."""
    while data:
        version, _, kind, crystal, length, sequence, tick = struct.unpack_from(">4B2Hq", data)
        payload, data = data[24 : 24 + length], data[24 + length :]
        (fits,), (count,) = (struct.unpack_from("<h", payload, at) for at in (4, 220))
        assert (version, kind, payload[1], fits, length) == (2, 2, crystal, 1, 240 + 40 * count)
        hits = [struct.unpack_from("<6xh8f", payload, 240 + 40 * k) for k in range(count)]
        yield crystal, sequence, tick, hits


def agata_tree(path, waveforms, crystals, ticks, kev):
    import uproot

    events, _, samples = waveforms.shape
    branches = {
        "EntryID": np.arange(events, dtype="i4") // 2,
        "CrystalId": np.asarray(crystals, "i4"),
        "CrystalTS": np.asarray(ticks, "u8"),
        "SegTraces": waveforms[:, :36].reshape(events, -1).astype("f4"),
        "CoreTraces": np.hstack([waveforms[:, 36], np.zeros((events, samples))]).astype("f4"),
        "CoreE": np.column_stack([kev, kev]).astype("f4"),
    }
    with uproot.recreate(path) as file:
        write_tree(file, "TreeMaster", branches)
    return path


def write_tree(file, name, branches):
    kinds = {key: np.dtype((each.dtype, each.shape[1:])) for key, each in branches.items()}
    file.mktree(name, kinds).extend(branches)
