"""What becomes of piled-up events, and what they cost, against their targets."""

import json
import subprocess
import sys
import time

from commands import run

from psatool.core.options import Options
from psatool.decomposition import locator, pile_up
from psatool.pipeline.jobs import Job
from psatool.quality import state

_KERNELS = [(pile_up, "mark_suspects"), (pile_up, "separate"), (locator, "hits_by_event")]


def locked_microseconds(events, rows, basis, folder):
    """The time for each event that the search for second pulses spends outside its kernels. All of
    that counts as under the interpreter's lock, although NumPy releases it for large copies."""
    spent, is_inside, places = [], [], [(state, "with_second_pulses"), *_KERNELS]
    originals = {place: getattr(*place) for place in places}

    def timed(function, sign):
        def wrapper(*args):
            counts, began = sign > 0 or bool(is_inside), time.thread_time()
            is_inside.extend([True] * counts)
            result = function(*args)
            spent.append(counts * sign * (time.thread_time() - began))
            del is_inside[len(is_inside) - counts :]
            return result

        return wrapper

    for place, function in originals.items():
        setattr(*place, timed(function, -1 if place in _KERNELS else 1))
    try:
        job = Job("locate", Options(), basis=basis, threads=1)
        job.run(events, folder / "locked.h5", lambda *_: None)
    finally:
        for place, function in originals.items():
            setattr(*place, function)
    return 1e6 * sum(spent) / rows


def accuracy_targets(events, basis, folder):
    """Each is a name, what was measured, whether more is better, and the target."""
    hits = folder / "beam-hits.h5"
    run("locate", events, "--basis", basis, "-o", hits, "--quiet", "--overwrite")
    command = [sys.executable, "-m", "psatool", "evaluate", hits, "--truth", events, "--json"]
    figures = json.loads(subprocess.check_output(command))
    far, none = figures["pile_up"]["far"], figures["pile_up"]["none"]
    near = [row for row in figures["pile_up_by_gap"] if 30 <= row["gap_ns"][0] < 100]
    count = sum(row["events"] for row in near)
    wrong = sum(row["events"] * row["wrong_but_good"] for row in near) / max(count, 1)
    yield f"  {far['events']} pulses 100 ns or more apart: right, %", 100 * far["right"], True, 85
    yield "  wrong but good, %", 100 * far["wrong_but_good"], False, 2.5
    yield f"  {count} pulses 30-100 ns apart: wrong but good, %", 100 * wrong, False, 10
    yield "  clean events lost, %", 100 * (1 - none["right"] - none["wrong_but_good"]), False, 0.3
