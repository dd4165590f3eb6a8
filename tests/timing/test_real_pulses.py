"""Pulses as detectors give them: with coloured noise, varying shapes, and other records among
them."""

import numpy as np
import pulses
import pytest
import soak_pulses
from pulses import decaying, noise_of, spread
from scipy.ndimage import gaussian_filter1d

import psatool
from psatool import Options, Status
from psatool.timing.noise import baseline_noise

pytestmark = pytest.mark.filterwarnings("ignore::psatool.core.findings.PsaWarning")
T = np.arange(400) - 200.0


def run_of(events=600, heights=(500, 2000), shape=lambda t: decaying(t, 6, 30), seed=0):
    """A generator, the true shifts, and the pulses without noise."""
    rng = np.random.default_rng(seed)
    shifts = rng.normal(0, 3, events)
    return rng, shifts, rng.uniform(*heights, (events, 1)) * shape(T - shifts[:, None])


def timed(waveforms, reference="mean", **options):
    return psatool.correct(waveforms, reference, 1.0, Options(**options), threads=1).events


def within_sigma(events, shifts):
    errors = events["shift_ns"] - shifts
    return np.mean(np.abs(errors - np.nanmedian(errors)) < events["shift_sigma_ns"])


@pytest.mark.parametrize("kind", ["white", "smooth", "slow", "tone", "hum"])
def test_the_noise_has_its_spectrum_measured(kind):
    noise = noise_of(np.random.default_rng(1), kind, (1500, 300))
    offsets = np.random.default_rng(2).normal(0, 1000, (1500, 1))
    found = baseline_noise((noise + offsets).astype("f4")[:, None], np.full(1500, 300))
    for lag in (1, 2, 7, 20):
        measured = 2 * found.variance[0] * (1 - found.autocorrelation(21)[lag])
        assert measured == pytest.approx(np.var(noise[:, lag:] - noise[:, :-lag]), rel=0.12)
    assert bool(len(found.predictor)) == (kind != "white")


@pytest.mark.parametrize("reference", ["mean", decaying(T, 6, 30)], ids=["mean", "given"])
@pytest.mark.parametrize("frequency", [0.01, 0.3, 2.0])
def test_a_tone_as_large_as_the_pulses_hardly_costs_anything(reference, frequency):
    rng, shifts, clean = run_of()
    quiet = rng.normal(clean, 20)
    events = timed(
        quiet + 400 * np.sin(frequency * T + rng.uniform(0, 2 * np.pi, (600, 1))), reference
    )
    assert np.mean(events["status"] == 0) > 0.99 and 0.55 < within_sigma(events, shifts) < 0.85
    assert spread(events["shift_ns"] - shifts) < 1.4 * spread(timed(quiet)["shift_ns"] - shifts)


@pytest.mark.parametrize("kind", ["germanium", "scintillation", "two particles"])
def test_varying_shapes_are_timed_as_well_as_by_the_best_fraction(kind):
    rng, shifts, _ = run_of(1500)
    t, heights = T - shifts[:, None], rng.uniform(500, 2000, 1500)
    if kind == "germanium":
        clean = pulses.germanium(rng, t, 25)
    elif kind == "scintillation":
        clean = pulses.scintillation(rng, 200 + shifts, len(T), heights, 6, 30)
    else:
        clean = decaying(t, 6, 12) + rng.integers(2, size=(1500, 1)) * 0.05 * decaying(t, 6, 120)
    waveforms = rng.normal(heights[:, None] * clean, 4)
    events = timed(waveforms)
    assert np.mean(events["status"] == 0) > 0.99
    pulls = (events["shift_ns"] - shifts) / np.nanmedian(events["shift_sigma_ns"])
    assert within_sigma(events, shifts) > 0.5 and spread(pulls) > 0.2
    assert spread(events["shift_ns"] - shifts) < (
        1.5 if kind == "two particles" else 1.1
    ) * pulses.best_crossing(waveforms, shifts, 150)


def test_the_papers_formulas_have_a_sigma_that_covers_the_shapes():
    rng, shifts, _ = run_of()
    waveforms = rng.normal(1000 * pulses.germanium(rng, T - shifts[:, None], 25), 4)
    assert within_sigma(timed(waveforms, method="taylor2"), shifts) > 0.5


@pytest.mark.parametrize("rise", [0.01, 0.7])
def test_sigma_covers_an_edge_that_falls_between_two_samples(rise):
    rng, shifts, clean = run_of(shape=lambda t: pulses.step(t, rise))
    events = timed(rng.normal(clean, 2))
    assert not events["status"].any()
    rms = np.std(events["shift_ns"] - shifts)
    assert np.median(events["shift_sigma_ns"]) == pytest.approx(rms, rel=0.3)


