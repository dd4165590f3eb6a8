"""psatool's speed, memory and accuracy, beside the searches that it replaces.

The cases take turns, round after round, and each one's best round counts, so that a noisy machine
disturbs the ratios as little as may be. Two separate commands at once show the most that the
machine allows two threads. Without files it uses a simulated greta-a.
"""

import argparse
import hashlib
import os
import tempfile
from pathlib import Path

for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # the brute force gets its best kernel
    os.environ.pop(name, None)

import brute
import h5py
import numpy as np
import pile_up
import runs
import single_pulses
import strips
import whole_array
from cases import BEAM, choose_cases, prepare
from commands import load_into_page_cache, repeated, run, time_reading

import psatool
from psatool.cli.display import print_table

PARTS = ["avx2", "learnt", "dense", "methods", "array", "pipe", "library", "pulses", "beam"]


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

    for name, goal in (("fit, Compton", 0.6), ("fit", 1.8), ("taylor2", 5)):
        yield f"{name} over the brute force", named[name].rate / yardstick, True, goal
        threads, commands = (over(f"{name}, 2 {way}", name) for way in ("threads", "commands"))
        yield (
            f"  two threads (two commands: {commands:.2f})",
            threads,
            True,
            min(1.8, 0.95 * commands),
        )
    yield "chi2 over the brute force", named["chi2"].rate / yardstick, True, 1
    if (name := "fit, learnt, mode 3") in named:
        yield "mode 3 and a learnt basis, over clean HDF5", over(name, "fit, Compton"), True, 0.7
    if (name := "fit, beam") in named:
        yield "pile-up and Doppler correction, over a source", over(name, "fit, source"), True, 0.5
        yield "  over the brute force", named[name].rate / yardstick, True, 0.2
    if "exhaustive" in named:
        yield "taylor2 over exhaustive", named["taylor2"].rate / named["exhaustive"].rate, True, 10
    if (name := "taylor2, simulated 1 mm basis") in named:
        yield (
            "time of taylor2 for eight times the points",
            over(name.replace("1", "2"), name),
            False,
            2,
        )
    for name in ("taylor2", "fit, Compton, 2 threads"):
        peaks = named[name].peak_mib / named[f"{name}, a tenth of the events"].peak_mib
        yield f"{name}: peak memory for ten times the events", peaks, False, 1.15
    yield "start-up of fit, s", named["fit"].start_up, False, 1.5
    yield "--help, s", min(run("--help")[0] for _ in range(5)), False, 0.3


def first_run_target(args, folder):
    output = ["--basis", folder / "basis.h5", "-o", folder / "first.h5", "--quiet"]
    seconds = run("locate", args.compton, *output, env={"NUMBA_CACHE_DIR": str(folder / "cache")})[
        0
    ]
    return "first locate, with its compiling, s", seconds, False, 30


def beam_targets(args, folder):
    basis, rows = args.beam_basis or folder / "basis.h5", args.events // 8
    events = repeated(args.beam, folder, rows, energies=True)
    locked = pile_up.locked_microseconds(events, rows, basis, folder)
    yield "pile-up: µs an event under the interpreter's lock", locked, False, 0.5
    yield from pile_up.accuracy_targets(args.beam, basis, folder)


def pipe_targets(args, folder):
    many = runs.as_mode3(args.compton, folder, args.events // 3)
    yield "reading mode 3, MB/s", runs.reading_rate(many), True, 500
    options = ["--basis", folder / "basis.h5", "--format", "mode2", "--threads", 1, "--quiet"]
    load_into_page_cache(many)
    ratios, output = [], folder / "file.dat"
    for _ in range(args.rounds):
        from_file = run("locate", many, *options, "-o", output, "--overwrite")[0]
        from_pipe, _, digest = runs.through_pipes(many, options)
        ratios.append(from_file / from_pipe)
    yield "a pipe's rate over a file's", np.median(ratios), True, 0.9
    yield "  with the same output", digest == hashlib.sha256(output.read_bytes()).digest(), True, 1
    # A shorter run would not fill the window in which the output is sorted.
    low, high = (runs.through_pipes(many, options, n, slow=True)[1] for n in (1, 10))
    yield "  peak memory for ten times the events, read slowly", high / low, False, 1.15


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--signals", type=Path, help="reference signals for the basis")
    parser.add_argument("--compton", type=Path, help="events of a source, and their truth")
    parser.add_argument("--single", type=Path, help="events with one hit each, and their truth")
    parser.add_argument("--raw", type=Path, help="the like of --compton, through a real read-out")
    parser.add_argument("--learnt", type=Path, help="a basis learnt from --raw")
    parser.add_argument("--beam", type=Path, help="events of a moving source at a high rate")
    parser.add_argument("--beam-source", type=Path, help="a quiet run of the same crystal")
    parser.add_argument("--beam-basis", type=Path, help="a basis for those, if not the main one")
    parser.add_argument("--beam-options", default=BEAM, help="their geometry, as locate's options")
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
        yardstick = others["NumPy brute force"][0]
        targets = [
            *speed_targets(cases, yardstick),
            first_run_target(args, folder),
        ]
        targets += beam_targets(args, folder) if "beam" in args.parts else []
        targets += whole_array.targets(args, folder, yardstick) if "array" in args.parts else []
        targets += pipe_targets(args, folder) if "pipe" in args.parts else []
        targets += strips.targets(folder, args.rounds) if "library" in args.parts else []
        targets += single_pulses.targets(args.rounds) if "pulses" in args.parts else []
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
