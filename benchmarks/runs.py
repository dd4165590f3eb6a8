"""Raw streams, from files and through pipes."""

import hashlib
import re
import sys
import time
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen

import h5py
import numpy as np
from commands import load_into_page_cache

from psatool.io.formats import open_source

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from laboratory import WIRING, mode3_records

FIRST_ID = 4
_TICKS_APART = 1000
_KEV_PER_COUNT_AND_GAIN = 3.8  # for GRETINA's core


def detmap_gain(source):
    """The gain in a detmap that gives the traces of `source` their true scale."""
    with h5py.File(source) as file:
        return file.attrs.get("kev_per_count", 1) / _KEV_PER_COUNT_AND_GAIN


def as_mode3(source, folder, rows, crystals=1):
    """A stream of `rows` events, made by repeating those of `source` in crystals at random."""
    target, rng = folder / f"{source.stem}-{rows}-in-{crystals}.dat", np.random.default_rng(0)
    if not target.exists():
        with h5py.File(source) as file, open(target, "wb") as out:
            waveforms = file["waveforms"][:rows]
            stored = np.zeros((len(waveforms), 4, 10), int)
            if "segment_energy" in file:
                kev = np.c_[file["segment_energy"][:rows, :36], file["core_energy"][:rows]]
                boards, inputs = np.transpose(WIRING)
                stored[:, boards - 3, inputs] = (
                    np.nan_to_num(kev).clip(0) * 128 / detmap_gain(source)
                )
            for start in range(0, rows, len(waveforms)):
                own = waveforms[: rows - start]
                ids = FIRST_ID + rng.integers(crystals, size=len(own))
                ticks = _TICKS_APART * (1 + start + np.arange(len(own)))
                out.write(mode3_records(own, ids, ticks, stored[: len(own)]))
    return target


def through_pipes(stream, options, copies=1, slow=False):
    """The seconds, the peak MiB and the output's digest of `cat stream | psatool locate - -o -`.

    The stream is sent `copies` times. A `slow` reader takes at most 8 MB a second.
    """
    began, digest, peak_kib = time.perf_counter(), hashlib.sha256(), 0
    command = [sys.executable, "-m", "psatool", "locate", "-", *map(str, options), "-o", "-"]
    with (
        Popen(["cat", *[stream] * copies], stdout=PIPE) as cat,
        Popen(command, stdin=cat.stdout, stdout=PIPE, stderr=DEVNULL) as psatool,
    ):
        while data := psatool.stdout.read(1 << 20):
            digest.update(data)
            found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{psatool.pid}/status").read_text())
            peak_kib = int(found[1]) if found else peak_kib
            time.sleep(slow / 8)
    return time.perf_counter() - began, peak_kib / 1024, digest.digest()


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
