import numpy as np
import pytest

from psatool.core.arrays import groups, members


@pytest.mark.parametrize("values", [[3, -1, 200], [1, 65_537, -(2**40)], [0.5, 0.25]])
@pytest.mark.parametrize("count", [0, 1, 50])
def test_groups_are_the_rows_of_each_key(values, count):
    keys = np.random.default_rng(0).choice(values, count)
    found = [(key, rows.tolist()) for key, rows in groups(keys).items()]
    assert found == [(key, np.flatnonzero(keys == key).tolist()) for key in sorted(set(keys))]


def test_members_follow_their_rows():
    assert members(np.array([2, 0, 3, 1]), np.array([3, 1, 2, 0])).tolist() == [5, 2, 3, 4, 0, 1]
