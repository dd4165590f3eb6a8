import numpy as np
import pytest

from psatool.quality.profile import Profile

NAMES = ("noise", "imbalance", "shift_ns", "baseline", "left_out", "energy_ratio")


def chunk(rng, events, lost=0.01, chi2=1.0):
    values = {name: rng.gamma(20, 0.05, events).astype("f4") for name in NAMES}
    status = (rng.random(events) < lost).astype("u1")
    return values | {"status": status, "chi2": chi2 * rng.gamma(20, 0.05, events).astype("f4")}


@pytest.mark.parametrize("events", [30, 360, 4000])
@pytest.mark.parametrize("change", [{"lost": 0.15}, {"chi2": 1.3}, {"chi2": 0.75}])
def test_a_steady_run_is_left_alone_and_a_change_shows_within_500_events(events, change):
    rng = np.random.default_rng(events)
    profile = Profile(chunk(rng, max(events, 1000)))
    assert not any(profile.has_changed(chunk(rng, events)) for _ in range(20))
    later = (chunk(rng, events, **change) for _ in range(-(-500 // events)))
    assert any(map(profile.has_changed, later))
