"""Raw streams, and a whole array."""

import os
import sys
import time
from pathlib import Path

import h5py
import numpy as np
from commands import load_into_page_cache, run

from psatool.io.sources import open_source

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from laboratory import mode3_records

CRYSTALS = 120
FIRST_ID = 4
_TICKS_APART = 1000


def as_mode3(source, folder, rows, crystals=1):
    """A stream of `rows` events, made by repeating those of `source` in crystals at random."""
    target, rng = folder / f"{source.stem}-{rows}-in-{crystals}.dat", np.random.default_rng(0)
    if not target.exists():
        with h5py.File(source) as file, open(target, "wb") as out:
            waveforms = file["waveforms"][:rows]
            for start in range(0, rows, len(waveforms)):
                own = waveforms[: rows - start]
                ids = FIRST_ID + rng.integers(crystals, size=len(own))
                out.write(mode3_records(own, ids, _TICKS_APART * (1 + start + np.arange(len(own)))))
    return target


def reading_rate(stream):
    """MB/s of finding the events and unpacking their samples, on one thread."""
    load_into_page_cache(stream)
    seconds = []
    for _ in range(3):
        with open_source(stream) as source:
            began = time.perf_counter()
            for pending in source.blocks(source.block_rows()):
                pending()
            seconds.append(time.perf_counter() - began)
    return stream.stat().st_size / min(seconds) / 1e6


def array_file(basis, folder):
    """Every crystal has a basis of its own in memory, though on disk they are links to one."""
    lines = []
    for crystal in range(FIRST_ID, FIRST_ID + CRYSTALS):
        os.link(basis, folder / f"crystal-{crystal}.h5")
        lines.append(f'[crystal.{crystal}]\nbasis = "crystal-{crystal}.h5"\n')
    (folder / "array.toml").write_text("".join(lines))
    return folder / "array.toml"


def measure_array(source, array, folder, rows):
    """For one crystal and for all: events/s beyond the first tenth, which sets each crystal up;
    the seconds of that tenth; and the peak MiB for the tenth and for the whole."""
    result = []
    for crystals in (1, CRYSTALS):
        both = []
        for count in (rows // 10, rows) if crystals > 1 else (rows // 100, rows // 10):
            stream = as_mode3(source, folder, count, crystals)
            load_into_page_cache(stream)
            output = ["-o", folder / "run.dat", "--format", "mode2", "--overwrite", "--quiet"]
            both.append((count, *run("locate", stream, "--array", array, "--threads", 1, *output)))
        (few, first, low), (many, whole, high) = both
        result.append(((many - few) / (whole - first), first, low, high))
    return result
