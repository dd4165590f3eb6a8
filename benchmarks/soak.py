"""Locate many random ordinary runs, and check what must hold for all of them: `make soak`.

Only events of 300 keV or more without a second pulse are counted. One is wrong if its energy is off
by 5 keV + 1%, or its hits' centre by 5 mm; where the basis does not match, also by 3 σ.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Iterable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from soak_runs import Run, draw

import psatool
from psatool.core.arrays import positions
from psatool.core.findings import Finding, collected
from psatool.core.located import Located
from psatool.core.threads import no_progress
from psatool.simulation.description import load_crystal
from psatool.simulation.simulator import Simulator

MOST_WRONG = MOST_LOST = 0.005  # of the counted events of all the runs
_LEAST_KEV, _WRONG_KEV, _WRONG_SHARE, _WRONG_MM, _WRONG_SIGMAS = 300.0, 5.0, 0.01, 5.0, 3.0
_NOT_CORRECTIONS = {"basis-mismatch", "lost-run", "clipped", "energy-scale", "run-change", "tails"}


class Score(NamedTuple):
    """The outcome of one run."""

    seed: int
    counted: int
    wrong: int  # but good
    healthy: int
    lost: int  # of the healthy
    broken: list[str]  # the rules that it breaks
    description: str


def locate(run: Run, basis: psatool.Basis) -> tuple[Located, list[Finding]]:
    """Write the run as a user's file, and locate it with the default options."""
    calibration = None
    if run.calibration:
        period_ns, response = run.attributes["sample_period_ns"], run.calibration.response
        calibration = psatool.Calibration(
            run.calibration, response, period_ns, basis.layout.transients, np.zeros(0), 1, 1
        )
    with tempfile.TemporaryDirectory() as folder, collected() as findings:
        with h5py.File(path := Path(folder, "run.h5"), "w") as file:
            file.update({"waveforms": run.waveforms, **run.columns})
            file.attrs.update(run.attributes)
        located = psatool.locate_run(path, basis, calibration=calibration, threads=1)
    return located, findings


def are_wrong(run: Run, located: Located) -> np.ndarray:
    """Tell which events are good, and yet have a wrong energy or position."""
    events, hits = located
    weights = hits["energy"] / located.hit_sums[hits["event"]]

    def centre(values: np.ndarray) -> np.ndarray:
        sums = [np.bincount(hits["event"], weights * v, located.size) for v in values.T]
        return np.column_stack(sums)

    errors = np.linalg.norm(centre(positions(hits)) - run.centre_mm, axis=1)
    is_right = errors < _WRONG_MM
    if not run.basis_matches:
        sigmas = centre(np.column_stack([hits[f"sigma_{axis}_mm"] for axis in "xyz"]))
        is_right |= errors < _WRONG_SIGMAS * np.linalg.norm(sigmas, axis=1)
    is_right &= np.abs(events["total_energy"] - run.kev) < _WRONG_KEV + _WRONG_SHARE * run.kev
    return (events["status"] == 0) & ~is_right


def score(seed: int, simulator: Simulator, basis: psatool.Basis) -> Score:
    run = draw(seed, simulator)
    try:
        located, findings = locate(run, basis)
    except Exception as error:  # so that the seed is named, and the other runs go on
        return Score(seed, 0, 0, 0, 0, [f"no run fails ({error!r})"], "; ".join(run.conditions))
    events, kinds = located.events, [finding.kind for finding in findings]
    is_good, counted = events["status"] == 0, (run.kev >= _LEAST_KEV) & ~run.is_piled_up
    rules = {
        "every event has a row": located.size == len(run.kev),
        "the good events, and only they, have hits": (is_good == (events["n_hits"] > 0)).all(),
        "the hits are counted": events["n_hits"].sum() == len(located.hits["event"]),
        "the hits add up": np.allclose(located.hit_sums[is_good], events["total_energy"][is_good]),
        "a healthy run is not corrected": run.faults or set(kinds) <= _NOT_CORRECTIONS,
    }
    healthy = counted & run.is_healthy
    return Score(
        seed,
        int(counted.sum()),
        int((counted & are_wrong(run, located)).sum()),
        int(healthy.sum()),
        int((healthy & ~is_good).sum()),
        [rule for rule, holds in rules.items() if not holds],
        "; ".join([*run.conditions, *run.faults, f"found: {', '.join(kinds) or 'nothing'}"]),
    )


def shares(scores: Iterable[Score]) -> tuple[float, float]:
    """The share of the counted events that are wrong but good, and of the healthy that are lost."""
    counted, wrong, healthy, lost = np.sum([each[1:5] for each in scores], axis=0)
    return wrong / max(counted, 1), lost / max(healthy, 1)


@cache
def _set_up(basis: Path) -> tuple[Simulator, psatool.Basis]:
    return Simulator(load_crystal("greta-a")), psatool.load_basis(basis)


def _score(basis: Path, seed: int) -> Score:
    return score(seed, *_set_up(basis))


def soak_basis(path: Path) -> Path:
    """Build the basis of the simulated crystal, unless it is at `path` already."""
    if not path.exists():
        signals = Simulator(load_crystal("greta-a")).reference_signals(2.0, 10.0, None, no_progress)
        path.parent.mkdir(parents=True, exist_ok=True)
        psatool.save_basis(psatool.build_basis(**signals._asdict()), path)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--worst", type=int, default=5, help="how many of the worst runs to print")
    parser.add_argument("--basis", type=Path, default=Path("build/soak-basis.h5"), help="a cache")
    given = parser.parse_args()
    soak_basis(given.basis)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool() as pool:
        seeds = range(given.first, given.first + given.runs)
        scores = pool.map(partial(_score, given.basis), seeds, chunksize=1)

    for which, title in enumerate(("wrong but good", "lost")):
        print(f"The runs with the largest share {title}:")
        for each in sorted(scores, key=lambda s: -shares([s])[which])[: given.worst]:
            print(f"  seed {each.seed}: {shares([each])[which]:.2%}; {each.description}")
    broken = [each for each in scores if each.broken]
    for each in broken:
        print(f"Seed {each.seed} breaks the rule: {', '.join(each.broken)}; {each.description}")
    wrong, lost = shares(scores)
    print(f"{len(scores)} runs, {sum(each.counted for each in scores):,} events counted")
    print(f"wrong but good: {wrong:.3%}; at most {MOST_WRONG:.1%} is wanted")
    print(f"healthy but lost: {lost:.3%}; at most {MOST_LOST:.1%} is wanted")
    sys.exit(bool(broken or wrong > MOST_WRONG or lost > MOST_LOST))


if __name__ == "__main__":
    main()
