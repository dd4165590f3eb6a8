import toy

from psatool import Options
from psatool.basis.model import Basis
from psatool.core.recording import Recording
from psatool.decomposition import mismatch
from psatool.decomposition.locator import Locator


def test_residuals_are_pooled_only_for_one_basis(basis, monkeypatch):
    """A new basis may get the address of one that was freed, which the patch of `id` imitates."""
    monkeypatch.setattr(mismatch, "id", lambda _: 1, raising=False)
    first, second = (
        Locator(Basis(basis.layout, basis.part), Recording(13, 60, 10.0, True), Options())
        for _ in range(2)
    )
    tally, events, pooled = mismatch.MismatchTally(), toy.events(toy.anywhere(50)), []
    for locator in (first, first, second):
        tally.add(locator, events, on_grid=False)
        pooled.append(sum(len(positions) for _, positions, _ in tally._residuals))
    assert pooled == [50, 100, 50]
