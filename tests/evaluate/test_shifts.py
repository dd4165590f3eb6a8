"""`evaluate` on the output of `correct`, with shifts and coincidences that are known."""

import json
import tracemalloc

import h5py
import numpy as np
import pytest
from helpers import psatool, refusal

from psatool import PsaError, measure_resolution
from psatool.evaluate.time_peak import fit_time_peak, predicted_fwhm
from psatool.pipeline.shift_evaluation import evaluate_shifts

FWHM = 2.3548  # of a unit Gaussian
PERIOD_NS, SAMPLES, EDGE_NS = 2.0, 200, 150.0


def pulses(shift_ns):
    times = PERIOD_NS * np.arange(SAMPLES) - EDGE_NS - np.asarray(shift_ns)[..., None]
    return 0.5 + 0.5 * np.tanh(times / 4)


def corrected(path, shift_ns, sigma_ns=0.1, traces=None, mean=False, attrs=(), **columns):
    """Write a file as `correct` does. A NaN shift has the status "noise only"."""
    columns |= {
        "status": 3 * np.isnan(shift_ns).astype(np.uint8),
        "shift_ns": shift_ns.astype(np.float32),
        "shift_sigma_ns": (sigma_ns + 0 * shift_ns).astype(np.float32),
    }
    record = {"psatool": "0", "inputs": {"reference": "mean" if mean else {}}}
    with h5py.File(path, "w") as file:
        file.attrs.update(attrs, psatool_kind="corrected", format_version=1)
        file.attrs.update(sample_period_ns=PERIOD_NS, provenance=json.dumps(record))
        file.update({f"events/{name}": values for name, values in columns.items()})
        shape = (*shift_ns.shape, SAMPLES) if traces is None else traces.shape
        file.create_dataset("waveforms", shape, np.float32, traces)
    return path


