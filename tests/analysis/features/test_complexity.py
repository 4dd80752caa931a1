import numpy as np
import pandas as pd
import pytest

from benchmarks.complexity import direct_matrix_profile
from eegcohort.features.single_channel import (
    detrended_fluctuation,
    higuchi_dimension,
    in_phase_matrix_profile,
    lempel_ziv_complexity,
)

MEASURES = {
    "hfd": higuchi_dimension,
    "lzc": lempel_ziv_complexity,
    "dfa": detrended_fluctuation,
    "pmp": in_phase_matrix_profile,
}
WHITE = np.random.default_rng(0).standard_normal((8, 4096))
BROWNIAN = WHITE.cumsum(axis=1)


def sine(frequency):
    return np.sin(2 * np.pi * frequency * np.arange(4096) / 200 + 0.1)[None]


def phrases(text):
    count, start = 0, 0
    for stop in range(1, len(text) + 1):
        if stop == len(text) or text[start:stop] not in text[: stop - 1]:
            count, start = count + 1, stop
    return count


@pytest.mark.real_data
@pytest.mark.parametrize("name", MEASURES)
def test_real_segments_match_the_reference(shared, name):
    segments = pd.read_csv(shared / "reference/complexity_segments.csv")
    expected = pd.read_csv(shared / "reference/complexity.csv", index_col="segment").loc[segments.columns, name]
    np.testing.assert_allclose(MEASURES[name](segments.to_numpy().T), expected, rtol=0, atol=1e-6)


def test_higuchi_dimension_follows_theory():
    assert higuchi_dimension(WHITE).mean() == pytest.approx(2, abs=0.01)
    assert higuchi_dimension(BROWNIAN).mean() == pytest.approx(1.5, abs=0.01)
    assert higuchi_dimension(sine(1))[0] == pytest.approx(1, abs=0.01)


def test_lempel_ziv_complexity_follows_theory():
    assert lempel_ziv_complexity(WHITE).mean() == pytest.approx(1, abs=0.05)
    assert lempel_ziv_complexity(BROWNIAN).mean() < 0.15
    assert lempel_ziv_complexity(sine(10))[0] < 0.03


def test_fluctuation_exponent_follows_theory():
    assert detrended_fluctuation(WHITE).mean() == pytest.approx(0.5, abs=0.03)
    assert detrended_fluctuation(BROWNIAN).mean() == pytest.approx(1.5, abs=0.03)
    # A sine is a smooth curve within a period, and has no more to add beyond a few.
    assert detrended_fluctuation(sine(0.1), 10, 100)[0] == pytest.approx(2, abs=0.03)
    assert detrended_fluctuation(sine(20), 50, 200)[0] == pytest.approx(0, abs=0.03)


def test_matrix_profile_follows_theory():
    # A peak of white noise is the greatest of three correlations with SD 1 / sqrt(200); their median is 0.819 SD.
    assert in_phase_matrix_profile(WHITE[:1])[0] == pytest.approx(np.sqrt(400 * (1 - 0.819 / np.sqrt(200))), abs=0.02)
    assert in_phase_matrix_profile(sine(10))[0] == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("samples", [2, 7, 33, 64, 257, 1000])
def test_lempel_ziv_matches_a_text_search_on_short_and_long_phrases(samples):
    segments = np.vstack([WHITE, BROWNIAN, sine(10), sine(3.3)])[:, :samples]
    expected = [phrases((row >= np.median(row)).tobytes()) * np.log2(samples) / samples for row in segments]
    np.testing.assert_allclose(lempel_ziv_complexity(segments), expected)


def test_higuchi_matches_the_curve_lengths_at_an_awkward_size():
    signal, lags = BROWNIAN[0, :1001], np.arange(1, 9)
    lengths = [np.mean([np.abs(np.diff(signal[m::k])).mean() * 1000 / k**2 for m in range(k)]) for k in lags]
    assert higuchi_dimension(signal[None])[0] == pytest.approx(-np.polyfit(np.log(lags), np.log(lengths), 1)[0])


def test_fluctuation_matches_a_fit_in_each_window():
    profile, widths = np.cumsum(BROWNIAN[0] - BROWNIAN[0].mean()), np.arange(4, 201)
    residuals = [np.polyfit(np.arange(n), profile[: 4096 // n * n].reshape(-1, n).T, 1, full=True)[1] for n in widths]
    rms = [np.sqrt(squares.mean() / n) for squares, n in zip(residuals, widths, strict=True)]
    expected = np.polyfit(np.log(widths), np.log(rms), 1)[0]
    assert detrended_fluctuation(BROWNIAN[:1])[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("samples", [454, 455, 456, 700])
@pytest.mark.parametrize("signal", [WHITE[0], BROWNIAN[0] + 1e4, WHITE[1] * np.repeat([300, 1], [150, 3946])])
def test_matrix_profile_matches_the_whole_distance_matrix(signal, samples):
    expected = direct_matrix_profile(signal[:samples])
    assert in_phase_matrix_profile(signal[None, :samples])[0] == pytest.approx(expected, abs=1e-5)


def test_matrix_profile_passes_over_flat_windows():
    signal = np.r_[np.zeros(300), WHITE[0, :900]]
    assert 19 < in_phase_matrix_profile(signal[None])[0] < 20


@pytest.mark.parametrize("name", MEASURES)
def test_flat_and_broken_segments_have_no_value(name):
    segments = np.vstack([np.full(600, 3.1), np.r_[np.nan, WHITE[0, :599]], WHITE[1, :600]])
    assert np.isnan(MEASURES[name](segments)).tolist() == [True, True, False]


@pytest.mark.parametrize("name", MEASURES)
def test_gain_and_offset_do_not_matter(name):
    segment = WHITE[:1, :800]
    np.testing.assert_allclose(MEASURES[name](segment * 1e-6 + 1e-3), MEASURES[name](segment), atol=1e-6)
