"""Measure what other values of one of the fit's constants do to accuracy and speed.

    python benchmarks/tune.py trials._SPLIT_FROM 50 75
    python benchmarks/tune.py --pile-up significance._SUSPECT 3 6

Each value is compiled in a temporary copy of the package, so the source is not touched. The rate
is that of the fit's kernel alone, or with --pile-up of the kernel that separates pulses,
by processor time, and the best of three runs.
"""

import argparse
import ast
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent.parent / "psatool"
CRYSTAL = ["--crystal", "greta-a", "--quiet"]
SOURCES = {"compton": ["--source", "co60"], "single": ["--energy-kev", "100,300,1000"]}
BEAMS = {
    f"{name}-keV": ["--source", "co60", "--rate-khz", 200, "--noise-kev", name] for name in (3, 6)
}

# Runs in the folder of the copy, which Python then imports ahead of any installed psatool.
MEASURE = """
import json, sys, time
import h5py, numpy as np, psatool
from psatool.decomposition import pile_up
from psatool.evaluate.pile_up import outcomes
from psatool.kernels.fit import decompose

is_pile_up = sys.argv[3] == "True"
place = (pile_up, "separate") if is_pile_up else (decompose, "_fit")

def timed(first, *rest, kernel=getattr(*place)):
    began = time.thread_time()
    kernel(first, *rest)
    calls.append((len(first.data if is_pile_up else first.order), time.thread_time() - began))

setattr(*place, timed)

basis = psatool.load_basis(sys.argv[1])
with h5py.File(sys.argv[2]) as file:
    waveforms, attrs = file["waveforms"][()], dict(file.attrs)
    truth = {name: column[()] for name, column in file["truth"].items()}
    true_ns = file["truth_events/pile_up_ns"][()] if is_pile_up else None
recording = {key: attrs[key] for key in ("baseline_subtracted", "kev_per_count") if key in attrs}
rates = []
for _ in range(4):  # the first also compiles
    calls = []
    found = psatool.locate(waveforms, basis, attrs["sample_period_ns"], threads=1, **recording)
    rates.append(np.divide(*np.sum(calls, axis=0)))
if is_pile_up:
    result, gap = outcomes(*found, truth, true_ns), np.abs(true_ns)
    is_wrong = result.is_good & ~result.is_right
    print(json.dumps({
        "far right/%": 100 * result.is_right[gap >= 100].mean(),
        "far wrong/%": 100 * is_wrong[gap >= 100].mean(),
        "near wrong/%": 100 * is_wrong[(gap >= 30) & (gap < 100)].mean(),
        "clean lost/%": 100 * np.mean(~result.is_good[np.isnan(gap)]),
        "kevents/s": max(rates) / 1000,
    }))
    sys.exit()
scores = psatool.score(*found, truth)["all"]
true_counts = np.bincount(truth["event"], minlength=len(waveforms))
print(json.dumps({
    "error/mm": scores["transport_mm"],
    "right count": np.mean(found.events["n_hits"] == true_counts),
    "recall": scores["recall"],
    "precision": scores["precision"],
    "1σ coverage": scores["coverage"]["position"],
    "kevents/s": max(rates) / 1000,
}))
"""


def python(folder, *arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "constant", help="MODULE.NAME, for a module of kernels/fit or kernels/pile_up"
    )
    parser.add_argument("--pile-up", action="store_true", help="score runs at a high rate")
    parser.add_argument("values", nargs="+", type=ast.literal_eval, help="the numbers to try")
    parser.add_argument("--events", nargs="+", type=Path, help="HDF5 files with /truth")
    parser.add_argument("--basis", type=Path, help="default: that of a simulated GRETA crystal")
    parser.add_argument("-n", type=int, default=10_000, help="events to simulate of each kind")
    args = parser.parse_args()
    if args.events and not args.basis:
        parser.error("--events needs the --basis of their crystal")
    module, _, name = args.constant.rpartition(".")
    paths = [PACKAGE / "kernels" / folder / f"{module}.py" for folder in ("fit", "pile_up")]
    path = next((path for path in paths if path.exists()), paths[0])
    source = path.read_text("utf-8") if path.exists() else ""
    number = re.search(rf"^{re.escape(name)} = ([-\d._e]+)(?= *(#|$))", source, re.M)
    if not number:
        parser.error(f"{path} has no line '{name} = <number>'")

    with tempfile.TemporaryDirectory(prefix="psatool-") as scratch:
        folder = Path(scratch)
        shutil.copytree(PACKAGE, folder / "psatool")
        basis = args.basis.resolve() if args.basis else folder / "basis.h5"
        if not args.basis:
            python(folder, "-m", "psatool", "build-basis", *CRYSTAL, "-o", basis)
        files = [file.resolve() for file in args.events or []]
        for kind, options in () if files else (BEAMS if args.pile_up else SOURCES).items():
            files.append(folder / f"{kind}.h5")
            simulate = ["simulate", *CRYSTAL, *options, "-n", args.n, "--kev-per-count", 0.5]
            python(folder, "-m", "psatool", *simulate, "-o", files[-1])

        for k, value in enumerate([number[1], *map(str, args.values)]):
            edited = source[: number.start(1)] + value + source[number.end(1) :]
            (folder / path.relative_to(PACKAGE.parent)).write_text(edited, "utf-8")
            for file in files:
                figures = json.loads(python(folder, "-c", MEASURE, basis, file, args.pile_up))
                if k == 0 and file == files[0]:
                    print(f"{'value':16}{'events':12}", *(f"{key:>12}" for key in figures))
                label = value if k else f"{value} (now)"
                cells = (f"{figure:12.3f}" for figure in figures.values())
                print(f"{label:16}{file.stem:12}", *cells, flush=True)


if __name__ == "__main__":
    main()
