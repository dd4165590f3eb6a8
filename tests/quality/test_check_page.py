from psatool.core.findings import Finding
from psatool.evaluate.check_plots import array_page
from psatool.pipeline.check import even_parts


def test_no_reading_is_of_a_short_remainder():
    assert even_parts(0, 100) == []
    assert even_parts(7, 100) == [slice(0, 7)]
    assert even_parts(303, 100) == [slice(0, 101), slice(101, 202), slice(202, 303)]


def test_an_arrays_page_names_what_is_wrong_with_the_run_itself():
    lines = [{"findings": []}, {"findings": ["dead"]}]
    of_crystal, of_run = Finding("dead", "channel 3", crystal=7), Finding("incomplete", "9 events")

    def heading(*findings):
        return array_page("run", {}, lines, list(findings), 100).get_suptitle().splitlines()

    assert heading(of_crystal) == ["run: 1 of 2 crystals need attention"]
    assert heading(of_crystal, of_run) == [
        "run: the run itself and 1 of 2 crystals need attention",
        "incomplete: 9 events",
    ]
    few = Finding("incomplete", "2 events", facts={"share": 0.001})
    assert heading(few) == ["run: 0 of 2 crystals need attention", "incomplete: 2 events"]
    lines[0]["findings"] = ["no-basis"]
    assert heading(of_crystal) == ["run: 2 of 2 crystals need attention"]
