"""`locate --method taylor2` against the uncorrected brute force, in one run."""

import argparse
import tempfile
from pathlib import Path

import brute
import h5py
from commands import repeated, run

import psatool


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--signals", type=Path, required=True)
    parser.add_argument("--single", type=Path, required=True)
    parser.add_argument("--events", type=int, default=600_000)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        basis = folder / "basis.h5"
        print(
            "build-basis: {:.1f} s, {:.0f} MiB".format(
                *run("build-basis", args.signals, "-qo", basis)
            )
        )
        with h5py.File(args.single) as file:
            waveforms, segments = file["waveforms"][()], file["truth/segment"][()]
        yardstick, _ = brute.time_search(
            brute.search_with_numpy, psatool.load_basis(basis), waveforms, segments, 20
        )
        options = [
            "--basis",
            basis,
            "--method",
            "taylor2",
            "--threads",
            1,
            "--overwrite",
            "-qo",
            folder / "out.h5",
        ]
        one = repeated(args.single, folder / "one.h5", 1)
        start_up = min(run("locate", one, *options)[0] for _ in range(3))
        many = repeated(args.single, folder / "many.h5", args.events)
        seconds, peak = min(run("locate", many, *options) for _ in range(3))
        rate = args.events / (seconds - start_up)
        print(f"brute force {yardstick:,.0f}/s; taylor2 {rate:,.0f}/s ({rate / yardstick:.1f}x)")
        print(f"start-up {start_up:.2f} s; peak {peak:.0f} MiB")


if __name__ == "__main__":
    main()
