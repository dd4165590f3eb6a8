"""The first dozen runs of `make soak`."""

import soak


def test_a_dozen_ordinary_runs(greta, greta_basis):
    scores = [soak.score(seed, greta, greta_basis) for seed in range(12)]
    assert [(each.seed, each.broken) for each in scores if each.broken] == []
    assert sum(each.counted for each in scores) > 10_000
    wrong, lost = soak.shares(scores)
    # One noisy run without a calibration has 1.5% wrong, and weighs much among so few.
    assert wrong < 2 * soak.MOST_WRONG and lost < soak.MOST_LOST


def test_a_short_uncalibrated_run_at_a_high_rate(greta, greta_basis):
    """Its mismatch is barely significant. If it is missed, a quarter of the events are wrong."""
    score = soak.score(299, greta, greta_basis)
    assert "basis-mismatch" in score.description and soak.shares([score])[0] < 0.05
