"""Raw streams, and a whole array."""

import hashlib
import re
import sys
import time
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen

import h5py
import numpy as np
from commands import load_into_page_cache, run

from psatool.io.formats import open_source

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


def array_file(basis, folder, distinct=True):
    """Give every crystal a basis file. To save the disk, they link to the arrays of `basis`.

    If they are `distinct`, each has another id, so psatool loads and prepares every one.
    """
    lines, name = [], "distinct" if distinct else "copies"
    with h5py.File(basis) as original:
        for crystal in range(FIRST_ID, FIRST_ID + CRYSTALS):
            with h5py.File(folder / f"{name}-{crystal}.h5", "w") as file:
                file.update({group: h5py.ExternalLink(basis, group) for group in original})
                file.attrs.update({**original.attrs, "id": f"{crystal * distinct:016x}"})
            lines.append(f'[crystal.{crystal}]\nbasis = "{name}-{crystal}.h5"\n')
    (folder / f"{name}.toml").write_text("".join(lines))
    return folder / f"{name}.toml"


def locate_array(source, array, folder, rows, crystals=CRYSTALS):
    """The seconds and the peak MiB of `rows` events, from mode 3 to mode 2 on one thread."""
    stream, output = as_mode3(source, folder, rows, crystals), folder / "run.dat"
    load_into_page_cache(stream)
    output.unlink(missing_ok=True)
    options = "--array", array, "--threads", 1, "--format", "mode2", "--quiet"
    return run("locate", stream, *options, "-o", output)