def records(path, channel, time_ps, units="ps", ps_per_tick=1, origin=2**62):
    """Write a record for each pulse, whose timestamp is that of a 10 ns clock."""
    coarse_ps = time_ps // 10_000 * 10_000
    timestamp = (origin + coarse_ps // ps_per_tick).astype(np.uint64)
    corrected(path, (time_ps - coarse_ps) / 1000, channel=channel, timestamp=timestamp)
    with h5py.File(path, "a") as file:
        file["events/timestamp"].attrs["units"] = units
    return path


@pytest.mark.parametrize(
    ("events", "stray_share", "stray_reach"),
    [(30, 0, 0), (30, 0.15, 1000), (40, 0.2, 15), (1000, 0.8, 100)],
)
def test_the_peak_s_errors_are_calibrated(events, stray_share, stray_reach):
    rng, peaks = np.random.default_rng(events), []
    for _ in range(400):
        strays = rng.uniform(-stray_reach, stray_reach, events)
        times = np.where(rng.random(events) < stray_share, strays, rng.normal(3, 1, events))
        peaks += filter(None, [fit_time_peak(times)])
    centre, centre_error, fwhm, fwhm_error, area, _ = np.transpose(peaks)
    assert len(peaks) >= 396
    assert np.median(fwhm) == pytest.approx(FWHM, rel=0.03)
    assert np.median(area) == pytest.approx(events * (1 - stray_share), rel=0.05)
    for pulls in (np.abs(centre - 3) / centre_error, np.abs(fwhm - FWHM) / fwhm_error):
        assert 0.62 < np.mean(pulls < 1) < 0.77 and 0.92 < np.mean(pulls < 2) < 0.985


def test_the_errors_cover_the_scatter_of_a_lopsided_peak():
    rng = np.random.default_rng(0)
    peaks = [fit_time_peak(rng.normal(size=500) + rng.exponential(3, 500)) for _ in range(300)]
    centre, centre_error, fwhm, fwhm_error, *_ = np.transpose(peaks)
    assert centre_error.mean() == pytest.approx(centre.std(), rel=0.2)
    assert fwhm_error.mean() == pytest.approx(fwhm.std(), rel=0.2)


def test_a_flat_spectrum_has_no_narrow_peak_even_at_its_ends():
    rng = np.random.default_rng(0)
    peaks = filter(None, (fit_time_peak(rng.uniform(-100, 100, 1000)) for _ in range(300)))
    assert min(peak.fwhm for peak in peaks) > 100


def test_steps_and_equal_times_and_many_times():
    times = np.random.default_rng(0).normal(size=200_000)
    peak = fit_time_peak(times)
    assert peak.fwhm == pytest.approx(FWHM, abs=3 * peak.fwhm_error)
    assert peak.fwhm_error == pytest.approx(FWHM * 0.85 / np.sqrt(len(times)), rel=0.1)
    on_a_grid = np.round(times[:2000] * 2) + 1e-7 * times[2000:4000]
    assert fit_time_peak(on_a_grid).fwhm == pytest.approx(2 * FWHM, rel=0.06)
    assert fit_time_peak(np.full(50, 7.0))[:4] == (7, 0, 0, 0)
    assert fit_time_peak(times[:9]) is None


def test_unequal_sigmas_predict_the_width_that_they_give():
    rng = np.random.default_rng(0)
    sigmas = 1 / rng.uniform(0.1, 1, 50_000)
    assert predicted_fwhm(sigmas) == pytest.approx(fit_time_peak(rng.normal(0, sigmas)).fwhm, 0.02)


def test_channels_of_one_row_are_measured_and_printed(tmp_path):
    rng = np.random.default_rng(0)
    shifts = rng.normal(0, 5, (4000, 1)) + rng.normal([0, 2, -1], [0.3, 0.4, 0.1], (4000, 3))
    shifts[:1000, 0] = shifts[5:, 2] = np.nan
    numbers = {"channel_numbers": "[1, 2, 4]"}
    path = corrected(tmp_path / "o.h5", shifts, [0.3, 0.4, 0.1], pulses(0 * shifts), attrs=numbers)
    found = measure_resolution(path)
    first, second, _ = found["by_channel"]
    assert first["by_status"] == {"good": 3000, "noise only": 1000}
    expected = {"mean_ns": 2, "median_ns": 2, "rms_ns": 5, "fwhm_ns": 5 * FWHM, "channel": 2}
    assert {key: second[key] for key in expected} == pytest.approx(expected, abs=0.3)
    assert second["median_sigma_ns"] == pytest.approx(0.4)
    pair, few = found["coincidences"]
    assert (pair["channels"], pair["events"]) == ([1, 2], 3000)
    assert (pair["centre_ns"], pair["fwhm_ns"]) == pytest.approx((2, 0.5 * FWHM), abs=0.05)
    assert pair["predicted_fwhm_ns"] == pytest.approx(0.5 * FWHM, rel=0.005)
    assert (few["channels"], few["events"], few["fwhm_ns"]) == ([2, 4], 5, None)
    assert json.loads(psatool("evaluate", path, "--json").stdout) == found
    done = psatool("evaluate", path, "--plots", tmp_path / "p", "--line-kev", 511)
    assert max(map(len, done.stdout.splitlines())) <= 80 and "too few events" in done.stdout
    assert f"{pair['fwhm_ns']:.3f} ± " in done.stdout and "--line-kev has no effect" in done.stderr
    assert {p.stem for p in (tmp_path / "p").iterdir()} == {"shifts", "time-spectrum", "pulses"}
    assert "--event needs hits" in refusal("evaluate", path, "--plots", tmp_path, "--event", 0)


@pytest.mark.parametrize(("units", "ps_per_tick"), [("ps", 1), ("", 10_000)])
def test_separate_records_are_paired_by_time(tmp_path, units, ps_per_tick):
    rng = np.random.default_rng(0)
    starts = rng.integers(0, 10**18, 2000)  # twelve days, over which a float64 loses 128 ps
    stops = starts + rng.normal(25_000, 20, 2000).astype(int)
    stops[:800] += rng.integers(-300_000, 300_000, 800)  # accidentals
    stops[800:1000] += 10**6  # beyond a trace's length
    unrelated = starts + rng.integers(-500_000, 500_000, 2000)
    times, channel = np.r_[starts, stops, unrelated], np.repeat([3, 5, 6], 2000)
    order = rng.permutation(6000)
    path = records(tmp_path / "o.h5", channel[order], times[order], units, ps_per_tick)
    found = measure_resolution(path)
    assert [row["channel"] for row in found["by_channel"]] == [3, 5, 6]
    pair, *others = found["coincidences"]
    assert (pair["events"], pair["in_peak"]) == (1800, pytest.approx(1000, abs=3))
    assert (pair["centre_ns"], pair["fwhm_ns"]) == pytest.approx((25, 0.02 * FWHM), abs=0.003)
    assert [other["undetermined"] for other in others] == ["no peak above the accidentals"] * 2


@pytest.mark.parametrize(("boards", "expected"), [([0, 1], [3, 1003]), ([1, 1], [3])])
def test_the_channels_of_different_boards_are_kept_apart(tmp_path, boards, expected):
    columns = {"board": np.array(boards, np.uint16), "channel": np.full(2, 3, np.uint16)}
    found = measure_resolution(corrected(tmp_path / "o.h5", np.zeros(2), **columns))
    assert [row["channel"] for row in found["by_channel"]] == expected


def test_records_without_a_usable_clock_give_no_coincidences(tmp_path):
    def reason(path):
        return measure_resolution(path)["undetermined"]["coincidences"]

    channel, path = np.arange(100) % 2, tmp_path / "o.h5"
    assert "distinct timestamps" in reason(records(path, channel, np.arange(100), origin=0))
    assert "units" in reason(records(path, channel, np.arange(100) // 2 * 10**9, "samples"))
    assert "no timestamp" in reason(corrected(path, np.zeros(100), channel=channel))


@pytest.mark.parametrize("has_separate_records", [False, True])
def test_each_of_many_channels_is_measured_against_its_partner(tmp_path, has_separate_records):
    rng, path = np.random.default_rng(0), tmp_path / "o.h5"
    first = np.arange(600) % 6
    rows = np.tile(np.arange(600), 3)[:1230]
    channel = np.r_[first, 11 - first, (first[:30] + 1) % 6]  # the last are rarer partners
    time_ps = rng.normal(0, 500, 1230).astype(int) + 50_000 * (np.arange(1230) >= 1200)
    shifts = np.full((600, 12), np.nan)
    shifts[rows, channel] = time_ps / 1000
    if has_separate_records:
        records(path, channel, rows * 10**9 + time_ps)
    else:
        corrected(path, shifts)
    pairs = [(p["channels"], p["events"]) for p in measure_resolution(path)["coincidences"]]
    assert pairs == [([k, 11 - k], 100) for k in range(6)]


@pytest.mark.parametrize("polarity", [1, -1])
def test_the_picture_shows_each_edge_where_it_was_and_where_it_is(tmp_path, polarity):
    rng = np.random.default_rng(0)
    shifts, heights = rng.uniform(-10, 10, 40), rng.uniform(100, 900, (40, 1))
    traces = rng.normal(5000, 0.1, (40, 9, SAMPLES))  # only one of the channels has a signal
    traces[:, 7] += polarity * heights * pulses(0 * shifts)
    shifts[3] = traces[3] = np.nan
    figures, pictures = evaluate_shifts(corrected(tmp_path / "o.h5", shifts, 1, traces), None, True)
    assert "--per-channel" in figures["undetermined"]["coincidences"]
    for ax, expected in zip(pictures["pulses.png"].axes, (shifts, 0 * shifts), strict=True):
        lines = (line.get_data() for line in ax.lines)
        edges = [np.interp(0.5, polarity * y[65:85], x[65:85]) for x, y in lines]
        assert edges == pytest.approx(EDGE_NS + np.delete(expected, 3), abs=0.05)
        low, high = ax.get_xlim()
        assert 110 < low < min(edges) and max(edges) < high < 190 and "channel 7" in ax.get_title()


def test_the_picture_shows_an_edge_that_comes_early_in_a_long_trace(tmp_path):
    t = np.arange(1000)
    traces = np.random.default_rng(0).normal(500.0 * ((t > 40) & (t < 290)), 1, (20, 1, 1000))
    pictures = evaluate_shifts(corrected(tmp_path / "o.h5", np.zeros(20), 1, traces), None, True)[1]
    low, high = pictures["pulses.png"].axes[1].get_xlim()
    assert 60 < low < 40 * PERIOD_NS < high < 100


def test_the_truth_follows_the_order_in_which_channels_were_chosen(tmp_path):
    true_ns = np.random.default_rng(0).normal(0, 9, (100, 2))
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["truth_events/shift_ns"] = true_ns
    path = corrected(tmp_path / "o.h5", true_ns[:, ::-1], attrs={"channel_numbers": "[1, 0]"})
    for channel in evaluate_shifts(path, tmp_path / "run.h5", False)[0]["by_channel"]:
        assert channel["errors"]["p68_ns"] < 1e-4


def test_the_traces_are_not_read_whole(tmp_path):
    path = corrected(tmp_path / "o.h5", np.random.default_rng(0).normal(size=(100_000, 2)))
    tracemalloc.start()
    evaluate_shifts(path, None, True)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 100_000 * 2 * SAMPLES * 4 / 8


@pytest.mark.parametrize("shifts", [np.zeros(0), np.full((5, 2), np.nan), np.zeros((1, 2))])
def test_a_run_with_few_or_no_good_events_has_figures(tmp_path, shifts):
    path = corrected(tmp_path / "o.h5", shifts)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["truth_events/shift_ns"] = np.zeros(len(shifts))
    psatool("evaluate", "o.h5", "--truth", "run.h5", "--plots", "p", cwd=tmp_path)
    json.dumps(evaluate_shifts(path, tmp_path / "run.h5", False)[0], allow_nan=False)


def test_shifts_from_the_mean_pulse_are_scored_without_their_offset(tmp_path):
    rng = np.random.default_rng(0)
    true_ns = rng.normal(30, 3, 300)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["waveforms"] = 100 * pulses(true_ns) + rng.normal(size=(300, SAMPLES))
        file["truth_events/shift_ns"], file.attrs["sample_period_ns"] = true_ns, PERIOD_NS
    psatool("correct", "run.h5", "--reference", "mean", "-o", "o.h5", cwd=tmp_path)
    command = "evaluate", "o.h5", "--truth", "run.h5"
    found = json.loads(psatool(*command, "--json", cwd=tmp_path).stdout)
    assert found["by_channel"][0]["offset_ns"] == pytest.approx(-np.median(true_ns), abs=0.3)
    assert found["all"]["shift"]["p68_ns"] < 0.2 and 0.5 < found["all"]["shift"]["coverage"] < 0.9
    assert "68% below" in psatool(*command, cwd=tmp_path).stdout


@pytest.mark.parametrize("mean", [False, True])
@pytest.mark.parametrize("layout", ["a row", "a channel", "more channels", "table"])
def test_each_channel_is_scored_against_its_truth(tmp_path, layout, mean):
    rng, truth = np.random.default_rng(0), tmp_path / "run.h5"
    true_ns = rng.normal(0, 9, (2000, 4 if "channel" in layout else 1)) + np.zeros(4)
    with h5py.File(truth, "w") as file:
        if layout == "table":
            file["truth/event"], file["truth/shift_ns"] = np.arange(2000), true_ns[:, 0]
        else:
            columns = {"a row": 0, "a channel": [1, 3], "more channels": slice(None)}[layout]
            file["truth_events/shift_ns"] = true_ns[:, columns]
    shifts = true_ns[:, [1, 3]] + rng.normal([0, 20], [1, 2], (2000, 2))
    numbers = {"channel_numbers": "[1, 3]"}
    path = corrected(tmp_path / "o.h5", shifts, [1, 2], mean=mean, attrs=numbers)
    first, second = evaluate_shifts(path, truth, False)[0]["by_channel"]
    assert first["errors"]["p68_ns"] == pytest.approx(1, abs=0.06)
    assert second["offset_ns"] == (pytest.approx(20, abs=0.2) if mean else None)
    assert second["errors"]["coverage"] == pytest.approx(0.68 * mean, abs=0.03)


def test_a_truth_or_a_file_that_does_not_fit_is_refused(tmp_path):
    path = corrected(tmp_path / "o.h5", np.zeros(20), traces=np.zeros((20, 2, 8)))
    truth = tmp_path / "run.h5"
    for name, shape, message in (
        ("truth_events/shift_ns", 19, r"shape \(19, 1\)"),
        ("truth_events/shift_ns", (20, 2), "--per-channel"),
        ("truth_events/row", 20, "no /truth_events/shift_ns"),
    ):
        with h5py.File(truth, "w") as file:
            file[name] = np.zeros(shape)
        with pytest.raises(PsaError, match=message):
            evaluate_shifts(path, truth, False)
    with pytest.raises(PsaError, match="channel_numbers"):
        measure_resolution(corrected(path, np.zeros((20, 2)), attrs={"channel_numbers": "[1]"}))
    with pytest.raises(PsaError, match="/waveforms has shape"):
        measure_resolution(corrected(path, np.zeros((20, 2)), traces=np.zeros((20, 3, 8))))
