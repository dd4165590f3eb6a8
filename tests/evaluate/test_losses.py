"""The share of lost events against energy and cause, and the resolving time."""

import numpy as np
import pytest

from psatool import Status
from psatool.evaluate.losses import count_losses, loss_figures, new_losses
from psatool.evaluate.pile_up import Outcomes, pile_up_figures


def test_lost_events_count_at_the_energy_of_their_own_pulse():
    rows = [
        (Status.GOOD, 1332, np.nan),
        (Status.GOOD, 1332, 700),  # whose energy is its own pulse's already
        (Status.PILE_UP, 2000, 668),
        (Status.POOR_FIT, 900, np.nan),
        (Status.DUPLICATE, 1332, np.nan),
        (Status.GOOD, 60, np.nan),
        (Status.FLAT, np.nan, np.nan),
    ]
    events = dict(
        zip(["status", "total_energy", "pile_up_energy"], np.transpose(rows), strict=True)
    )
    counts = new_losses()
    for _ in range(2):
        count_losses(counts, events)
    causes = {"pile up": 0.25, "poor fit": 0.25}
    assert loss_figures(counts) == [
        {"energy_range": [50, 100], "events": 2, "lost": 0, "by_cause": {}},
        {"energy_range": [800, 1600], "events": 8, "lost": 0.5, "by_cause": causes},
        {"energy_range": None, "events": 2, "lost": 1, "by_cause": {"flat": 1}},
    ]


def test_the_resolving_time_is_where_half_of_the_pairs_pass():
    rng = np.random.default_rng(0)
    true_ns = rng.uniform(-300, 300, 20_000)
    passes = np.abs(true_ns) < rng.normal(40, 10, len(true_ns))
    result = Outcomes(true_ns, np.where(passes, np.nan, true_ns), passes, np.zeros_like(passes))
    figures = pile_up_figures(result)
    assert figures["resolving_time_ns"] == pytest.approx(40, abs=2)
    shares = {tuple(row["gap_ns"]): row["wrong_but_good"] for row in figures["pile_up_by_gap"]}
    assert shares[30, 50] == pytest.approx(0.5, abs=0.05) and shares[100, 200] == 0
