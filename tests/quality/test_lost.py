import pytest

from psatool import Finding, Status
from psatool.quality.lost import lost_run


@pytest.mark.parametrize(
    ("lost", "kinds"),
    [
        ({Status.POOR_FIT: 50}, []),
        ({Status.POOR_FIT: 100, Status.EDGE_OUTSIDE: 100}, ["lost-run"]),
        ({Status.POOR_FIT: 60}, ["lost-run"]),
        ({Status.PILE_UP: 80, Status.POOR_FIT: 40}, []),
        ({Status.PILE_UP: 140}, ["lost-run"]),
        ({Status.DAMAGED: 140}, ["lost-run"]),
        ({Status.NO_BASIS: 400}, []),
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


@pytest.mark.parametrize(("mended", "kinds"), [(True, ["lost-run"]), (False, [])])
def test_only_a_fault_that_strict_notices_accounts_for_its_losses(mended, kinds):
    found = lost_run(
        {Status.GOOD: 800, Status.DAMAGED: 200}, 0, [Finding("dead", "", mended=mended)]
    )
    assert [finding.kind for finding in found] == kinds
