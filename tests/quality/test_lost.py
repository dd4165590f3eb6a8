import pytest

from psatool import Status
from psatool.quality.lost import lost_run


@pytest.mark.parametrize(
    ("lost", "kinds"),
    [
        ({Status.POOR_FIT: 50}, []),
        ({Status.POOR_FIT: 100, Status.EDGE_OUTSIDE: 100}, ["lost-run"]),
        ({Status.PILE_UP: 250, Status.POOR_FIT: 50}, []),
        ({Status.PILE_UP: 460}, ["lost-run"]),
        ({Status.DAMAGED: 300, Status.NO_BASIS: 100}, []),
        ({Status.DAMAGED: 600}, ["lost-run"]),
        ({Status.SATURATED: 300}, ["clipped"]),
    ],
)
def test_which_losses_of_a_thousand_events_are_reported(lost, kinds):
    found = lost_run(lost | {Status.GOOD: 1000 - sum(lost.values())})
    assert [finding.kind for finding in found] == kinds
    assert all(finding.advice and not finding.mended for finding in found)


def test_a_few_events_of_a_short_run_are_no_finding():
    assert lost_run({Status.GOOD: 8, Status.POOR_FIT: 4}) == []
