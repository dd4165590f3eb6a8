import numpy as np
import pytest

from psatool.core.arrays import CACHE_LINE, PAGE, placed_like


@pytest.mark.parametrize("offset", [0, 1, 63, 2048, 6144 + 4440, -(2 << 20)])
@pytest.mark.parametrize("skipped", [0, 16, 1001])
def test_a_read_lands_aligned_and_never_just_after_its_place_in_the_page(offset, skipped):
    memory = np.empty(skipped + 5000 + PAGE, np.uint8)[skipped:]
    placed = placed_like(memory, 5000, offset)
    assert len(placed) == 5000 and placed.ctypes.data % CACHE_LINE == 0
    assert (offset - placed.ctypes.data) % PAGE < CACHE_LINE
