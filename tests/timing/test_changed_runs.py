"""Runs whose noise or pulses change after the first events."""

import numpy as np
import pytest
from helpers import psatool, table
from pulses import decaying, spread

from psatool import Options, PsaWarning, Status, correct

T = np.arange(200) - 80.0
EVENTS, CHANGE, END = 10_000, 5000, 9000  # the changed rows lie in two blocks
IS_CHANGED = (np.arange(EVENTS) >= CHANGE) & (np.arange(EVENTS) < END)


def run_of(rise=6, tone=0, second=0):
    """Traces and their shifts. The changed rows have this `rise`, a `tone` and a `second` pulse."""
    rng, changed = np.random.default_rng(0), IS_CHANGED[:, None]
    shifts, heights = rng.normal(0, 3, EVENTS), rng.uniform(300, 2000, (EVENTS, 1))
    clean = heights * decaying(T - shifts[:, None], np.where(changed, rise, 6), 30)
    clean += changed * tone * np.sin(0.3 * T + rng.uniform(0, 2 * np.pi, (EVENTS, 1)))
    clean += changed * second * decaying(T - rng.uniform(40, 90, (EVENTS, 1)), 6, 30)
    return rng.normal(clean, 4), shifts


@pytest.mark.parametrize("reference", ["mean", decaying(T, 6, 30)], ids=["mean", "given"])
@pytest.mark.parametrize("tone", [30, 150])
def test_a_tone_that_begins_later_costs_neither_events_nor_precision(reference, tone):
    waveforms, shifts = run_of(tone=tone)
    with pytest.warns(PsaWarning, match="differs from that of the first events") as warned:
        events, moved = correct(waveforms, reference, 1.0, threads=2)
    np.testing.assert_allclose(warned[0].message.finding.rows, (CHANGE, END), atol=3)
    errors = events["shift_ns"] - shifts
    assert np.count_nonzero(events["status"]) < 5
    assert spread(errors[IS_CHANGED]) < 1.3 * spread(errors[~IS_CHANGED])
    assert abs(np.nanmedian(errors[IS_CHANGED]) - np.nanmedian(errors[~IS_CHANGED])) < 0.005
    assert np.isfinite(moved[events["status"] == 0]).all()
    with pytest.warns(PsaWarning):
        again = correct(waveforms, reference, 1.0, threads=1).events
    np.testing.assert_array_equal(again["shift_ns"], events["shift_ns"])


def test_pulses_that_rise_more_slowly_later_are_still_timed_by_their_start():
    waveforms, shifts = run_of(rise=8)
    with pytest.warns(PsaWarning, match="differs from that of the first events"):
        events = correct(waveforms, "mean", 1.0).events
    errors = events["shift_ns"] - shifts
    errors = np.abs(errors - np.median(errors[:CHANGE]))
    assert not events["status"].any() and np.median(errors[IS_CHANGED]) < 0.4  # least squares: 1.4
    assert np.mean(errors > 5 * events["shift_sigma_ns"]) < 0.002
    assert spread(errors[END + 10 :]) < 0.02


def test_a_stretch_of_pile_up_does_not_become_the_usual_shape():
    with pytest.warns(PsaWarning, match="pile up"):
        events = correct(run_of(second=400)[0], "mean", 1.0).events
    np.testing.assert_array_equal(events["status"] == Status.PILE_UP, IS_CHANGED)


def test_only_the_channel_that_changes_is_timed_again(tmp_path):
    (changing, shifts), (steady, _) = run_of(tone=100), run_of()
    both = np.stack([steady, changing], axis=1).astype("f4")
    with pytest.warns(PsaWarning, match="channel 1: the noise") as warned:
        events = correct(both, "mean", 1.0, Options(per_channel=True)).events
    assert len(warned) == 1 and spread(events["shift_ns"][:, 1] - shifts) < 0.02

    np.savez(tmp_path / "run.npz", waveforms=both.reshape(-1, 200), channel=np.tile([2, 5], EVENTS))
    words = "correct run.npz --sample-period-ns 1 --reference mean --per-channel -o out.h5"
    assert "channel 5: the noise" in psatool(*words.split(), cwd=tmp_path).stderr
    records = table(tmp_path / "out.h5", "events")["shift_ns"].reshape(EVENTS, 2)
    np.testing.assert_array_equal(records[:, 0], events["shift_ns"][:, 0])
    assert spread(records[:, 1] - shifts) < 0.02
