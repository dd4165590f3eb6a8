"""psatool's speed, memory and accuracy, beside the searches that it replaces.

The cases take turns, round after round, and each one's best round counts, so that a noisy machine
disturbs the ratios as little as may be. Two separate commands at once show the most that the
machine allows two threads. Without files it uses a simulated greta-a.
"""

import argparse
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # the brute force gets its best kernel
    os.environ.pop(name, None)

import brute
import h5py
import numpy as np
from commands import accuracy, load_into_page_cache, repeated, run, time_reading

import psatool
from psatool.cli.display import print_table


@dataclass
class Case:
    """One command. `arguments` are all but the input and the output."""

    command: str
    arguments: list
    source: Path
    rows: int
    gzip: bool = False
    has_target: bool = True  # the others are measured in the first two rounds only
    copies: int = 1  # of the command, run at once
    seconds: list = field(default_factory=list)
    start_up: float = np.inf
    peak_mib: float = 0.0
    accuracy: str = ""

    def measure(self, folder):
        outputs = [folder / f"out{copy}.h5" for copy in range(self.copies)]

        def on(events):
            def one(out):
                return run(self.command, events, *self.arguments, "-o", out, "--quiet")

            for out in outputs:
                out.unlink(missing_ok=True)
            with ThreadPoolExecutor(self.copies) as pool:
                return np.mean(list(pool.map(one, outputs)), axis=0)

        if not self.accuracy:
            on(self.source)
            self.accuracy = accuracy(outputs[0], self.source)
        self.start_up = min(self.start_up, on(repeated(self.source, folder, 1))[0])
        events = repeated(self.source, folder, self.rows, self.gzip)
        load_into_page_cache(events)
        seconds, peak = on(events)
        self.seconds.append(seconds)
        self.peak_mib = max(self.peak_mib, peak)

    @property
    def rates(self):
        """In each round."""
        return self.copies * self.rows / np.maximum(np.array(self.seconds) - self.start_up, 1e-3)

    @property
    def rate(self):
        return self.rates.max()


def prepare(args, folder):
    """Fill in the files that were not given, and build the bases."""
    crystal = ["--crystal", "greta-a", "--quiet"]
    for name, source in (("single", ["100,300,1000"]), ("multi", ["1332", "--hits", "1-4"])):
        if getattr(args, name) is None:
            setattr(args, name, folder / f"{name}.h5")
            stored = ["--kev-per-count", 0.5, "-o", getattr(args, name)]
            run("simulate", *crystal, "-n", 3000, "--energy-kev", *source, *stored)
    origins = {"basis": [args.signals, "--quiet"] if args.signals else crystal}
    if not args.no_dense:
        origins |= {"2 mm": crystal, "1 mm": [*crystal, "--grid-mm", 1]}
    for name, origin in origins.items():
        seconds, peak = run("build-basis", *origin, "-o", folder / f"{name}.h5")
        print(f"build-basis, {name}: {seconds:.0f} s, {peak:.0f} MiB", flush=True)


def choose_cases(args, folder):
    cases = {}

    def add(name, share, source=args.single, threads=1, basis="basis", **settings):
        """`name` starts with the command and the method. `share` of the events are used."""
        command, method = name.split(",")[0].split()
        arguments = ["--basis", folder / f"{basis}.h5", "--method", method, "--threads", threads]
        cases[name] = Case(command, arguments, source, max(int(args.events * share), 2), **settings)

    for method, share in (("fit", 1 / 3), ("taylor2", 1)):
        for name, part, gzip in ((method, share, False), (f"{method}, gzip", 1 / 3, True)):
            add(f"locate {name}", part, gzip=gzip)
            add(f"locate {name}, 2 threads", part, gzip=gzip, threads=2)
            add(f"locate {name}, 2 commands", part, gzip=gzip, copies=2)
    add("locate fit, several hits", 0.05, args.multi)
    add("locate taylor2, a tenth of the events", 0.1)
    for basis in () if args.no_dense else ("2 mm", "1 mm"):
        add(f"locate taylor2, simulated {basis} basis", 1, basis=basis)
    for method, share in (("taylor3", 1), ("residue", 1), ("chi2", 0.05), ("exhaustive", 0.05)):
        add(f"locate {method}", share, has_target=False)
    for method in ("fit", "taylor2", "taylor3", "scalar", "exhaustive"):
        add(f"correct {method}", 0.05 if method == "exhaustive" else 1 / 3, has_target=False)
    return cases


