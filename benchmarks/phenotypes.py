"""The genetic search on simulated 3-minute recordings, and its normality test beside SciPy's."""

from functools import partial

import numpy as np
from scipy import stats

from benchmarks.complexity import resting_signal
from benchmarks.timing import cpu_seconds, report_ratio, report_time
from eegcohort.cohort import CleanSignal
from eegcohort.core.arrays import FloatArray
from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.features import band_power as epochs
from eegcohort.phenotypes.distributions import EpochSubsets, KeptEpochs, box_cox, likeliest_lambdas, select_epochs
from eegcohort.settings.study import Settings

_SFREQ, _SECONDS = 250, 180


def band_powers(gain: FloatArray) -> FloatArray:
    """(epochs, 76) of a recording whose amplitude in each second is ``gain``."""
    data = resting_signal(19, _SFREQ * _SECONDS, _SFREQ) * np.repeat(gain, _SFREQ)
    clean = CleanSignal(data, _SFREQ, TEN_TWENTY, ((0, data.shape[1]),), (1, 60))
    return epochs.measure_epochs(clean, Settings()).arrays[epochs.RECORDED].reshape(_SECONDS, -1)


def search(values: FloatArray) -> KeptEpochs:
    """One search at the default settings."""
    options = Settings().phenotypes
    return select_epochs(EpochSubsets(values), round(options.min_kept * len(values)), options.generations, [0])


def main() -> None:
    second = np.arange(_SECONDS)
    gains = {
        "steady": np.ones(_SECONDS),
        "with bursts": 1 + 3 * (second % 10 == 0),
        "in three states": 10 ** (second % 3),
    }
    steady = band_powers(gains["steady"])
    lambdas = likeliest_lambdas(steady)
    for name, gain in gains.items():
        values = box_cox(band_powers(gain), lambdas)
        kept, failing = search(values)
        outcome = f"keeps {kept.mean():.0%}, {failing} of 76 still fail"
        report_time(f"Genetic search, 3 minutes, {name} ({outcome})", cpu_seconds(partial(search, values)), limit=1)

    values = box_cox(steady, lambdas)
    subsets, kept = EpochSubsets(values), np.random.default_rng(0).random((50, _SECONDS)) < 0.8
    ours = cpu_seconds(lambda: subsets.test(kept)) / len(kept)
    theirs = cpu_seconds(lambda: [stats.anderson(column) for column in values[kept[0]].T])
    report_ratio("Anderson-Darling of one subset's 76 distributions", ours, "SciPy", theirs)


if __name__ == "__main__":
    main()
