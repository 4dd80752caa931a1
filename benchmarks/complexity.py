"""The nonlinear measures beside antropy and beside the direct distance matrix, on simulated signal."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from benchmarks.timing import cpu_seconds, report_ratio, report_time
from eegcohort.cohort import CleanSignal
from eegcohort.core.arrays import FloatArray
from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.features import single_channel
from eegcohort.features.single_channel import (
    detrended_fluctuation,
    higuchi_dimension,
    in_phase_matrix_profile,
    lempel_ziv_complexity,
)
from eegcohort.settings.study import Settings


def direct_matrix_profile(signal: FloatArray, window: int = 200) -> float:
    """pMP as defined, from the whole distance matrix."""
    windows = sliding_window_view(signal, window)
    z = (windows - windows.mean(axis=1, keepdims=True)) / windows.std(axis=1, keepdims=True)
    distances = np.sqrt(np.maximum(2 * window - 2 * z @ z.T, 0))
    minima = np.zeros(distances.shape, bool)
    minima[:, 1:-1] = (distances[:, 1:-1] < distances[:, :-2]) & (distances[:, 1:-1] <= distances[:, 2:])
    np.fill_diagonal(minima, False)
    return float(np.mean([np.median(row[chosen]) for row, chosen in zip(distances, minima, strict=True)]))


def resting_signal(channels: int, samples: int, sfreq: float) -> FloatArray:
    """A 10 Hz resonance on a falling background."""
    background, drive = np.random.default_rng(0).standard_normal((2, channels, samples))
    radius, angle = np.exp(-6 / sfreq), 2 * np.pi * 10 / sfreq
    alpha = lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], drive)
    slow = lfilter([1], [1, -np.exp(-25 / sfreq)], background)
    return 10 * (alpha / alpha.std() + slow / slow.std())


def main() -> None:
    import antropy

    segments = resting_signal(12, 4096, 200)

    def each(work) -> float:
        return cpu_seconds(work, repeats=9) / len(segments)

    lzc = each(lambda: [antropy.lziv_complexity(row >= np.median(row), normalize=True) for row in segments])
    report_ratio("LZC of a segment", each(lambda: lempel_ziv_complexity(segments)), "antropy", lzc, target=3)
    report_time("HFD of a segment", each(lambda: higuchi_dimension(segments)))
    report_time("DFA of a segment", each(lambda: detrended_fluctuation(segments)))
    direct = cpu_seconds(lambda: direct_matrix_profile(segments[0]))
    report_ratio("pMP of a segment", each(lambda: in_phase_matrix_profile(segments)), "direct", direct, target=15)
    clean = CleanSignal(resting_signal(19, 90_000, 500), 500, TEN_TWENTY, ((0, 90_000),), (1, 60))
    for label, channels in (("without pMP", ()), ("with pMP at P3", ("P3",))):
        settings = Settings(single_channel={"pmp_channels": channels})
        seconds = cpu_seconds(lambda settings=settings: single_channel.measure_single_channels(clean, settings))
        report_time(f"19 channels × 3 minutes at 500 Hz, {label}", seconds)


if __name__ == "__main__":
    main()
