"""Add tiny files of the current formats to tests/stored. Older versions' files stay.

Run it once, after raising a schema's version. They are gzipped copies of what the commands wrote.
"""

import gzip
import tempfile
from pathlib import Path

import toy
from helpers import psatool

CHANNELS = [0, 1, 4, toy.CORE]  # a third pixel breaks the symmetry


def in_two_pixels(points):
    return points[toy.segment_of(points) < 2]


def make(folder):
    grid, hits = in_two_pixels(toy.grid(4.0)), in_two_pixels(toy.anywhere(1500))
    zero = {"baseline_subtracted": 1}
    toy.write(folder / "signals.h5", toy.pulses(grid)[:, CHANNELS], zero, position_mm=grid)
    toy.write(folder / "run.h5", toy.events(hits, 4.0)[:, CHANNELS], zero)
    few = hits[:4]
    toy.write(
        folder / "input.h5", toy.events(few, 4.0)[:, CHANNELS], zero, truth=toy.truth(few, 4.0)
    )
    commands = {
        "basis.h5": "build-basis signals.h5",
        "calibration.h5": "calibrate run.h5 --basis basis.h5",
        "located.h5": "locate input.h5 --basis basis.h5",
        "calibrated.h5": "locate input.h5 --basis basis.h5 --calibration calibration.h5",
        "chi2.h5": "locate input.h5 --basis basis.h5 --method chi2",
        "corrected.h5": "correct input.h5 --basis basis.h5",
        "mode2.dat": "locate input.h5 --basis basis.h5 --format mode2",
        "events.h5": "simulate --crystal greta-a -n 1 --kev-per-count 1",
    }
    for name, command in commands.items():
        psatool(*command.split(), "-o", name, cwd=folder)
    return [*commands, "input.h5", "mode2.dat.json"]


if __name__ == "__main__":
    stored = Path(__file__).parent / "stored"
    target = stored / f"v{len(list(stored.iterdir())) + 1}"
    target.mkdir()
    with tempfile.TemporaryDirectory(prefix="psatool-") as scratch:
        for name in make(Path(scratch)):
            packed = gzip.compress(Path(scratch, name).read_bytes(), mtime=0)
            (target / f"{name}.gz").write_bytes(packed)
