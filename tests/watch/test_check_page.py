from psatool.core.findings import Finding
from psatool.evaluate.check_plots import array_page
from psatool.pipeline.check import even_parts


def test_no_reading_is_of_a_short_remainder():
    assert even_parts(0, 100) == []
    assert even_parts(7, 100) == [slice(0, 7)]
    assert even_parts(303, 100) == [slice(0, 101), slice(101, 202), slice(202, 303)]


def test_an_arrays_page_names_what_is_wrong_with_the_run_itself():
    lines = [{"findings": []}, {"findings": ["dead"]}]
    own, of_run = Finding("dead", "channel 3", crystal=7), Finding("incomplete", "9 events")

    def heading(*findings):
        return array_page("run", {}, lines, list(findings)).get_suptitle().splitlines()

    assert heading(own) == ["run: 1 of 2 crystals need attention"]
    assert heading(own, of_run) == [
        "run: the run itself and 1 of 2 crystals need attention",
        "incomplete: 9 events",
    ]
