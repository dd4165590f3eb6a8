"""The kernel that times single pulses, against plain NumPy twins of its steps."""

import numpy as np
import pulses
import pytest
from scipy.optimize import brentq

from psatool import Options, Status, build_library
from psatool.core.filters import advance
from psatool.core.recording import Recording
from psatool.kernels.timing.measure import measure_shifts
from psatool.timing.corrector import Corrector
from psatool.timing.library.matching import Matcher


def set_up(samples, rise, channels=1, dtype="f4", events=40, start=0.4):
    rng = np.random.default_rng(0)
    t, shifts = np.arange(samples) - int(start * samples), rng.normal(0, rise / 3, events)
    gains = np.linspace(1, -0.5, channels)[:, None]
    reference = (gains * pulses.decaying(t, rise, 6 * rise))[None]
    clean = 900 * gains * pulses.decaying(t - shifts[:, None, None], rise, 6 * rise)
    waveforms = rng.normal(clean + 2000, 3).astype(dtype)
    recording = Recording(channels, samples, 1.0)
    corrector = Corrector(recording, recording, Options(), waveforms, reference)
    return (
        waveforms,
        shifts,
        corrector.settings,
        corrector.survey.templates(),
        corrector.survey.limits,
    )


def in_bins(traces, settings):
    bins = traces.shape[-1] // settings.binning
    whole = traces[..., : bins * settings.binning].astype(float)
    return whole.reshape(*traces.shape[:-1], bins, -1).mean(axis=-1) * settings.unit


@pytest.mark.parametrize("dtype", ["f4", "i2", "u2", ">i4"])
@pytest.mark.parametrize(("samples", "rise", "channels"), [(203, 5, 1), (203, 5, 3), (1501, 50, 2)])
def test_shift_amplitude_and_residuals_match_the_twin(samples, rise, channels, dtype):
    waveforms, shifts, settings, templates, limits = set_up(samples, rise, channels, dtype)
    assert (settings.binning > 1) == (rise == 50)
    moved = np.empty(waveforms.shape, np.float32)
    found = measure_shifts(waveforms, settings, templates, limits, moved, with_details=True)
    assert not found.status.any()
    np.testing.assert_allclose(found.shift, shifts, atol=5 * found.sigma.max())

    length, start = settings.window, templates.start[0]
    timing, weights = templates.timing[0, -1, :, :length], templates.amplitude[0, :, :length]
    for row, event in enumerate(in_bins(waveforms[:5], settings)):
        event, bins = event - event[:, :1], event.shape[1]

        def output(shift, event=event, bins=bins):
            return np.sum(timing * (event @ advance(bins, shift).T)[:, start : start + length])

        near = shifts[row] / settings.binning
        shift = brentq(output, near - 0.5, near + 0.5)
        assert found.shift[row] / settings.binning == pytest.approx(shift, abs=3e-4)

        lag = round(shift)
        model = (templates.pulses[0] @ advance(bins, lag - shift).T)[:, start : start + length]
        window = event[:, start + lag : start + lag + length]
        amplitude = np.sum(weights * window) / np.sum(weights * model)
        left = window - amplitude * model
        np.testing.assert_allclose(
            np.diff(found.residuals[row, :, :length]), np.diff(left), atol=2e-4
        )
        assert found.amplitude[row] == pytest.approx(900, rel=0.01)
        expected = waveforms[row] @ advance(samples, float(found.shift[row])).T
        np.testing.assert_allclose(moved[row], expected, atol=0.02)


def test_the_search_filter_leaves_what_its_twin_does():
    waveforms, _, settings, templates, limits = set_up(400, 5)
    assert settings.stride == 1
    waveforms[0, 0] += 300 * pulses.decaying(np.arange(400) - 300, 5, 30)
    found = measure_shifts(waveforms, settings, templates, limits, with_details=True)
    assert found.status[0] == Status.PILE_UP and not found.status[1:].any()
    search = templates.search[0, 0]
    output = np.correlate(waveforms[0, 0] - waveforms[0, 0, 0], search, "valid")
    first, second = output.argmax(), 250 + output[250:].argmax()
    left = found.ripples[0, 400 + second - first]  # the pulse's own peak is at 400
    own = np.correlate(templates.pulses[0, 0], search, "valid")
    expected = output[second] / output[first] - own[own.argmax() + second - first] / own.max()
    assert left == pytest.approx(expected, abs=0.01) and left > 0.3


@pytest.mark.parametrize("method", ["fit", "taylor3", "exhaustive"])
@pytest.mark.parametrize("samples", [8, 15, 17, 33, 129, 700])
def test_pulses_anywhere_stay_within_the_arrays(samples, method):
    """`make test-bounds` checks every index here. No good shift may be far off either."""
    rng, t = np.random.default_rng(0), np.arange(samples)
    rise, places = max(samples / 20, 2), np.linspace(-0.2, 1.2, 150) * samples
    waveforms = rng.normal(1000 * pulses.step(t - places[:, None], rise), 2)[:, None]
    for length in (samples, max(samples // 3, 8), 3 * samples):
        reference = pulses.step(np.arange(length) - length // 3, rise)[None, None]
        recordings = Recording(1, samples, 1.0), Recording(1, length, 1.0)
        corrector = Corrector(*recordings, Options(method), waveforms, reference)
        events = corrector.measure(waveforms, None, np.empty(waveforms.shape, np.float32))
        errors = np.abs(events["shift_ns"] + length // 3 - places)
        is_wrong = errors > np.maximum(rise / 4, 5 * events["shift_sigma_ns"])
        if min(samples, length) == 8:  # too short to show that a trace has begun on its edge
            is_wrong &= places > 1
        assert np.isfinite(errors).sum() > 15 and not is_wrong.any()


@pytest.mark.parametrize("seed", range(12))
def test_references_of_noise_stay_within_the_arrays(seed):
    """A reference's highest response may lie far from its steepest edge. The pulses among such
    rows must still be timed, and `make test-bounds` checks every index."""
    rng = np.random.default_rng(seed)
    samples = int(rng.integers(300, 1500))
    traces = pulses.noise_of(rng, ["slow", "tone", "smooth"][seed % 3], (200, samples))
    traces[::2] += 3000 * pulses.decaying(np.arange(samples) - samples // 2, 4, 30)
    waveforms, references = traces[:100, None], traces[100:, None]
    recording = Recording(1, samples, 1.0)
    corrector = Corrector(recording, recording, Options(), waveforms, references, True)
    shifts = corrector.measure(waveforms, references)["shift_ns"]
    assert np.mean(np.abs(shifts[::2]) < 0.2) > 0.9


def test_a_library_is_set_up_for_long_traces_even_if_the_first_ones_are_empty():
    library = build_library(
        pulses.step(np.arange(20) - 8.0, np.array([[3], [5]])), {"k": [0, 1]}, 1
    )
    matcher = Matcher(library, Recording(1, 1200, 1.0), Options(), np.zeros((0, 1, 1200)))
    events = matcher(1000 * pulses.step(np.arange(1200) - 1000.0, 5)[None, None])
    assert events["k"] == [1] and events["shift_ns"] == pytest.approx([992], abs=0.05)
