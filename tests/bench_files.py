"""Write the files of bench digitisers, record by record and without psatool's help."""

import struct

import numpy as np


def pulses(rows, samples=64, seed=0):
    """Noisy pulses on a baseline, as uint16."""
    rng = np.random.default_rng(seed)
    times = np.arange(samples) - 0.4 * samples - rng.uniform(-2, 2, (rows, 1))
    return (900 + 2000 * np.exp(-((times / 4) ** 2)) + rng.normal(0, 3, times.shape)).astype("<u2")


def wavedump(traces, channel=0, numbers=None, tags=None, more=b""):
    numbers = range(len(traces)) if numbers is None else numbers
    tags = [1000 * number + 7 for number in numbers] if tags is None else tags
    return b"".join(
        struct.pack("<6I", 24 + len(more) + trace.nbytes, 31, 5, channel, number, tag)
        + more
        + trace.tobytes()
        for trace, number, tag in zip(traces, numbers, tags, strict=True)
    )


def compass(traces, channels, bits=0xD, start_ps=2**60):
    """Record k has the energy k, the calibrated energy k / 4, and the short energy k + 100."""
    data = [struct.pack("<H", 0xCAE0 | bits)]
    for k, (trace, channel) in enumerate(zip(traces, channels, strict=True)):
        data.append(struct.pack("<HHQ", 2, channel, start_ps + 1_000_003 * k))
        for bit, kind, value in ((1, "<H", k), (2, "<d", k / 4), (4, "<H", k + 100)):
            data.append(struct.pack(kind, value) if bits & bit else b"")
        data.append(struct.pack("<I", 0x4000))
        data.append(struct.pack("<BI", 1, len(trace)) + trace.tobytes() if bits & 8 else b"")
    return b"".join(data)


def drs4(boards, cells, signal, has_scalers=True):
    """`boards` are dicts of cell widths by channel, and `cells` (events, boards) the trigger cells.
    `signal` gives the samples from the event, the channel's place and the samples' times."""
    data = [b"DRS2" * has_scalers, b"TIME"]
    for serial, board in enumerate(boards):
        data.append(b"B#" + struct.pack("<H", 2000 + serial))
        data += [b"C%03d" % c + widths.astype("<f4").tobytes() for c, widths in board.items()]
    for event, first_cells in enumerate(cells):
        data.append(b"EHDR" + struct.pack("<I7Hh", event + 1, 2024, 2, 29, 13, 5, 59, event, 450))
        place = 0
        for serial, (board, cell) in enumerate(zip(boards, first_cells, strict=True)):
            data.append(b"B#" + struct.pack("<H2sH", 2000 + serial, b"T#", cell))
            zero = None
            for channel, widths in board.items():
                times = np.r_[0, np.cumsum(np.roll(widths, -cell))[:-1]]
                zero = times[-cell] if zero is None else zero
                samples = signal(event, place, times + zero - times[-cell])
                data.append(b"C%03d" % channel + b"\x09\0\0\0" * has_scalers)
                data.append(np.clip(np.rint(samples), 0, 65535).astype("<u2").tobytes())
                place += 1
    return b"".join(data)


def uneven_widths(seed, period_ns=0.5, depth=0.5):
    """Widths that alternate between short and long, and also wander."""
    rng, cell = np.random.default_rng(seed), np.arange(1024)
    widths = 1 + depth * (-1) ** cell + rng.uniform(-0.1, 0.1, 1024)
    widths += 0.02 * np.sin(2 * np.pi * cell / 1024 + seed)
    return period_ns * widths / widths.mean()
