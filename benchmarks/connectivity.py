"""PSI of 32 channels × 3 minutes × 7 bands, beside mne-connectivity's PLV."""

import numpy as np
from mne_connectivity import spectral_connectivity_time

from benchmarks.timing import cpu_seconds, report_ratio, report_time
from eegcohort.cohort import CleanSignal
from eegcohort.core.catalog import THIRTY_TWO
from eegcohort.features.connectivity import BAND_EDGES, measure_connectivity
from eegcohort.settings.study import Settings

SFREQ, SECONDS, WINDOW = 250, 180, 20


def main() -> None:
    data = np.random.default_rng(0).normal(size=(len(THIRTY_TWO), SECONDS * SFREQ))
    clean = CleanSignal(data, SFREQ, tuple(THIRTY_TWO), ((0, data.shape[1]),), (1.0, 60.0))

    def ours(*metrics: str) -> float:
        options = {"metrics": metrics, "seconds": WINDOW, "windows": SECONDS // WINDOW}
        settings = Settings.model_validate({"connectivity": options})
        return cpu_seconds(lambda: measure_connectivity(clean, settings))

    # The least work that gives the peer a value for each band: the same windows, and one wavelet a band.
    epochs = data.reshape(len(data), -1, WINDOW * SFREQ).transpose(1, 0, 2)
    centres = np.mean(list(BAND_EDGES.values()), axis=1)
    options = {"method": "plv", "sfreq": SFREQ, "mode": "cwt_morlet", "average": True, "verbose": "error"}
    theirs = cpu_seconds(lambda: spectral_connectivity_time(epochs, centres, **options), repeats=1)
    report_ratio("PSI, 32 channels × 3 minutes × 7 bands", ours("psi"), "mne-connectivity's PLV", theirs, target=30)
    report_time("All four metrics", ours("psi", "pli", "coherence", "correlation"))


if __name__ == "__main__":
    main()