@pytest.mark.parametrize("shape", [(10, 13, 90), (300, 37, 60)])
def test_noise_does_not_match_its_own_share_of_the_mean(shape):
    assert timed(np.random.default_rng(0).normal(100, 5, shape))["status"].all()


def on_a_tone(step=1):
    """Shifts, and traces on a tone with spikes, of which the pulses hardly stand out."""
    rng, shifts, clean = run_of(heights=(900, 1100))
    clean += 300 * np.sin(0.3 * T + rng.uniform(0, 2 * np.pi, (len(clean), 1)))
    clean[np.arange(len(clean)), rng.integers(150, size=len(clean))] -= 500
    return shifts / step, rng.normal(clean + 3000, 40).astype("u2")[:, ::step]


@pytest.mark.parametrize("row", range(4))
def test_one_noisy_pulse_may_be_the_reference(row):
    shifts, waveforms = on_a_tone()
    with pytest.warns(psatool.PsaWarning, match="mean pulse was used"):
        events = timed(waveforms, waveforms[row])
    assert np.nanmedian(events["amplitude"]) == pytest.approx(1, abs=0.2)
    assert np.mean(np.abs(events["shift_ns"] - shifts + shifts[row]) < 1) > 0.95


def test_the_mean_of_pulses_that_noise_hides_is_found_on_coarse_samples():
    shifts, waveforms = on_a_tone(step=3)
    assert spread(timed(waveforms)["shift_ns"] - shifts) < 0.2


def test_empty_traces_are_noise_however_loud_or_like_their_own_reference():
    rng, _, clean = run_of(3000)
    waveforms = rng.normal(clean, 3)
    waveforms[2500:] = rng.normal(0, 30, (500, len(T)))
    assert (timed(waveforms)["status"][2500:] == Status.NOISE_ONLY).all()
    t = np.arange(2000) - 900.0
    traces = gaussian_filter1d(rng.normal(0, 30, (200, 2000)), 2) + rng.normal(0, 1, (200, 2000))
    traces[::2] += 3000 * decaying(t, 8, 60)
    status = timed(traces[:, 1::2], traces[:, ::2])["status"]
    assert not status[::2].any() and np.mean(status[1::2] == 0) < 0.1


@pytest.mark.parametrize("rail", [4089, 65535])
@pytest.mark.parametrize("share", [0.05, 0.97])
def test_pulses_that_are_clipped_for_a_sample_or_two_are_found(rail, share):
    rng, _, clean = run_of(heights=(2000, 3000), shape=lambda t: decaying(t, 2, 5))
    top = np.quantile(clean.max(axis=1), 1 - share)
    waveforms = rng.normal(clean + rail - top, 2).round().clip(max=rail).astype("u2")
    is_clipped = waveforms.max(axis=1) == rail
    np.testing.assert_array_equal(timed(waveforms)["status"] == Status.SATURATED, is_clipped)


def test_a_shared_top_that_is_no_rail_is_left_alone():
    rng, _, clean = run_of()
    noisy = rng.normal(clean, 3)
    pulser = rng.normal(run_of(heights=(1000, 1000))[2], 0.3).round()
    for waveforms in (noisy / noisy.max(axis=1)[:, None], np.tile(noisy[:30], (20, 1)), pulser):
        assert not timed(waveforms)["status"].any()


def test_huge_double_pulses_are_pile_up_and_glitches_at_the_end_are_not():
    rng, _, clean = run_of(heights=(5000, 30_000))
    clean[:60] += np.roll(clean[60:120], 90, axis=1) * (T > 60)
    clean[60:120, -10:-3] += 1500
    status = timed(rng.normal(clean, 2))["status"]
    assert (status[:60] == Status.PILE_UP).all() and not status[60:].any()


def test_a_longer_tail_is_no_second_pulse():
    rng, shifts, clean = run_of()
    clean[:30] = 1000 * decaying(T - shifts[:30, None], 6, 60)
    events = timed(rng.normal(clean, 2))
    assert not events["status"].any() and within_sigma(events, shifts) > 0.55


@pytest.mark.parametrize("sign", [1, -1])
def test_records_of_another_kind_stay_out_of_the_mean(sign):
    rng, shifts, clean = run_of()
    clean[::8] = sign * 20_000 * (T > 0)
    events = timed(rng.normal(clean, 2))
    is_pulse = np.arange(600) % 8 > 0
    assert not events["status"][is_pulse].any()
    assert not (events["shift_sigma_ns"][~is_pulse] < 1).any()  # if they are good at all
    assert spread((events["shift_ns"] - shifts)[is_pulse]) < 0.006


