"""The commands that are timed, and the files that they need."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from commands import accuracy, load_into_page_cache, repeated, run
from runs import as_mode3

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}  # else the host's features stay
BEAM = "--source-mm 0,0,-185 --beta 0.35 --beam-direction 1,0,0"
CRYSTAL = ["--crystal", "greta-a", "--quiet"]


@dataclass
class Case:
    """One command. `arguments` are all but the input and the output."""

    command: str
    arguments: list
    source: Path
    rows: int
    storage: str = "plain"  # or "gzip", "mode 3", or "energies" to keep the digitiser's
    has_target: bool = True  # the others are measured in the first two rounds only
    copies: int = 1  # of the command, run at once
    env: dict = field(default_factory=dict)
    seconds: list = field(default_factory=list)
    start_up: float = np.inf
    peak_mib: float = 0.0
    accuracy: str = ""

    def file_of(self, rows, folder):
        if self.storage == "mode 3":
            return as_mode3(self.source, folder, rows)
        return repeated(
            self.source, folder, rows, self.storage == "gzip", self.storage == "energies"
        )

    def measure(self, folder):
        outputs = [folder / f"out{copy}.h5" for copy in range(self.copies)]

        def on(events):
            def one(out):
                arguments = self.command, events, *self.arguments, "-o", out, "--quiet"
                return run(*arguments, env=self.env)

            for out in outputs:
                out.unlink(missing_ok=True)
            with ThreadPoolExecutor(self.copies) as pool:
                return np.mean(list(pool.map(one, outputs)), axis=0)

        if not self.accuracy:
            on(self.source)
            self.accuracy = accuracy(outputs[0], self.source)
        for _ in range(2):  # the first may find the caches cold, which would flatter the rate
            self.start_up = min(self.start_up, on(self.file_of(1, folder))[0])
        events = self.file_of(self.rows, folder)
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
    """Fill in the files that were not given, and make the bases."""
    sources = {
        "compton": ["-n", 4000, "--source", "co60"],
        "single": ["-n", 3000, "--energy-kev", "100,300,1000"],
        "raw": ["-n", 6000, "--source", "co60", "--faults"],
    }
    if {"beam", "array"} & set(args.parts):
        sources["beam"] = ["-n", 8000, "--line-kev", 1500, "--rate-khz", 90, *BEAM.split()]
        sources["beam_source"] = sources["compton"]
    for name, source in sources.items():
        if getattr(args, name) is None:
            setattr(args, name, folder / f"{name}.h5")
            run("simulate", *CRYSTAL, *source, "--kev-per-count", 0.5, "-o", getattr(args, name))
    jobs = {"basis": ["build-basis", *([args.signals, "--quiet"] if args.signals else CRYSTAL)]}
    if "dense" in args.parts:
        jobs["2 mm"] = ["build-basis", *CRYSTAL]
        jobs["1 mm"] = ["build-basis", *CRYSTAL, "--grid-mm", 1]
    if "learnt" in args.parts and args.learnt is None:
        jobs["learnt"], args.learnt = ["learn", args.raw, *CRYSTAL], folder / "learnt.h5"
    for name, job in jobs.items():
        seconds, peak = run(*job, "-o", folder / f"{name}.h5")
        print(f"{job[0]}, {name}: {seconds:.0f} s, {peak:.0f} MiB", flush=True)


def choose_cases(args, folder):
    cases = {}

    def add(name, share, source=args.single, threads=1, basis=folder / "basis.h5", **settings):
        """`name` starts with the command and the method. `share` of the events are used."""
        command, method = name.split(",")[0].split()
        arguments = ["--basis", basis, "--method", method, "--threads", threads]
        arguments += ["--search", "full"] * ("full" in name)
        cases[name] = Case(command, arguments, source, max(int(args.events * share), 2), **settings)

    main = {
        "locate fit, Compton": (1 / 2, args.compton),
        "locate fit": (1 / 2, args.single),
        "locate taylor2": (1, args.single),
    }
    for name, (share, source) in main.items():
        add(name, share, source)
        add(f"{name}, 2 threads", share, source, threads=2)
        add(f"{name}, 2 commands", share, source, copies=2)
        if "avx2" in args.parts:
            add(f"{name}, AVX2", share / 2, source, env=AVX2, has_target=False)
    add("locate chi2", 1 / 2)
    if "avx2" in args.parts:
        add("locate chi2, AVX2", 1 / 4, env=AVX2, has_target=False)
    add("locate taylor2, a tenth of the events", 0.1)
    add("locate fit, Compton, 2 threads, a tenth of the events", 0.05, args.compton, threads=2)
    if "learnt" in args.parts:
        add("locate fit, learnt, HDF5", 1 / 8, args.raw, basis=args.learnt)
        add("locate fit, learnt, mode 3", 1 / 8, args.raw, basis=args.learnt, storage="mode 3")
    if "beam" in args.parts:
        settings = {"basis": args.beam_basis or folder / "basis.h5", "storage": "energies"}
        add("locate fit, source", 1 / 4, args.beam_source, **settings)
        add("locate fit, beam", 1 / 8, args.beam, **settings)
        cases["locate fit, beam"].arguments += args.beam_options.split()
    for basis in ("2 mm", "1 mm") if "dense" in args.parts else ():
        add(f"locate taylor2, simulated {basis} basis", 1, basis=folder / f"{basis}.h5")
    if "methods" in args.parts:
        add("locate fit, Compton, full search", 1 / 16, args.compton, has_target=False)
        add("locate taylor2, gzip", 1 / 3, storage="gzip", has_target=False)
        for method, share in (("taylor3", 1), ("residue", 1), ("exhaustive", 0.05)):
            add(f"locate {method}", share, has_target=False)
        for method in ("fit", "taylor2"):
            add(f"correct {method}", 1 / 3, has_target=False)
    return cases
