"""Repeated events, and the place in time of events and of other detectors' records."""

from itertools import pairwise

import numpy as np
import pytest

from psatool.core.columns import EPOCH, SORTED_TIME
from psatool.core.recording import Recording
from psatool.io import repeats
from psatool.io.source import TraceArray, TraceBlock
from psatool.io.timeline import followed


@pytest.mark.parametrize("order", ["by time", "by crystal", "restarted", "shuffled"])
def test_repeats_are_found_however_far_apart(monkeypatch, order):
    monkeypatch.setattr(repeats, "_PAGE_EVENTS", 4000 if order == "shuffled" else 500)
    monkeypatch.setattr(repeats, "_MEMORY_BYTES", 10_000)
    rng, count = np.random.default_rng(0), 40_000
    ids, times = rng.integers(4, size=count), 1 + np.arange(count) // 2
    rows = {"by crystal": np.argsort(ids, kind="stable"), "shuffled": rng.permutation(count)}
    rows = rows.get(order, np.arange(count))
    times %= 7000 if order == "restarted" else count
    rows = np.r_[rows[:30_000], rows[100:900], rows[29_990:], rows[::997]]
    events = np.array([ids, times + 1, rng.integers(2**62, size=count)])[:, rows]
    seen, twin = set(), []
    for event in map(tuple, events.T.tolist()):
        twin.append(event in seen)
        seen.add(event)
    finder = repeats.Repeats()
    found = [finder.among(*block.copy()) for block in np.array_split(events, 37, axis=1)]
    assert np.concatenate(found).tolist() == twin and finder.count == sum(twin) > 800


@pytest.mark.parametrize("blocks", [1, 7, 300])
def test_whatever_has_no_valid_time_stays_behind_its_predecessor(blocks):
    rng, start = np.random.default_rng(1), 10**11
    is_event, times = (
        rng.random(400) < 0.5,
        start + 1000 * np.arange(400) + rng.integers(9, size=400),
    )
    is_valid = (rng.random(400) < 0.7) | (np.arange(400) < 5)
    times[~is_valid] = np.where(is_event, 0, rng.choice([0, -1, 17, 2**60], 400))[~is_valid]
    expected = times[np.maximum.accumulate(np.arange(400) * is_valid)]

    def block(rows):
        events, before = is_event[rows], np.cumsum(is_event[rows])
        records = {"timestamp": times[rows][~events], "events_before": before[~events]}
        first, count = is_event[: rows.start].sum(), events.sum()
        traces, columns = rng.normal(size=(count, 1, 20)), {"timestamp": times[rows][events]}
        return TraceBlock(first, traces, columns, False, records | {"content": before[~events]})

    source = TraceArray(np.zeros((0, 1, 20)), Recording(1, 20, 10.0))
    cuts = pairwise(np.linspace(0, 400, blocks + 1).astype(int))
    placed = list(followed((block(slice(*cut)) for cut in cuts), source))
    of_events = np.concatenate([each.columns[SORTED_TIME] for each in placed])
    valid_events = np.maximum.accumulate(np.arange(400) * (is_valid & is_event))
    np.testing.assert_array_equal(of_events, times[valid_events][is_event])
    of_records = np.concatenate([b.other_records[SORTED_TIME] for b in placed if b.other_records])
    follows_timed = (is_valid | ~is_event)[
        np.maximum.accumulate(np.arange(400) * (is_valid | is_event))
    ]
    checked = follows_timed[~is_event]
    np.testing.assert_array_equal(of_records[checked], expected[~is_event][checked])
    assert not any(each.columns[EPOCH].any() for each in placed)
    assert [f.facts for f in source.findings] == [{"count": np.sum(is_event & ~is_valid)}]