def report(cases, others, help_seconds):
    yardstick = others["NumPy brute force"][0]
    rows = [
        [name, f"{rate:,.0f}", f"{rate / yardstick:.2f}", "", "", error]
        for name, (rate, error) in others.items()
    ]
    for name, case in cases.items():
        speed = [f"{case.rate:,.0f}", f"{case.rate / yardstick:.2f}"]
        rows.append([name, *speed, f"{case.start_up:.2f}", f"{case.peak_mib:.0f}", case.accuracy])
    print_table(["", "events/s", "x brute force", "start-up, s", "peak MiB", "error"], rows, (0, 5))

    rate = {name.removeprefix("locate "): case.rate for name, case in cases.items()}
    peaks = [cases[f"locate taylor2{size}"].peak_mib for size in ("", ", a tenth of the events")]
    at_least = [
        ("taylor2 over the brute force", rate["taylor2"] / yardstick, 5),
        ("fit over the brute force", rate["fit"] / yardstick, 1),
        ("fit of several hits over the brute force", rate["fit, several hits"] / yardstick, 0.15),
        ("taylor2 over exhaustive", rate["taylor2"] / rate["exhaustive"], 10),
    ]
    for work in ("fit", "fit, gzip", "taylor2", "taylor2, gzip"):
        # Two cores are seldom both undisturbed, so neighbouring runs are compared, not the best.
        threads, commands = (
            np.median(cases[f"locate {work}, 2 {way}"].rates / cases[f"locate {work}"].rates)
            for way in ("threads", "commands")
        )
        at_least.append((f"two threads: {work} (two commands: {commands:.2f})", threads, 1.8))
    at_most = [
        ("start-up of fit, s", cases["locate fit"].start_up, 1.5),
        ("--help, s", help_seconds, 0.3),
        ("peak memory for ten times the events", peaks[0] / peaks[1], 1.15),
    ]
    if "taylor2, simulated 1 mm basis" in rate:
        slower = rate["taylor2, simulated 2 mm basis"] / rate["taylor2, simulated 1 mm basis"]
        at_most.append(("time of taylor2 for eight times the points", slower, 2))
    rows = [
        [name, f"{x:.2f}", f"at least {goal}", "yes" if x >= goal else "NO"]
        for name, x, goal in at_least
    ]
    rows += [
        [name, f"{x:.2f}", f"at most {goal}", "yes" if x <= goal else "NO"]
        for name, x, goal in at_most
    ]
    print()
    print_table(["", "measured", "target", "met"], rows, (0, 2, 3))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--signals", type=Path, help="reference signals for the basis")
    parser.add_argument("--single", type=Path, help="events with one hit each, and their truth")
    parser.add_argument("--multi", type=Path, help="events with several hits, and their truth")
    parser.add_argument("--events", type=int, default=600_000, help="for the fastest methods")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--no-dense", action="store_true", help="skip the 1 mm basis (5 GiB)")
    args = parser.parse_args()
    print("NumPy's BLAS kernel:", brute.blas_kernel())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prepare(args, folder)
        cases, basis = choose_cases(args, folder), psatool.load_basis(folder / "basis.h5")
        with h5py.File(args.single) as file:
            waveforms, truth = file["waveforms"][()], {k: v[()] for k, v in file["truth"].items()}
        true = np.column_stack([truth[f"{axis}_mm"] for axis in "xyz"])
        repeats = max(args.events // 6 // len(waveforms), 1)
        others, help_seconds = {}, np.inf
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
            help_seconds = min(help_seconds, run("--help")[0])
        report(cases, others, help_seconds)


if __name__ == "__main__":
    main()
