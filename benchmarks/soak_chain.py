"""Put real psatool processes through a laboratory's mishaps, at random: `make soak`.

Files grow, are continued in parts, are replaced and truncated; parts come in any order; pipes are
slow or non-blocking; signals come at any moment. The rule is that every event of the input comes
out exactly once, or is accounted for. Last, memory must not grow with other detectors' records or
with the number of parts.
"""

import argparse
import gzip
import os
import shutil
import signal
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
from soak import soak_basis

import psatool
from psatool.io.files.existing import inspect_output

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import laboratory  # writers of the raw formats, which share nothing with psatool's readers

_FIRST_TICK, _TICKS_APART = 10**11, 5000
_MOST_GROWTH = 1.15  # of the peak memory, from a fifth of the load to all of it


class RuleBrokenError(Exception):
    pass


def require(holds: object, rule: str) -> None:
    if not holds:
        raise RuleBrokenError(rule)


class Trial:
    """One random run, in the folder `folder`. Each event has a timestamp of its own."""

    def __init__(self, seed: int, folder: Path, traces: np.ndarray, basis: Path) -> None:
        self.rng, self.folder, self.basis = np.random.default_rng(seed), folder, basis
        count = int(self.rng.integers(50, 6000))
        self.ticks = _FIRST_TICK + _TICKS_APART * np.arange(count)
        self.traces = traces[self.rng.integers(len(traces), size=count)]
        self.is_greta = self.rng.random() < 0.3
        crystals = 29 + np.arange(count) % (width := self.rng.integers(1, 4))
        if self.is_greta:
            rows = zip(self.traces, crystals, self.ticks, np.arange(count) // width, strict=True)
            records = [laboratory.greta_message(*row, 662) for row in rows]
        else:
            packed = laboratory.mode3_records(self.traces, crystals, self.ticks)
            other = laboratory.record(5, bytes(40))
            records = [other * (k % 7 == 0) + row.tobytes() for k, row in enumerate(packed)]
        self.data, self.ends = b"".join(records), np.cumsum(list(map(len, records)))
        self.output = folder / str(self.rng.choice(["o.h5", "o.mode2", "o.root"]))

    def pieces(self, data: bytes, most: int) -> list[bytes]:
        """Cut `data` anywhere."""
        cuts = np.unique(self.rng.integers(1, len(data), self.rng.integers(2, most)))
        return [data[start:stop] for start, stop in pairwise([0, *cuts, len(data)])]

    def pause(self, mean_seconds: float) -> None:
        time.sleep(self.rng.exponential(mean_seconds))

    def start(self, *words: object, **options: object) -> subprocess.Popen:
        threads = self.rng.integers(1, 3)
        words = (*words, "--basis", self.basis, "--threads", threads, "-o", self.output)
        command = [sys.executable, "-m", "psatool", "locate", *map(str, words)]
        options = {"stderr": subprocess.DEVNULL, "start_new_session": True} | options
        return subprocess.Popen(command, cwd=self.folder, **options)

    def wait_for_output(self, process: subprocess.Popen) -> None:
        while process.poll() is None and not list(self.folder.glob(".o.*")):
            time.sleep(0.01)

    def written(self) -> np.ndarray:
        """The timestamps in the output."""
        if self.output.suffix != ".root":
            return psatool.read_results(self.output).events["timestamp"]
        import uproot

        with uproot.open({self.output: "TreeMaster"}) as tree:
            return np.concatenate(tree["coreTS"].array(library="np")).astype(np.int64)

    def check(self, status: int, wanted: int = 0, finding: str = "") -> None:
        """Require a whole output with exactly the events in the bytes that it says were read, and
        either all of the run or the `finding` that says why not."""
        require(status == wanted, f"the exit status is {wanted}, and not {status}")
        made = inspect_output(self.output)
        require(made.whole and not list(self.folder.glob(".o.*")), "the output is finished")
        read = made.accounts.get("bytes", {}).get("read", len(self.data))
        ticks = self.ticks[self.ends <= read]
        require(np.array_equal(self.written(), ticks), "each event that was read comes out once")
        counts, is_cut = made.accounts["events"], read not in self.ends
        require(counts["located"] + counts["flagged"] == len(ticks), "the events are counted")
        require(counts["read"] - len(ticks) <= is_cut, "only an event that is cut off is skipped")
        kinds = [each["kind"] for each in made.findings]
        require(read == len(self.data) or finding in (*kinds, "any"), "the whole run is read")


def parts_in_any_order(trial: Trial) -> None:
    kind = trial.rng.choice(["plain", "gzip", "hdf5"])
    names = []
    if kind == "hdf5":
        for k, rows in enumerate(np.array_split(np.arange(len(trial.ticks)), 13)):
            names.append(f"run_{k}.h5")
            with h5py.File(trial.folder / names[-1], "w") as file:
                file.update(waveforms=trial.traces[rows], timestamp=trial.ticks[rows])
                file.attrs["sample_period_ns"] = 10
    else:
        data = gzip.compress(trial.data, 1) if kind == "gzip" else trial.data
        for k, piece in enumerate(trial.pieces(data, 40)):
            names.append(f"run.dat.{k}" if k else "run.dat")
            (trial.folder / names[-1]).write_bytes(piece)
    trial.check(trial.start(*trial.rng.permutation(names)).wait())


def write_live(trial: Trial, stop: threading.Event | None = None) -> None:
    """Write the run piece by piece: in place, as rsync or cp would, and in numbered parts."""
    part, held = 0, b""
    for piece in trial.pieces(trial.data, 14):
        if stop and stop.is_set():
            return
        if held and trial.rng.random() < 0.3:
            part, held = part + 1, b""
        path, held = trial.folder / (f"run.dat.{part}" if part else "run.dat"), held + piece
        if trial.rng.random() < 0.3:
            (trial.folder / f"run.dat.{part + 1}").touch()  # the next part exists early
        way = trial.rng.choice(["append", "append", "rsync", "cp"])
        if way == "append":
            with open(path, "ab") as file:
                file.write(piece)
        elif way == "rsync":
            (trial.folder / ".new").write_bytes(held)
            os.replace(trial.folder / ".new", path)
        else:
            path.write_bytes(held)
        time.sleep(min(trial.rng.exponential(0.3), 1))


def growing_files(trial: Trial) -> None:
    (trial.folder / "run.dat").touch()
    process = trial.start("run.dat", "--follow", "--idle-seconds", 2.5)
    write_live(trial)
    trial.check(process.wait())


def signals_while_following(trial: Trial) -> None:
    (trial.folder / "run.dat").write_bytes(b"")
    process, stop = trial.start("run.dat", "--follow"), threading.Event()
    number, delay = trial.rng.choice([signal.SIGINT, signal.SIGTERM]), trial.rng.exponential(1)
    (writer := threading.Thread(target=write_live, args=[trial, stop])).start()
    trial.wait_for_output(process)
    time.sleep(delay)
    stop.set()
    writer.join()
    process.send_signal(number)
    os.killpg(process.pid, number)  # as timeout does
    trial.check(process.wait(), -number if number == signal.SIGINT else 128 + number, "any")
    stored = sum(path.stat().st_size for path in trial.folder.glob("run.dat*"))
    read = inspect_output(trial.output).accounts["bytes"]["read"]
    require(read == stored, "all that was written before the signal is read")


def a_followed_file_is_lost(trial: Trial) -> None:
    path, half = trial.folder / "run.dat", trial.ends[len(trial.ends) // 2]
    path.write_bytes(trial.data[:half])
    process = trial.start("run.dat", "--follow", "--idle-seconds", 4)
    trial.wait_for_output(process)
    way = trial.rng.choice(["truncate", "rewrite", "rotate"])
    if way == "rotate":
        path.rename(trial.folder / "run.dat.1")
    path.write_bytes(b"" if way == "truncate" else trial.data[half:])
    trial.check(process.wait(), 1, "input-changed")


def a_mishap_without_follow(trial: Trial) -> None:
    """A signal, or a run that is copied over the input, leaves the old output or a right one."""
    (path := trial.folder / "run.dat").write_bytes(trial.data)
    trial.output.write_text("old")
    process = trial.start("run.dat", "--overwrite")
    trial.wait_for_output(process)
    trial.pause(0.3)
    if (number := int(trial.rng.choice([0, 0, signal.SIGINT, signal.SIGTERM]))) and (
        process.poll() is None
    ):
        os.killpg(process.pid, number)
    elif not number:
        path.write_bytes(trial.data[trial.ends[9] :] + trial.data[: trial.ends[9]])
    status = process.wait()
    require(status in (0, 1, -signal.SIGINT, 143), f"the exit status is not {status}")
    require(not list(trial.folder.glob(".o.*")), "no temporary file is left")
    if status == 0 or trial.output.read_bytes() != b"old":
        trial.check(0)


def slow_pipes(trial: Trial) -> None:
    (given, feed), (drain, taken) = os.pipe(), os.pipe()
    for descriptor in (given, taken):
        os.set_blocking(descriptor, trial.rng.random() < 0.3)
    trial.output, pieces = Path("-"), trial.pieces(trial.data, 12)
    pauses, words = trial.rng.exponential(0.3, (2, len(pieces))), ["--format", "mode2"]
    process = trial.start("-", *words, "--pass-through", stdin=given, stdout=taken)
    os.close(given)
    os.close(taken)

    def write() -> None:
        with open(feed, "wb") as file:
            for piece, seconds in zip(pieces, pauses[0], strict=True):
                file.write(piece)
                file.flush()
                time.sleep(seconds)

    threading.Thread(target=write, daemon=True).start()
    data, at, times = b"", 0, {1: [], 5: []}
    with open(drain, "rb") as file:
        for seconds in pauses[1]:
            data += file.read(9999)
            time.sleep(seconds)
        data += file.read()
    while at < len(data):
        kind, length, tick = struct.unpack_from("<iiq", data, at)
        times[kind].append(tick)
        at += 16 + length
    require(process.wait() == 0, "the exit status is 0")
    require(sorted(times[1]) == trial.ticks.tolist(), "each event comes out once")
    require(len(times[5]) == len(trial.ticks[::7]) * (not trial.is_greta), "so does each record")


MISHAPS = [
    *(parts_in_any_order, growing_files, signals_while_following),
    *(a_followed_file_is_lost, a_mishap_without_follow, slow_pipes),
]


def with_other_records(trial: Trial, share: float) -> list[object]:
    """Write a run with up to 1 GB of other records, before its first trace and in its middle."""
    records = laboratory.mode3_records(
        np.resize(trial.traces, (5000, 37, 80)), 29, _FIRST_TICK + _TICKS_APART * np.arange(5000)
    )
    sizes = (200, 3000, 1 << 20)
    others = b"".join(laboratory.record(5, bytes(size)) * ((1 << 20) // size) for size in sizes)
    with open(trial.folder / "run.dat", "wb") as file:
        for half in np.split(records, 2):
            file.writelines([others] * round(share * 5e8 / len(others)) + [half.tobytes()])
    trial.output = trial.folder / "o.mode2"
    return ["run.dat", "--pass-through"]


def in_parts(trial: Trial, share: float, suffix: str) -> list[object]:
    """Write 10,000 events in up to 5,000 parts."""
    traces, names = np.resize(trial.traces, (10_000, 37, 80)), []
    for k, rows in enumerate(np.split(np.arange(len(traces)), round(5000 * share))):
        names.append(f"run_{k}{suffix}")
        path, ticks = trial.folder / names[-1], _FIRST_TICK + _TICKS_APART * rows
        if suffix == ".dat":
            path.write_bytes(laboratory.mode3_records(traces[rows], 29, ticks).tobytes())
            continue
        with h5py.File(path, "w") as file:
            file.update(waveforms=traces[rows], timestamp=ticks)
            file.attrs["sample_period_ns"] = 10
    trial.output = trial.folder / "o.h5"
    return sorted(names)


LOADS: dict[str, Callable[[Trial, float], list[object]]] = {
    "1 GB of other records": with_other_records,
    "5,000 raw parts": lambda trial, share: in_parts(trial, share, ".dat"),
    "5,000 HDF5 parts": lambda trial, share: in_parts(trial, share, ".h5"),
}


def peak_megabytes(trial: Trial, words: list[object]) -> float:
    """Locate a run, and return the most memory that the process has had, as Linux reports it."""
    process, peak_kb = trial.start(*words), 0
    while process.poll() is None:
        lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
        peak_kb = max([peak_kb, *(int(line.split()[1]) for line in lines if "VmHWM" in line)])
        time.sleep(0.02)
    require(process.returncode == 0, "the exit status is 0")
    require(len(np.unique(ticks := trial.written())) == len(ticks) >= 5000, "all events come out")
    return peak_kb / 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--no-memory", action="store_true", help="skip the test of memory")
    parser.add_argument("--basis", type=Path, default=Path("build/soak-basis.h5"), help="a cache")
    given, broken = parser.parse_args(), 0
    basis = soak_basis(given.basis).resolve()
    waveforms = psatool.simulate("greta-a", 500, energy_kev=662, shift_ns=100, samples=80)[0]
    traces = (2 * waveforms).round().astype("i2")
    with tempfile.TemporaryDirectory() as temporary:

        def new_trial(seed: int) -> Trial:
            shutil.rmtree(folder := Path(temporary, "run"), ignore_errors=True)
            folder.mkdir()
            return Trial(seed, folder, traces, basis)

        for seed in range(given.first, given.first + given.runs):
            mishap = MISHAPS[seed % len(MISHAPS)]
            try:
                mishap(new_trial(seed))
            except RuleBrokenError as error:
                broken += 1
                print(f"Seed {seed}, {mishap.__name__}, breaks the rule: {error}", flush=True)
        print(f"{given.runs} runs with mishaps, of which {broken} break a rule")
        for title, write in {} if given.no_memory else LOADS.items():
            peaks = [peak_megabytes(trial := new_trial(0), write(trial, s)) for s in (0.2, 1)]
            broken += peaks[1] > _MOST_GROWTH * peaks[0]
            print(f"{title}: {peaks[1]:.0f} MB; with a fifth of that, {peaks[0]:.0f} MB")
    sys.exit(bool(broken))


if __name__ == "__main__":
    main()
