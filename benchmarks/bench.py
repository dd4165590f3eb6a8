"""psatool's speed, memory and accuracy, beside the searches that it replaces.

The cases take turns, round after round, and each one's best round counts, so that a noisy machine
disturbs the ratios as little as may be. Two separate commands at once show the most that the
machine allows two threads. Without files it uses a simulated greta-a.
"""

import argparse
import os
import tempfile
from pathlib import Path

for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # the brute force gets its best kernel
    os.environ.pop(name, None)

import brute
import h5py
import numpy as np
import runs
from cases import choose_cases, prepare
from commands import repeated, run, time_reading
from serial import serial_microseconds

import psatool
from psatool.cli.display import print_table
from psatool.core.options import GATHER_MB

PARTS = ["avx2", "learnt", "dense", "methods", "array"]
GRETA_RATE, LARGE_GATHER_MB = 480_000, 2000


def take_turns(args, cases, folder):
    """Returns the rates and errors of the yardsticks."""
    basis, others = psatool.load_basis(folder / "basis.h5"), {}
    with h5py.File(args.single) as file:
        waveforms, truth = file["waveforms"][()], {k: v[()] for k, v in file["truth"].items()}
    true = np.column_stack([truth[f"{axis}_mm"] for axis in "xyz"])
    repeats = max(args.events // 6 // len(waveforms), 1)
    for turn in range(args.rounds):
        for label, search in (
            ("NumPy brute force", brute.with_numpy),
            ("FAISS IndexFlatL2", brute.with_faiss),
        ):
            rate, found = brute.time_search(search, basis, waveforms, truth["segment"], repeats)
            error = f"{np.linalg.norm(found - true, axis=1).mean():.2f} mm"
            others[label] = max(others.get(label, (0, "")), (rate, error))
        for case in cases.values():
            if case.has_target or turn < 2:
                case.measure(folder)
        rate = time_reading(repeated(args.single, folder, args.events))
        others["HDF5 read alone"] = max(others.get("HDF5 read alone", (0, "")), (rate, ""))
    return others


def print_rates(cases, others):
    yardstick = others["NumPy brute force"][0]
    rows = [
        [name, f"{rate:,.0f}", f"{rate / yardstick:.2f}", "", "", error]
        for name, (rate, error) in others.items()
    ]
    for name, case in cases.items():
        speed = [f"{case.rate:,.0f}", f"{case.rate / yardstick:.2f}"]
        rows.append([name, *speed, f"{case.start_up:.2f}", f"{case.peak_mib:.0f}", case.accuracy])
    print_table(["", "events/s", "x brute force", "start-up, s", "peak MiB", "error"], rows, (0, 5))


def speed_targets(cases, yardstick):
    """Each is a name, what was measured, whether more is better, and the target."""
    named = {name.removeprefix("locate "): case for name, case in cases.items()}

    def over(name, other):
        """The machine is seldom undisturbed, so neighbouring runs are compared, not the best."""
        return np.median(named[name].rates / named[other].rates)

    for name, goal in (("fit, Compton", 0.45), ("fit", 2.5), ("taylor2", 8)):
        yield f"{name} over the brute force", named[name].rate / yardstick, True, goal
        threads, commands = (over(f"{name}, 2 {way}", name) for way in ("threads", "commands"))
        yield (
            f"  two threads (two commands: {commands:.2f})",
            threads,
            True,
            min(1.85, 0.95 * commands),
        )
    if (name := "fit, learnt, mode 3") in named:
        yield "mode 3 and a learnt basis, over clean HDF5", over(name, "fit, Compton"), True, 0.7
    if "exhaustive" in named:
        yield "taylor2 over exhaustive", named["taylor2"].rate / named["exhaustive"].rate, True, 10
    if (name := "taylor2, simulated 1 mm basis") in named:
        yield (
            "time of taylor2 for eight times the points",
            over(name.replace("1", "2"), name),
            False,
            2,
        )
    peaks = named["taylor2"].peak_mib / named["taylor2, a tenth of the events"].peak_mib
    yield "peak memory for ten times the events", peaks, False, 1.15
    yield "start-up of fit, s", named["fit"].start_up, False, 1.5
    yield "--help, s", min(run("--help")[0] for _ in range(5)), False, 0.3


def first_run_target(args, folder):
    output = ["--basis", folder / "basis.h5", "-o", folder / "first.h5", "--quiet"]
    seconds = run("locate", args.compton, *output, env={"NUMBA_CACHE_DIR": str(folder / "cache")})[
        0
    ]
    return "first locate, with its compiling, s", seconds, False, 30


def serial_target(label, microseconds, rate):
    """The three run side by side, so the longest counts. `rate` is one thread's."""
    longest = max(microseconds.values())
    parts = ", ".join(f"{name} {value:.2f}" for name, value in microseconds.items())
    most = [f"{min(n * rate, 1e6 / longest):,.0f}" for n in (16, 64)]
    name = f"serial µs an event, {label} ({parts}; 16 cores: {most[0]} a second; 64: {most[1]})"
    return name, longest, False, 1e6 / GRETA_RATE


def array_targets(args, folder):
    array, rows = runs.array_file(folder / "basis.h5", folder), 2 * args.events
    (one, *_), (many, first, low, high) = runs.measure_array(args.compton, array, folder, rows)
    yield f"{runs.CRYSTALS} crystals ({many:,.0f} a second) over one", many / one, True, 0.7
    yield (
        f"  their peak GiB (the first {rows // 10:,} events took {first:.0f} s)",
        high / 1024,
        False,
        5,
    )
    yield "  and for ten times the events", high / low, False, 1.15
    stream = runs.as_mode3(args.compton, folder, rows // 10, runs.CRYSTALS)
    yield "reading mode 3, MB/s", runs.reading_rate(stream), True, 500
    for mb, count in ((GATHER_MB, rows // 4), (LARGE_GATHER_MB, rows)):
        stream = runs.as_mode3(args.compton, folder, count, runs.CRYSTALS)
        job = {"basis": folder / "basis.h5", "format": "mode2", "gather_mb": mb}
        label = f"an array from mode 3 to mode 2, --gather-mb {mb}"
        yield serial_target(label, serial_microseconds(stream, folder, **job), many)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--signals", type=Path, help="reference signals for the basis")
    parser.add_argument("--compton", type=Path, help="events of a source, and their truth")
    parser.add_argument("--single", type=Path, help="events with one hit each, and their truth")
    parser.add_argument("--raw", type=Path, help="the like of --compton, through a real read-out")
    parser.add_argument("--learnt", type=Path, help="a basis learnt from --raw")
    parser.add_argument("--events", type=int, default=600_000, help="for the fastest methods")
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument(
        "--parts", nargs="*", choices=PARTS, default=PARTS, help="beside the main one"
    )
    args = parser.parse_args()
    print("NumPy's BLAS kernel:", brute.blas_kernel())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prepare(args, folder)
        cases = choose_cases(args, folder)
        others = take_turns(args, cases, folder)
        print_rates(cases, others)
        targets = [
            *speed_targets(cases, others["NumPy brute force"][0]),
            first_run_target(args, folder),
        ]
        events = repeated(args.compton, folder, args.events // 3)
        serial = serial_microseconds(events, folder, basis=folder / "basis.h5")
        targets.append(serial_target("HDF5", serial, cases["locate fit, Compton"].rate))
        targets += array_targets(args, folder) if "array" in args.parts else []
    rows = [
        [
            name,
            f"{x:.2f}",
            f"at {'least' if more else 'most'} {goal:.3g}",
            "yes" if (x >= goal if more else x <= goal) else "NO",
        ]
        for name, x, more, goal in targets
    ]
    print()
    print_table(["", "measured", "target", "met"], rows, (0, 2, 3))


if __name__ == "__main__":
    main()
