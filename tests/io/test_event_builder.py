import tracemalloc

import numpy as np
import pytest

from psatool.core.located import Located, joined
from psatool.io import event_builder
from psatool.io.event_builder import BY_TIME, Delivery, EventBuilder
from psatool.io.files.spool import Spool

N = 3000


@pytest.fixture(autouse=True)
def small_pages(monkeypatch):
    for name, size in (("_PAGE_BYTES", 1000), ("_MERGED_BYTES", 5000), ("_MEMORY_BYTES", 20_000)):
        monkeypatch.setattr(event_builder, name, size)


def results(ticks, crystals, size=50):
    """Each crystal's events in chunks, as they fill up. A hit's `of` is its event's row."""
    counts = np.arange(len(ticks)) * 7 % 4
    whole = Located(
        {"epoch": 0 * ticks, "sorted_time": ticks, "n_hits": counts, "row": np.arange(len(ticks))},
        dict.fromkeys(("of", "event"), np.repeat(np.arange(len(ticks)), counts)),
    )
    by_crystal = (np.flatnonzero(crystals == crystal) for crystal in np.unique(crystals))
    chunks = [rows[k : k + size] for rows in by_crystal for k in range(0, len(rows), size)]
    chunks.sort(key=lambda rows: rows[-1] if len(rows) == size else len(ticks))
    for k, rows in enumerate(chunks):
        done = min((later[0] for later in chunks[k + 1 :]), default=len(ticks))
        yield Delivery([(rows, whole.select(rows))], done)


def assert_rows(parts, rows):
    events, hits = joined(parts)
    assert events["row"].tolist() == rows.tolist()
    assert hits["of"].tolist() == np.repeat(rows, events["n_hits"]).tolist()
    assert (rows[hits["event"]] == hits["of"]).all()


@pytest.mark.parametrize("shares", [[1], [0.5, 0.3, 0.2], [0.6, 0.395, 0.005]])
@pytest.mark.parametrize("disorder", [0, 3, 30, 10**6])
def test_results_come_in_the_order_of_time_or_of_rows(tmp_path, disorder, shares):
    rng = np.random.default_rng(0)
    ticks = np.arange(N) // 40 + rng.integers(0, disorder + 1, N)
    crystals = rng.choice(len(shares), N, p=shares)
    builder, steps = EventBuilder(BY_TIME, 200, tmp_path, keeps=True), results(ticks, crystals)
    if disorder <= 3:
        assert_rows(list(builder(steps)), np.argsort(ticks, kind="stable"))
    else:  # as far as the first that comes late
        assert any(builder.late for _ in builder(steps)) or min(shares) < 0.01
    by_time = list(builder.sorted_whole(steps))
    assert_rows(by_time, np.argsort(ticks, kind="stable"))
    assert_rows(list(EventBuilder()(results(ticks, crystals))), np.arange(N))
    assert not list(tmp_path.iterdir())
    assert disorder > 3 or max(part.size for part in by_time) < 400


@pytest.mark.parametrize(("straggler", "late"), [(90, 0), (1500, 1)])
def test_a_window_lets_results_leave_early_and_counts_those_that_come_late(straggler, late):
    ticks, given = 2 * np.arange(N), []
    ticks[-5] -= 2 * straggler + 1
    builder = EventBuilder(BY_TIME, 100)
    steps = (given.append(step) or step for step in results(ticks, np.arange(N) % 3))
    parts = [(len(given), part) for part in builder(steps)]
    assert parts[0][0] < len(given) / 4 and builder.late == late
    rows = joined([part for _, part in parts]).events["row"]
    assert sorted(rows) == list(range(N)) and (np.diff(ticks[rows]) < 0).sum() == late


def test_a_pause_releases_what_had_come_by_the_pause_before():
    first, second = results(np.arange(100), np.zeros(100))
    steps = [first, Delivery([], 50, True), second, Delivery([], 100, True)]
    given = []
    builder = EventBuilder(BY_TIME, 1000)(given.append(step) or step for step in steps)
    assert next(builder).size == 50 and len(given) == 4


def test_a_quiet_crystal_does_not_fill_the_memory(monkeypatch):
    monkeypatch.setattr(event_builder, "_PAGE_BYTES", 1 << 20)

    def steps():
        for start in range(1, 500_000, 10_000):
            rows = np.arange(start, start + 10_000)
            yield Delivery([(rows, Located({"row": rows, "wide": np.ones((10_000, 8))}, {}))], 0)
        yield Delivery(
            [(rows[:1] * 0, Located({"row": rows[:1] * 0, "wide": np.ones((1, 8))}, {}))], 10**6
        )

    tracemalloc.start()
    firsts = [int(part.events["row"][0]) for part in EventBuilder()(steps())]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert firsts == sorted(firsts) and firsts[0] == 0
    assert peak < 8e6  # the results have 40 MB


def test_a_spool_uses_its_file_again(tmp_path):
    spool, rng = Spool(100_000, tmp_path), np.random.default_rng(0)
    held = []
    for _ in range(300):
        values = rng.random(rng.integers(4000, 5000))
        held.append((values.copy(), spool.put(values, values.nbytes)))
        if len(held) > 10:
            expected, take = held.pop(rng.integers(len(held)))
            np.testing.assert_array_equal(take(), expected)
    assert 200_000 < spool._file.seek(0, 2) < 1_000_000  # 10 MB have passed through
