"""120 crystals in beam, each with a basis of its own, from mode 3 to mode 2."""

import os
import subprocess
import sys
import time
from contextlib import suppress

import h5py
import numpy as np
import psutil
import runs
from commands import load_into_page_cache, repeated
from laboratory import detmap
from serial import serial_microseconds

import psatool
from psatool.quality.state import prepare_for_fit

CRYSTALS, PILED_UP = 120, 0.09  # the share of the traces that hold a second pulse at 50 kHz


def thinned(source, folder):
    """A copy of the events, with no more than PILED_UP of them piled up."""
    with h5py.File(source) as old, h5py.File(folder / "thinned.h5", "w") as new:
        is_piled_up = np.isfinite(old["truth_events/pile_up_ns"])
        most = round(np.sum(~is_piled_up) * PILED_UP / (1 - PILED_UP))
        kept = np.r_[np.flatnonzero(~is_piled_up), np.flatnonzero(is_piled_up)[:most]]
        kept = np.random.default_rng(0).permutation(kept)
        new.attrs.update(old.attrs)
        for name in {"waveforms", "core_energy", "segment_energy"} & set(old):
            new[name] = old[name][()][kept]
    return folder / "thinned.h5"


def prepared(path, source, folder):
    """A copy of a learnt basis as this version of `learn` would have stored it."""
    basis = psatool.load_basis(path)
    if not basis.learnt:
        return path
    prepare_for_fit(basis, psatool.open_run(source).recording)
    psatool.save_basis(basis, folder / "prepared.h5")
    return folder / "prepared.h5"


def array_file(basis, source, folder):
    """Give every crystal a basis file. To save the disk, they link to the arrays of `basis`; but
    each has another id, so psatool loads and prepares every one."""
    (folder / "detmap").write_text(detmap(gain=runs.detmap_gain(source)))
    lines = ['[default]\ndetmap = "detmap"\n']
    with h5py.File(basis) as original:
        for crystal in range(runs.FIRST_ID, runs.FIRST_ID + CRYSTALS):
            with h5py.File(folder / f"basis-{crystal}.h5", "w") as file:
                file.update({name: h5py.ExternalLink(basis.resolve(), name) for name in original})
                file.attrs.update({**original.attrs, "id": f"{crystal:016x}"})
            lines.append(f'[crystal.{crystal}]\nbasis = "basis-{crystal}.h5"\n')
    (folder / "array.toml").write_text("".join(lines))
    return folder / "array.toml"


def locate(events, options, cores, folder):
    """The seconds of a command that is confined to so many cores, and the peak GiB of all its
    processes together. The libraries that they share count once."""
    load_into_page_cache(events)
    (output := folder / "array.out").unlink(missing_ok=True)
    command = [sys.executable, "-m", "psatool", "locate", events, *options, "-q", "-o", output]
    allowed, began, peak = sorted(os.sched_getaffinity(0))[-cores:], time.perf_counter(), 0
    with psutil.Popen(command, preexec_fn=lambda: os.sched_setaffinity(0, allowed)) as running:
        while running.poll() is None:
            with suppress(psutil.Error, subprocess.TimeoutExpired):
                workers = [child.memory_info() for child in running.children()]
                private = sum(memory.rss - memory.shared for memory in workers)
                peak = max(peak, running.memory_info().rss + private)
                running.wait(0.2)
    assert output.exists()
    return time.perf_counter() - began, peak / 2**30


def targets(args, folder, yardstick):
    """Each is a name, what was measured, whether more is better, and the target.

    A rate is that of the events by which a long run exceeds a short one, in which every crystal has
    had its first chunk. The set-up is what the short run takes besides its events.
    """
    source, basis = thinned(args.beam, folder), args.beam_basis or folder / "basis.h5"
    basis = prepared(basis, source, folder)
    options = ["--array", array_file(basis, source, folder), "--format", "mode2"]
    tenth, short, long = args.events // 5, args.events // 2, 2 * args.events
    seconds, peaks, streams = {}, {}, {}
    for rows in (tenth, short, long):
        streams[rows] = runs.as_mode3(source, folder, rows, CRYSTALS)
        for cores in (1, 2):
            seconds[rows, cores], peaks[rows, cores] = locate(streams[rows], options, cores, folder)
    rate, on_two = ((long - short) / (seconds[long, n] - seconds[short, n]) for n in (1, 2))
    serial = serial_microseconds(streams[short], streams[long], source, basis, folder)
    for stream in streams.values():
        stream.unlink()
    few, many = (
        locate(repeated(source, folder, rows, energies=True), ["--basis", basis], 1, folder)[0]
        for rows in (short // 20, short)
    )
    name = f"{CRYSTALS} crystals in beam on one core ({rate:,.0f} a second) over the brute force"
    yield name, rate / yardstick, True, 0.17
    yield "  over one crystal's HDF5 file", rate * (many - few) / (0.95 * short), True, 0.85
    yield f"  two cores ({on_two:,.0f} a second) over one", on_two / rate, True, 1.85
    yield "  their set-up, s", seconds[short, 1] - short / rate, False, 25
    for cores in (1, 2):
        yield f"  peak GiB on {cores} core(s)", peaks[long, cores], False, 5
        yield "    over that for a tenth", peaks[long, cores] / peaks[tenth, cores], False, 1.15
    parts = ", ".join(f"{name} {value:.2f}" for name, value in serial._asdict().items())
    longest = max(serial.reading, serial.main)  # the two run side by side
    yield f"  serial µs an event ({parts})", longest, False, 1.5
    yield "  projected events/s on 32 cores", min(16 * on_two, 1e6 / longest), True, 480_000