@pytest.mark.parametrize("reference", ["mean", decaying(T, 6, 30)], ids=["mean", "given"])
@pytest.mark.parametrize("kind", ["white", "slow", "tone"])
@pytest.mark.parametrize("pulses_in", [0, 40])
def test_empty_traces_are_not_good(reference, kind, pulses_in):
    rng, _, clean = run_of()
    has_pulse = rng.permutation(600) < pulses_in
    status = timed(clean * has_pulse[:, None] + 3 * noise_of(rng, kind, clean.shape), reference)[
        "status"
    ]
    assert not status[has_pulse].any() and np.mean(status[~has_pulse] == 0) < 0.01


def test_pulses_that_come_only_after_thousands_of_empty_traces_are_timed():
    rng, shifts, clean = run_of()
    events = timed(rng.normal(np.r_[np.zeros((2500, 400)), clean], 3))
    assert (events["status"][:2500] == Status.NOISE_ONLY).all() and not events["status"][
        2500:
    ].any()
    assert spread(events["shift_ns"][2500:] - shifts) < 0.01


def test_noise_that_rises_after_the_first_events_widens_sigma():
    rng, shifts, clean = run_of(2600)
    events = timed(rng.normal(clean, np.where(np.arange(2600) < 2100, 3, 9)[:, None]))
    later = {name: column[2100:] for name, column in events.items()}
    assert not later["status"].any() and 0.55 < within_sigma(later, shifts[2100:]) < 0.85


@pytest.mark.parametrize("share", [0.03, 0.3])
def test_the_tails_of_earlier_pulses_bias_nothing(share):
    rng, shifts, clean = run_of(shape=lambda t: pulses.step(t, 25))
    on_tail = rng.random(600) < share
    clean += on_tail[:, None] * rng.uniform(200, 3000, (600, 1)) * np.exp(-(T + 200) / 5000)
    errors = timed(rng.normal(clean, 3))["shift_ns"] - shifts
    assert spread(errors) < 0.03 and abs(np.median(errors[on_tail]) - np.median(errors)) < 0.02


def test_a_baseline_that_rests_on_one_count_does_not_pass_for_no_noise():
    rng, shifts, clean = run_of(heights=(20, 100), shape=lambda t: np.exp(-0.5 * (t / 10) ** 2))
    assert spread(timed(rng.normal(clean, 0.1).round().astype("i1"))["shift_ns"] - shifts) < 0.05


def test_a_glitch_in_every_first_sample_is_not_what_is_timed():
    rng, shifts, clean = run_of()
    waveforms = rng.normal(clean + 3000, 3)
    waveforms[:, 0] = 0
    with pytest.warns(psatool.PsaWarning, match="first or last samples"):
        events = timed(waveforms)
    assert spread(events["shift_ns"] - shifts) < 0.01


def test_the_amplitude_is_the_signed_factor_on_the_reference():
    rng, _, clean = run_of(heights=(1000, 1000))
    factors = rng.uniform(0.5, 2, 600) * rng.choice([1, -1], 600)
    events = timed(rng.normal(factors[:, None] * clean + 100, 2), 250 * decaying(T, 6, 30) - 7)
    np.testing.assert_allclose(events["amplitude"], 4 * factors, rtol=0.005)


def test_measured_rows_of_a_library_are_aligned_and_others_are_not():
    rng, shifts, clean = run_of()
    rows, kinds = run_of(200, seed=1)[2], {"kind": np.arange(200) % 2}
    with pytest.warns(psatool.PsaWarning, match="spread by .* so they were aligned"):
        library = psatool.build_library(rng.normal(rows, 2), kinds, 1.0)
    assert spread(timed(rng.normal(clean, 2), library)["shift_ns"] - shifts) < 0.02
    at_zero = rng.normal(1000 * pulses.germanium(rng, np.tile(T, (200, 1)), 25), 2)
    for given in (rows, at_zero):
        kept = psatool.build_library(given, kinds, 1.0).waveforms[:, 0]
        np.testing.assert_array_equal(kept, given.astype("f4"))


def test_an_empty_first_row_does_not_spoil_its_label():
    rng, kinds = np.random.default_rng(0), np.arange(300) % 2
    for _ in range(4):
        t = T - rng.normal(0, 2, (2, 300, 1))
        rows, events = rng.normal(1000 * decaying(t, 4, 12 + 4 * kinds[:, None]), 2)
        rows[0] = rng.normal(0, 2, len(T))
        found = psatool.locate(events, psatool.build_library(rows, {"kind": kinds}, 1.0), 1.0)
        np.testing.assert_array_equal(found.events["kind"], kinds)


def test_the_first_runs_of_make_soak():
    wrong, lost = soak_pulses.shares([soak_pulses.score(seed) for seed in range(20)])
    assert wrong < soak_pulses.MOST_WRONG and lost < soak_pulses.MOST_LOST
